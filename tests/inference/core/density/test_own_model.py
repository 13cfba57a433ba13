"""A user's own model through every kind of method, and a stored reference."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from oracles import dense_posterior
from pages import FIXTURES, run_example
from scipy import stats
from scipy.special import softmax

from mrblat.comparisons import calibrate, compare
from mrblat.inference import Problem, Result, fit, load_result, log_importance_weights, register_method
from mrblat.inference.core.checks.diagnostics import ess
from mrblat.inference.core.importance import at_draws
from mrblat.models import (
    DoubtfulResultWarning,
    InputError,
    MarkovKinematics,
    Prior,
    build_model,
    radar_model,
    reduce_recording,
)

MAP_OFFSET = np.array([563_000.0, 6_320_000.0])


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    return run_example("change-the-model.md", folder) | {"folder": folder / "with-gps"}


@pytest.mark.slow
def test_nuts_equals_the_base_draws_reweighted_and_structured_is_close(tutorial, reference):
    # Given the track, the offset is Gaussian, and the fixes' marginal density reweights the paper's posterior.
    state, results = reference.draws["state"], tutorial["comparison"].results
    misses = tutorial["fixes"] - state[:, :, tutorial["pulses"], :2]
    weights = softmax(stats.multivariate_normal(cov=1 + 0.49 * np.eye(3)).logpdf(misses.swapaxes(2, 3)).sum(-1))
    variance = 1 / (1 + 3 / 0.49)
    effective = ess(state, "bulk").min() / weights.size / np.sum(weights**2)
    for site, values, extra in (
        ("gps_offset", variance * misses.sum(2) / 0.49, variance),
        ("state", state[..., :2], 0),
    ):
        mean = np.tensordot(weights, values, 2)
        sd = np.sqrt(np.tensordot(weights, (values - mean) ** 2, 2) + extra)
        exact, guide = (results[name].draws[site][..., :2] for name in ("nuts", "structured"))
        error = np.sqrt(1 / effective + 1 / ess(exact, "bulk").min())
        assert abs((exact.mean((0, 1)) - mean) / sd).max() < 4 * error
        assert abs(exact.std((0, 1)) / sd - 1).max() < 4 * error
        assert abs(guide.std((0, 1)) / exact.std((0, 1)) - 1).max() < 0.1
    assert abs((results["nuts"].mean - reference.mean) / reference.sd).max() > 8 * error  # the fixes matter


@pytest.mark.slow
def test_the_new_latent_is_in_the_checks_the_report_and_the_files(tutorial):
    saved = load_result(tutorial["folder"] / "nuts")
    assert (saved.model, saved.draws["gps_offset"].shape) == ("with_gps", (4, 1000, 2))
    assert saved.diagnostics["by_site"]["gps_offset"]["min_bulk_ess"] > 400
    depth, steps = saved.sample_stats["tree_depth"], saved.sample_stats["n_steps"]
    assert ((2 ** (depth - 1) <= steps) & (steps < 2**depth)).all()
    assert "gps_offset[1]" in (tutorial["folder"] / "report.html").read_text(encoding="utf-8")
    first, again = (tutorial[name].metrics["methods"]["structured"] for name in ("comparison", "again"))
    assert (first["findings"], first["kl"]) == (["close"], again["kl"])


@pytest.mark.slow
def test_algorithm_1_is_scored_against_the_model_and_says_what_it_assumed(tutorial, recording):
    options = {"model": tutorial["with_gps"], "reference": tutorial["folder"] / "nuts.nc"}
    with pytest.warns(DoubtfulResultWarning, match="assumed the paper's model, and not `with_gps`, because .*`sweeps`"):
        found = compare(recording, ["mrblat"], settings={"mrblat": {"sweeps": 31}}, **options)
    result, scores = found.results["mrblat"], found.metrics["methods"]["mrblat"]
    assert (result.model, result.warning_codes, "elbo" in result.diagnostics) == (
        "radar_model",
        ("assumed-paper-model",),
        False,
    )
    assert scores["sd_ratio_x"] == pytest.approx(np.exp(np.log(result.sd / found.results["nuts"].sd)[:, 0].mean()))


@pytest.mark.slow
def test_a_reference_of_other_data_another_prior_or_another_model_is_refused(
    tutorial, recording, reference, monkeypatch
):
    def refused(message, data=recording, **options):
        with pytest.raises(InputError, match=message):
            compare(data, ["kalman"], **{"reference": reference} | options)

    nudged = recording.iq.copy()
    nudged[7, 1, 2, 3] *= 1.001
    refused("other data", replace(recording, iq=nudged))
    refused("other data", replace(recording, boresight=recording.boresight + 0.01))
    refused("another prior: its `chi`", prior=Prior(chi=1.01))
    refused("another model: its amplitude", amplitude="fluctuating")
    refused("another model", model=tutorial["with_gps"])
    refused("another model", reference=tutorial["folder"] / "nuts.nc")
    refused("no exact sampler's", reference=tutorial["folder"] / "structured.nc")
    refused("failed its checks", reference=FIXTURES / "version-1" / "result.nc")
    monkeypatch.setitem(tutorial["with_gps"].__globals__, "fixes", tutorial["fixes"] + 0.1)
    refused("another model", model=tutorial["with_gps"], reference=tutorial["folder"] / "nuts.nc")

    older = replace(reference, fingerprint={})
    with pytest.warns(DoubtfulResultWarning, match="cannot be checked is the data away from its track"):
        assert compare(replace(recording, truth=None), ["structured"], reference=older).metrics["reference"] == "nuts"
    refused("other data", replace(recording, iq=recording.iq * 1.001), reference=older)
    refused("another model", model=tutorial["with_gps"], reference=older)


@pytest.mark.slow
@pytest.mark.usefixtures("own_registry")
def test_a_registered_sampler_is_the_reference_only_if_its_draws_are_right(recording, reference):
    draws, mean = reference.draws, reference.mean
    offered = {
        None: draws,
        "the model's density": draws | {"state": mean + 0.8 * (draws["state"] - mean)},
        "model's density": draws | {"state": draws["state"] + 0.3 * reference.sd[:, :2].mean(0) @ np.eye(2, 4)},
        "1 chains": {name: values[:1] for name, values in draws.items()},
        "need `strength`": {name: draws[name] for name in ("state", "precision")},
    }
    for message, own in offered.items():
        register_method("mine", lambda _, own=own: Result.from_draws(own), exact=True)
        if message is None:
            assert compare(recording, ["structured", "mine"]).metrics["reference"] == "mine"
            continue
        with pytest.warns(DoubtfulResultWarning, match=message):
            assert not fit(recording, "mine").is_reference
    register_method("mine", lambda _: Result.from_draws(offered["1 chains"], diagnostics={"exact_sampler": True}))
    with pytest.warns(DoubtfulResultWarning, match="no reference"):
        assert not fit(recording, "mine").is_reference


def linear_model(fixes, precision):
    """Gaussian throughout, with neither of the paper's globals. `fixes` name places in the recording's frame."""

    def model(echoes, prior=None, amplitude="constant", observed=True):
        state = numpyro.sample("state", MarkovKinematics(precision, jnp.diff(echoes.time)))
        with numpyro.plate("axis", 2):
            offset = numpyro.sample("offset", dist.Normal(0, 2))
            numpyro.sample("drifting", dist.Normal(state[1:, :2] + state[1:, 2:] + offset, 0.5), obs=fixes[1:])
            numpyro.sample("first", dist.Normal(state[0, :2], 1), obs=fixes[0])
        angle = numpyro.sample("angle", dist.ImproperUniform(dist.constraints.circular, (), ()))
        numpyro.factor("south", -100 * jnp.cos(angle))

    model.__name__ = "linear"
    return handlers.scale(model, scale=1.0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mrblat.models.DoubtfulResultWarning")  # its track is not on the echoes
@pytest.mark.parametrize("method", ["structured", "laplace", "svi-mrblat"])
def test_a_gaussian_model_in_map_coordinates_has_its_dense_posterior(recording, method):
    pulses, precision = len(recording.time), np.array([0.01, 0.02, 0.05, 0.1])
    fixes = recording.truth[:, :2] + recording.truth[:, 2:] + np.random.default_rng(0).normal(0, 0.5, (pulses, 2))
    fixes[0] = recording.truth[0, :2]
    rows = np.c_[np.kron(np.eye(pulses), np.eye(2, 4) + np.eye(2, 4, 2)), np.tile(np.eye(2), (pulses, 1))] / 0.5
    rows[:2], targets = np.eye(2, len(rows.T)), np.r_[fixes[0], fixes[1:].ravel() / 0.5]
    joint = np.pad(dense_posterior(recording.time, precision, *np.zeros((2, pulses)))[0], (0, 2)) + rows.T @ rows
    joint[-2:, -2:] += np.eye(2) / 4
    mean, sd = np.linalg.solve(joint, rows.T @ targets), np.sqrt(np.diag(np.linalg.inv(joint)))

    moved = replace(recording, radar_position=recording.radar_position + MAP_OFFSET, truth=None)
    result = fit(moved, method, model=linear_model(fixes + MAP_OFFSET, precision), settings={"draws": 4000})
    assert set(result.draws) == {"offset", "angle", "state"}
    from_south = np.angle(-np.exp(1j * result.draws["angle"]))
    assert (from_south.mean(), from_south.std()) == pytest.approx((0, 0.1), abs=0.01)
    if method == "svi-mrblat":  # a mean field has the exact means, and the variances given all else
        assert abs(result.draws["offset"].std((0, 1)) * np.sqrt(np.diag(joint)[-2:]) - 1).max() < 0.1
        return
    assert abs(((result.mean - np.r_[MAP_OFFSET, 0, 0]).ravel() - mean[:-2]) / sd[:-2]).max() < 0.05
    np.testing.assert_allclose(result.sd.ravel(), sd[:-2], rtol=0.02)
    np.testing.assert_allclose(result.draws["offset"].std((0, 1)), sd[-2:], rtol=0.02 + 4 / np.sqrt(8000))


def adding(term):
    def model(echoes, prior=None, amplitude="constant", observed=True):
        term(radar_model(echoes, prior, amplitude, observed))

    return model


@pytest.mark.quick
@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("radar_model", "Give a NumPyro function"),
        (lambda echoes: None, r"must take the arguments \(echoes"),
        (lambda *_: numpyro.sample("track", dist.Normal()), "no site `state`.* are track"),
        (lambda *_: numpyro.deterministic("state", jnp.zeros((30, 4))), "`state` is fixed or computed"),
        (lambda *_: numpyro.sample("state", dist.Normal(jnp.zeros((30, 2)))), r"`state` has shape \(30, 2\)"),
        (lambda *_: numpyro.sample("state", dist.HalfNormal(jnp.ones((30, 4)))), "`state` has the support"),
        (lambda *_: numpyro.sample("state", dist.Normal(jnp.ones((30, 4)))), "no site is observed"),
        (adding(lambda _: numpyro.sample("mode", dist.Bernoulli(0.5))), "`mode` is discrete"),
        (adding(lambda _: numpyro.param("gain", 1.0)), "`gain` is a numpyro.param"),
        (adding(lambda _: numpyro.plate("rows", 9, subsample_size=3)), "`rows` subsamples"),
        (adding(lambda state: np.asarray(state)), "after the site `echo`.*use jax.numpy"),
        (adding(lambda _: numpyro.sample("many", dist.Normal(jnp.zeros(3000)))), "most of them in `many`"),
        (adding(lambda state: numpyro.factor("fence", jnp.log(-state[:, 1]).sum())), "`fence` has the log density nan"),
    ],
)
def test_a_model_that_cannot_work_names_the_site_and_the_cause(recording, model, message):
    with pytest.raises(InputError, match=message):
        fit(recording, "structured", model=model)


@pytest.mark.quick
def test_a_model_is_compiled_anew_when_what_it_reads_changes(float64, recording, tmp_path):
    model, found = adding(lambda _: numpyro.factor("bonus", float((tmp_path / "bonus").read_text()))), []
    draws = {"precision": np.ones((1, 1, 4)), "strength": np.ones((1, 1, 3)), "state": recording.truth[None, None]}
    for bonus in "15":
        (tmp_path / "bonus").write_text(bonus)
        found.append(at_draws(Problem.from_recording(recording, model=model).density, draws)[0].item())
    assert found[1] - found[0] == pytest.approx(4)


@pytest.mark.quick
def test_calibration_refuses_a_model_whose_draws_are_not_its_prior(tmp_path):
    with pytest.raises(InputError, match="cannot be calibrated: the site `fence`"):
        calibrate(tmp_path, runs=1, workers=0, model=adding(lambda state: numpyro.factor("fence", -state.sum())))


def test_a_guide_of_another_model_gets_no_elbo(float64, recording):
    guide, echoes = fit(recording).guide, reduce_recording(recording)

    def one_precision(echoes, prior=None, amplitude="constant", observed=True):
        with handlers.block(hide=["precision"]), handlers.substitute(data={"precision": jnp.ones(4)}):
            radar_model(echoes, prior, amplitude, observed)
        numpyro.sample("precision", dist.Exponential())

    fixed = handlers.condition(radar_model, {"precision": np.ones(4)})
    for model, message in ((one_precision, r"`precision` the shape \(4,\)"), (fixed, "samples `precision`")):
        with pytest.raises(InputError, match=message):
            log_importance_weights(guide, echoes, model=model)
    with pytest.warns(DoubtfulResultWarning, match="assumed the paper's model"):
        assert "elbo" not in fit(recording, "mrblat-literal", model=one_precision, evidence=True).diagnostics


@pytest.mark.slow
def test_calibration_ranks_a_scalar_latent_and_leaves_it_out_for_a_method_without_it(tmp_path):
    done = calibrate(tmp_path, ["linear-response"], 2, workers=0, model=build_model(height_m=5, height_sd_m=1))
    assert (done.rows[0]["p height[0]"], done.rows[0]["flagged"] < 2) == (None, True)
    assert "linear-response assumed the paper's model" in str(done)


@pytest.mark.slow
def test_the_papers_latents_may_be_fixed(recording, reference):
    fixed = {name: np.median(reference.draws[name], (0, 1)) for name in ("precision", "strength")}
    result = fit(recording, "structured", model=handlers.condition(radar_model, fixed))
    assert set(result.draws) == {"state"} and not result.warnings
    assert abs((result.mean - reference.mean) / reference.sd).max() < 1
