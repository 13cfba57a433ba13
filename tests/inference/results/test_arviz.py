"""Results in ArviZ and on disk. The LOO oracle is a normal mean with a flat prior, whose LOO has a closed form."""

import json
import shutil
import warnings
from dataclasses import replace

import h5py
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from pages import FIXTURES
from scipy.stats import kstest, norm

from mrblat.inference import Result, load_result, save_result, to_datatree
from mrblat.inference.core.checks.diagnostics import leave_one_out
from mrblat.inference.results.arviz_versions import arviz, is_legacy
from mrblat.models import DoubtfulResultWarning, InputError
from mrblat.models.chain import StateNames
from mrblat.models.support.errors import Doubt

pytestmark = pytest.mark.both_pythons
calls_loo_pit = pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # ArviZ 1.3's use of xarray
COUNT = 12
DATA = np.random.default_rng(0).normal(size=COUNT)
POSTERIOR = norm(DATA.mean(), COUNT**-0.5)
EXACT = norm.logpdf(DATA, (DATA.sum() - DATA) / (COUNT - 1), np.sqrt(1 + 1 / (COUNT - 1)))


def made(guide=None, draws=500):
    """An exact sampler's result, or that of a guide with this (shift, scale) in posterior sds."""
    random, chains = np.random.default_rng(1), 1 if guide else 2
    shift, scale = guide or (0, 1)
    q = norm(POSTERIOR.mean() + shift * POSTERIOR.std(), scale * POSTERIOR.std())
    theta = q.rvs((chains, draws), random_state=random)
    return Result.from_draws(
        {"state": random.normal(size=(chains, draws, COUNT, 4)), "precision": random.gamma(3, size=(chains, draws, 4))},
        time=0.1 * np.arange(COUNT),
        method="guide" if guide else "exact",
        log_likelihood=norm.logpdf(DATA, theta[..., None]),
        log_weights=POSTERIOR.logpdf(theta) - q.logpdf(theta) + 1e4 if guide else None,
        diagnostics={} if guide else {"exact_sampler": True},
    )


def codes(caught):
    return {entry.message.code for entry in caught if entry.category is DoubtfulResultWarning}


def pointwise(found):
    return np.asarray(found.loo_i if is_legacy() else found.elpd_i)


def parameters(found):
    return found.p_loo if is_legacy() else found.p


def test_the_correction_recovers_the_closed_form_where_plain_loo_does_not():
    result = made((1, 1.5), draws=20_000)
    w, likelihood = np.exp(result.log_weights[0] - 1e4)[:, None], np.exp(result.log_likelihood[0])
    # The delta method's error of log Σ w − log Σ w / p.
    error = (w / w.mean() - w / likelihood / np.mean(w / likelihood, 0)).std(0) / np.sqrt(len(w))
    found = result.loo()
    assert (np.abs(pointwise(found) - EXACT) < 4 * error).all()
    in_sample = norm.logpdf(DATA, DATA.mean(), np.sqrt(1 + 1 / COUNT))
    in_sample_error = (w / w.mean() - w * likelihood / np.mean(w * likelihood, 0)).std(0) / np.sqrt(len(w))
    assert abs(parameters(found) - np.sum(in_sample - EXACT)) < 4 * np.sum(error + in_sample_error)
    uncorrected = replace(result, log_weights=np.zeros_like(result.log_weights)).loo()
    assert (np.abs(pointwise(uncorrected) - EXACT) > 4 * error).any()


def test_loo_is_arvizs_own_where_it_has_one():
    exact, guide = made(), made((0.5, 1.2))
    pairs = [(exact.loo(), arviz().loo(exact.to_arviz(), pointwise=True))]
    assert parameters(pairs[0][0]) == pytest.approx(parameters(pairs[0][1]))
    if not is_legacy():
        log_p = guide.log_weights.ravel()
        with pytest.warns(DoubtfulResultWarning):
            pairs += [(guide.loo(), arviz().loo_approximate_posterior(to_datatree(guide), log_p, 0 * log_p, True))]
    for ours, theirs in pairs:
        assert type(ours) is type(theirs)
        assert str(ours).splitlines()[0] == str(theirs).splitlines()[0]
        np.testing.assert_allclose(pointwise(ours), pointwise(theirs))
        np.testing.assert_allclose(ours.pareto_k, theirs.pareto_k)
        assert ours.se == pytest.approx(theirs.se)


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # ArviZ 0.23's use of pandas
def test_a_bad_guide_is_never_ranked_in_silence():
    exact, bad = made(), made((0, 1))
    bad = replace(bad, log_weights=np.random.default_rng(2).normal(0, 300, (1, 500)))
    with pytest.warns(DoubtfulResultWarning, match="invalid, and so is any ranking") as caught:
        table = arviz().compare({"exact": exact.loo(), "bad": bad.loo()})
    assert codes(caught) == {"invalid-loo"}
    flags = table["warning" if is_legacy() else "diag_elpd"]
    assert flags["bad"] and not flags["exact"]

    converted = {"exact": exact.to_arviz(), "bad": bad.to_arviz()}
    for call in (lambda: arviz().compare(converted), lambda: arviz().loo(converted["bad"])):
        with pytest.warns(DoubtfulResultWarning, match=r"Use Result\.loo") as caught:
            call()
        assert codes(caught) == {"plain-loo"}
    with pytest.warns(DoubtfulResultWarning):
        np.testing.assert_array_equal(converted["bad"].log_likelihood["echo"], bad.log_likelihood)


def test_a_failed_sampler_and_a_heavy_tailed_pulse_are_flagged_and_a_missing_pulse_is_not():
    exact = made()
    with pytest.warns(DoubtfulResultWarning, match="sampler failed"):
        assert replace(exact, warnings=(Doubt("sampler-failed", "R-hat"),)).loo().warning
    exact.log_likelihood[..., 3] = 2e-16
    found = exact.loo()
    assert list(found.pareto_k.pulse) == [0, 1, 2, *range(4, COUNT)]
    np.testing.assert_allclose(pointwise(found), pointwise(arviz().loo(exact.to_arviz(), pointwise=True)))
    assert leave_one_out(to_datatree(exact))["unreliable_pulses"] == 0
    exact.log_likelihood[..., 3] = -np.random.default_rng(0).exponential(2, (2, 500))  # ratios with k = 2
    with pytest.warns(DoubtfulResultWarning, match=f"unreliable in 1 of {COUNT}"):
        assert exact.loo().warning


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"log_likelihood": None}, "evidence=True"),
        ({"log_weights": None}, "no log weights"),
        ({"log_weights": np.full((1, 500), np.nan)}, "no finite density"),
    ],
)
def test_loo_is_refused_where_none_is_valid(change, message):
    with pytest.raises(InputError, match=message):
        replace(made((0, 1)), **change).loo()


def test_summary_and_plots_take_a_guides_result_without_our_warning():
    az, data = arviz(), made((0, 1), draws=50).to_arviz()
    assert type(data) is (az.InferenceData if is_legacy() else xr.DataTree)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ's own, about one chain and Matplotlib
        warnings.simplefilter("error", DoubtfulResultWarning)
        assert len(az.summary(data)) == 4 * COUNT + 4
        az.plot_trace(data, var_names=["precision"])
        az.plot_forest(data, var_names=["state"], coords={"pulse": [0]})
    pyplot.close("all")


def test_a_guides_file_gives_arviz_no_loo_and_keeps_ours(tmp_path):
    exact, guide = made(), made((0.5, 1.2))
    files = {own.method: arviz().from_netcdf(save_result(own, tmp_path / own.method)[0]) for own in (exact, guide)}
    np.testing.assert_allclose(pointwise(arviz().loo(files["exact"], pointwise=True)), pointwise(exact.loo()))
    with pytest.raises(TypeError, match="log likelihood not found"):
        arviz().loo(files["guide"])
    with pytest.raises(TypeError, match="ELPD"):
        arviz().compare(files)
    np.testing.assert_array_equal(pointwise(load_result(tmp_path / "guide").loo()), pointwise(guide.loo()))
    assert load_result(save_result(exact, tmp_path / "guide")[0]).method == "exact"  # while ArviZ holds the old file


@calls_loo_pit
@pytest.mark.parametrize("others", [(), ("pair",)])
def test_loo_pit_of_a_file_with_a_gap_has_the_closed_form(tmp_path, others):
    result, is_read = made(draws=2000), np.arange(COUNT) != 3
    data, random = np.where(is_read, DATA, np.nan), np.random.default_rng(2)
    theta = random.normal(np.nanmean(data), (COUNT - 1) ** -0.5, (2, 2000, 1))
    observed, replicates = {"y": data}, {"y": theta + random.normal(size=(2, 2000, COUNT)) + 0 * data}
    for name in others:
        for own in (observed, replicates):
            own[name] = np.stack([own["y"]] * 2, -1)
    result = replace(
        result,
        draws={"state": result.draws["state"][..., :1], "theta": theta},
        mean=result.mean[:, :1],
        covariance=result.covariance[:, :1, :1],
        names=StateNames.plain("state", 1),
        log_likelihood=np.nan_to_num(norm.logpdf(data, theta)),
        observed=observed,
        replicates=replicates,
    )
    exact = norm.cdf(data, (np.nansum(data) - data) / (COUNT - 2), np.sqrt(1 + 1 / (COUNT - 2)))[is_read]
    stored, name = arviz().from_netcdf(save_result(result, tmp_path / "gap")[0]), ("y", *others)[-1]
    assert len(pointwise(arviz().loo(stored, pointwise=True))) == COUNT - 1
    if others:  # as the docstring of `to_arviz` has it
        stored.log_likelihood[name] = stored.log_likelihood["readings"].broadcast_like(
            stored.posterior_predictive[name]
        )
    found = arviz().loo_pit(stored, y=name) if is_legacy() else arviz().loo_pit(stored, var_names=name)[name]
    assert np.abs(np.asarray(found).T - exact).max() < 4 * 0.5 / np.sqrt(3000)  # the weights cost up to a quarter
    loaded = load_result(tmp_path / "gap")
    for field in ("log_likelihood", "observed", "replicates"):
        np.testing.assert_equal(getattr(loaded, field), getattr(result, field))


@calls_loo_pit
def test_a_recordings_file_follows_the_schema(tmp_path, reference):
    az, path = arviz(), save_result(reference, tmp_path / "nuts")[0]
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        for group in tree.children.values():
            assert set(group.dims) <= set(group.coords) and group.attrs["inference_library"] == "mrblat"
    two = az.from_netcdf(path).sel(chain=[0, 1])
    shape = (2, *reference.log_likelihood.shape[1:])
    assert two.posterior_predictive["echo"].shape == two.log_likelihood["echo"].shape == shape
    ranks = np.asarray(az.loo_pit(two, y="echo") if is_legacy() else az.loo_pit(two)["echo"])
    assert kstest(ranks, "uniform").pvalue > 0.01  # the recording was simulated from the model
    assert len(az.summary(two, kind="stats")) == reference.mean.size + 4 + 3


def test_steps_shorten_the_posterior_alone():
    result = made(draws=50)
    result.draws["speed"] = result.draws["state"][..., 2]
    data = result.to_arviz(steps=[-1, 2])
    np.testing.assert_array_equal(data.posterior["state"], result.draws["state"][:, :, [2, -1]])
    assert data.posterior["pulse"].values.tolist() == data.posterior["speed_dim_0"].values.tolist() == [2, COUNT - 1]
    assert data.log_likelihood["echo"].shape == result.log_likelihood.shape
    assert list(result.to_arviz(steps=[]).posterior.data_vars) == ["precision"]
    for wrong in (3, [COUNT], [0.5], "all", [[0], [1, 2]]):
        with pytest.raises(InputError, match="whole numbers"):
            result.to_arviz(steps=wrong)


def test_new_fields_and_any_site_survive_a_file(tmp_path):
    base, random = made((0, 1), draws=5), np.random.default_rng(0)
    shapes = {"a/b": (2,), "a_b": (3, 2), "a_b_dim_0": (), "pulse": (7,), "time": (), "chain": (), "radar": (2,)}
    shapes |= {"": (), ".": (1,), "κ [m²]\n": (2,), "none": (0,), "precision": (2, 3), "strength": (5,)}
    odd = {name: random.normal(size=(1, 5, *shape)) for name, shape in shapes.items()}
    odd |= {"count": np.ones((1, 5), int), "on": np.ones((1, 5, 2), bool), "gain": np.full((1, 5), 1j)}
    for sites in (odd, {"precision": odd["time"], "strength": odd["chain"]}, {}):
        result = replace(
            base,
            draws={"state": base.draws["state"], **sites},
            observed_echo=np.ones((COUNT, 3)),
            predicted_echo=np.ones((2, COUNT, 3)),
            model="my/model",
            fingerprint={"data": "ab", "probes": [1.5, 2]},
            warnings=(Doubt("lost", "reworded"), "There are competing modes, says a plain string."),
        )
        loaded = load_result(save_result(result, tmp_path / "odd")[0])
        assert list(loaded.draws) == list(result.draws)
        for name, values in result.draws.items():
            np.testing.assert_array_equal(loaded.draws[name], values, strict=True)
        assert len(result.to_arviz().posterior.data_vars) == len(result.draws)
    np.testing.assert_array_equal(loaded.log_weights, result.log_weights)
    assert (loaded.model, loaded.fingerprint, loaded.warnings) == (result.model, result.fingerprint, result.warnings)
    assert loaded.warning_codes == ("lost", "other")
    assert "Result.loo" in arviz().from_netcdf(tmp_path / "odd.nc").importance.attrs["warning"]


def test_a_file_without_codes_gets_them_from_its_text(tmp_path):
    path = shutil.copy(FIXTURES / "version-1" / "result.nc", tmp_path)
    old = load_result(path)
    assert (old.warning_codes, old.model, old.fingerprint) == (("sampler-failed",), "radar_model", {})
    assert old.log_weights is None
    doubtful = "The track is doubtful in 3 of 9 recorded pulses, between pulses 1 and 3: "
    texts = [f"{doubtful}the echo is missing there, so the target is lost.", f"{doubtful}the echo lies at endfire", "?"]
    with h5py.File(path, "r+") as file:
        file.attrs["warnings"] = json.dumps(texts)
    assert load_result(path).warning_codes == ("lost", "endfire", "other")
