"""Models with no radar, each against an answer that is worked out without the package."""

import os
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from markov_models import volatility, walk
from matplotlib.figure import Figure
from numpyro.contrib.control_flow import scan
from scipy import optimize, signal, special, stats

from mrblat.comparisons import compare, plot_state, plot_track
from mrblat.inference import FlatDensity, Result, diagnose, fit, load_result
from mrblat.inference.core.samplers.agreement import disagreement, moment_errors
from mrblat.inference.core.state_space import StateSpaceProblem
from mrblat.models import DoubtfulResultWarning, InputError, StateSpaceModel

STEPS, NAME = 24, "=$level_{$"
READINGS = np.cumsum(np.random.default_rng(1).normal(0, 0.3, STEPS)) + np.random.default_rng(2).normal(0, 0.3, STEPS)
READINGS[8:14] = np.nan
WALK = StateSpaceModel(walk, (READINGS,), time=np.arange(STEPS) / 4, components=[NAME])


def walk_by_quadrature(readings=READINGS):
    """The moments of each latent, and log Z."""
    grid, read, index = np.linspace(-10, 3, 131), np.isfinite(readings), np.arange(1, len(readings) + 1)
    step_sd, noise_sd = (np.exp(own).ravel() for own in np.meshgrid(grid, grid))
    unit = np.minimum.outer(index, index)
    values, axes = np.linalg.eigh(unit[read][:, read])
    variance, turned = np.outer(step_sd**2, values) + noise_sd[:, None] ** 2, readings[read] @ axes
    heights = stats.norm.logpdf(turned, 0, variance**0.5).sum(1) + stats.norm.logpdf(
        np.log([step_sd, noise_sd]), 0, 2
    ).sum(0)
    weights, cross = special.softmax(heights), unit[:, read] @ axes
    mean = step_sd[:, None] ** 2 * (turned / variance @ cross.T)
    spread = np.outer(step_sd**2, index) - step_sd[:, None] ** 4 * (1 / variance @ cross.T**2)
    latents = {"state": (mean, spread), "step_sd": (step_sd, 0), "noise_sd": (noise_sd, 0)}
    moments = {name: (weights @ m, (weights @ (v + (m - weights @ m) ** 2)) ** 0.5) for name, (m, v) in latents.items()}
    return moments, special.logsumexp(heights) + 2 * np.log(grid[1] - grid[0])


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("walk")
    return compare(WALK, out=folder, settings={"structured": {"draws": 4000}}), folder


@pytest.mark.slow
def test_nuts_and_structured_have_the_moments_of_a_quadrature_over_a_funnel(compared):
    (exact, log_z), results = walk_by_quadrature(), compared[0].results
    assert results["nuts"].is_reference
    for name, (mean, sd) in exact.items():
        sampled, drawn = (results[method].draws[name] for method in ("nuts", "structured"))
        found = moment_errors(sampled)
        assert (abs(np.subtract(found[:2], (mean, sd))) < 4 * np.array(found[2:])).all()
        assert abs((drawn.mean((0, 1)) - mean) / sd).max() < 0.15
        assert drawn.std((0, 1)) / sd == pytest.approx(1, abs=0.1)
    assert -0.02 < log_z - results["structured"].diagnostics["elbo"] < 0.2


@pytest.mark.slow
def test_files_plots_and_the_report_follow_the_states_names(compared):
    comparison, folder = compared
    saved, scores = load_result(folder / "structured"), comparison.metrics["methods"]
    assert (saved.draws["state"].shape, saved.mean.shape, saved.names.components) == ((1, 4000, 24), (24, 1), (NAME,))
    assert list(pd.read_csv(folder / "nuts.csv")) == ["time", f"'{NAME}", f"sd_{NAME}"]
    assert (scores["structured"]["findings"], scores["mrblat"]["findings"][0]) == (["close"], "narrow")
    ratio = np.exp(np.log(saved.sd / comparison.results["nuts"].sd).mean())
    assert scores["structured"][f"sd_ratio_{NAME}"] == pytest.approx(ratio)
    page = (folder / "report.html").read_text(encoding="utf-8").partition("<body")[2]
    assert "step_sd" in page and f"sd ratio {NAME}" in page and "position" not in page and "SNR (" not in page
    axes = plot_state(comparison.results, NAME, ax=Figure().subplots())
    assert np.array_equal(axes.lines[1].get_xydata(), np.c_[np.arange(STEPS) / 4, saved.mean])
    with pytest.raises(InputError, match="not of a track"):
        plot_track(saved)
    assert pickle.loads(pickle.dumps(comparison.results["mrblat"])).guide is not None


@pytest.mark.slow
def test_a_stored_reference_holds_for_its_own_readings_alone(compared):
    folder = compared[1]
    with pytest.raises(InputError, match="another model"):
        compare(StateSpaceModel(walk, (READINGS + 0.1,), time=WALK.time), ["structured"], reference=folder / "nuts.nc")
    assert compare(WALK, ["structured"], reference=folder / "nuts.nc").metrics["reference"] == "nuts"


@pytest.mark.slow
def test_the_flat_density_is_the_models_own(float64):
    flat = FlatDensity(WALK, whitened=False)
    vector = flat.start + 0.1 * np.random.default_rng(0).normal(size=STEPS + 2)
    step_sd, noise_sd, state = (flat.constrain(vector)[name] for name in ("step_sd", "noise_sd", "state"))
    terms = [(vector[:2], 0, 2), (np.diff(state, prepend=0), 0, step_sd), (READINGS, state, noise_sd)]
    assert flat.log_density(vector) == pytest.approx(sum(np.nansum(stats.norm.logpdf(*own)) for own in terms))


def population(counts):
    def step(previous, count):
        state = numpyro.sample("log_size", dist.Normal(previous + 1.5 * (1 - jnp.exp(previous)), 0.3))
        numpyro.sample("count", dist.Poisson(10 * jnp.exp(state)), obs=count)
        return state, None

    scan(step, 0.0, counts)


@pytest.mark.slow
def test_steps_that_are_not_linear_have_the_moments_of_a_smoother_on_a_grid():
    counts, grid = np.array([14, 6, 11, 19, 3, 5, 16, 9, 8, 21, 2, 7]), np.linspace(-4, 3, 701)
    moves, likelihood = stats.norm.pdf(grid, (grid + 1.5 * (1 - np.exp(grid)))[:, None], 0.3), stats.poisson.pmf
    forward, backward = [stats.norm.pdf(grid, 0, 0.3)], [np.ones(len(grid))]
    for early, late in zip(counts[:-1], counts[:0:-1], strict=True):
        forward.append(forward[-1] * likelihood(early, 10 * np.exp(grid)) @ moves)
        backward.insert(0, moves @ (backward[0] * likelihood(late, 10 * np.exp(grid))))
    mass = np.multiply(forward, backward) * likelihood(counts[:, None], 10 * np.exp(grid))
    mean = mass @ grid / mass.sum(1)
    sd = np.sqrt(mass @ grid**2 / mass.sum(1) - mean**2)

    posterior = StateSpaceModel(population, (counts,), state="log_size")
    result = fit(posterior, "structured")
    assert result.draws["log_size"].shape == (1, 1000, 12)
    assert abs((result.mean[:, 0] - mean) / sd).max() < 0.1
    assert result.sd[:, 0] / sd == pytest.approx(1, abs=0.1)
    # The diagnosis needs its chains here, since no Gaussian is exact.
    found = diagnose(Result(mean=mean[:, None], covariance=sd[:, None, None] ** 2 / 4, draws={}), posterior)
    assert (found.trusted, found.faults) == (True, ("narrow",))
    assert found.sd_ratio == pytest.approx(0.5, rel=0.08) and abs(found.mean_error).max() < 0.1


TURN, NOISE = np.array([[0.8, 0.3, 0], [-0.3, 0.8, 0.1], [0, 0, 0.9]]), np.array([[2, 1, 0], [1, 2, 0.5], [0, 0.5, 1]])


def rotation(y):
    precision = numpyro.sample("precision", dist.Gamma(3.0, 3.0))

    def step(previous, reading):
        state = numpyro.sample("state", dist.MultivariateNormal(TURN @ previous, NOISE / precision))
        numpyro.sample("y", dist.Normal(state[0], 0.5), obs=reading)
        return state, None

    scan(step, jnp.zeros(3), y)


TURNED = np.random.default_rng(0).normal(0, 1.5, 20).cumsum() / 2
INNOVATION, SEEN = np.eye(60) - np.kron(np.eye(20, k=-1), TURN), np.tile([4.0, 0, 0], 20)
LINKS = INNOVATION.T @ np.kron(np.eye(20), np.linalg.inv(NOISE)) @ INNOVATION


def best_blocks(precision, block):
    joint, owner = precision * LINKS + np.diag(SEEN), np.repeat(np.arange(20) // block, 3)
    return np.linalg.solve(joint, SEEN * np.repeat(TURNED, 3)), np.linalg.inv(joint * (owner[:, None] == owner))


@pytest.mark.slow
def test_blocks_that_follow_the_precision_reach_the_optimum_of_a_quadrature():
    nodes, weights = special.roots_hermitenorm(15)
    weights /= weights.sum()

    def height(log_precision):
        mean, covariance = best_blocks(np.exp(log_precision), 7)
        of_state = (mean @ (SEEN * np.repeat(TURNED, 3)) + np.linalg.slogdet(covariance)[1]) / 2
        return of_state + (3 + 30) * log_precision - 3 * np.exp(log_precision)

    centre, log_sd = optimize.minimize(
        lambda own: -weights @ list(map(height, own[0] + np.exp(own[1]) * nodes)) - own[1], [0, -1]
    ).x
    means, covariances = map(
        np.array, zip(*(best_blocks(own, 7) for own in np.exp(centre + np.exp(log_sd) * nodes)), strict=True)
    )
    sd = np.sqrt(weights @ (np.einsum("kii->ki", covariances) + (means - weights @ means) ** 2))

    result = fit(StateSpaceModel(rotation, (TURNED,)), "blocked", settings={"block": 7, "factorise_globals": False})
    assert abs((result.mean.ravel() - weights @ means) / sd).max() < 0.02
    assert result.sd.ravel() / sd == pytest.approx(1, abs=0.01)
    assert np.log(result.draws["precision"]).std() == pytest.approx(np.exp(log_sd), rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "settings"), [("mrblat", {}), ("blocked", {"block": 7})])
def test_the_mean_field_reaches_the_fixed_point_of_plain_message_passing(method, settings):
    precision = 1.0
    for _ in range(2000):
        mean, covariance = best_blocks(precision, settings.get("block", 1))
        precision = (3 + 30) / (3 + (mean @ LINKS @ mean + np.sum(LINKS * covariance)) / 2)

    result, sd = fit(StateSpaceModel(rotation, (TURNED,)), method, settings=settings), np.sqrt(np.diag(covariance))
    assert abs((result.mean.ravel() - mean) / sd).max() < 0.02
    assert result.sd.ravel() / sd == pytest.approx(1, abs=0.01)
    drawn = result.draws["precision"] / precision
    assert (drawn.mean(), drawn.std()) == pytest.approx((1, 33**-0.5), abs=0.02)


@pytest.mark.slow
def test_mrblat_has_the_best_mean_field_where_a_steps_variance_depends_on_the_state():
    y = np.array([0.5, 2.0, -1.0, 3.0])

    def model():
        def step(previous, reading):
            state = numpyro.sample("state", dist.Normal(0.5 * previous, jnp.exp(0.4 * previous)))
            numpyro.sample("y", dist.Normal(state, 0.6), obs=reading)
            return state, None

        scan(step, 0.0, y)

    def depth(moments):
        mean, variance = moments[:4], np.exp(2 * moments[4:])
        before, spread = np.r_[0, mean[:-1]], np.r_[0, variance[:-1]]
        tilt, tilted = np.exp(-0.8 * before + 0.32 * spread), before - 0.8 * spread
        steps = 0.4 * before + tilt * ((mean - 0.5 * tilted) ** 2 + variance + 0.25 * spread) / 2
        return np.sum(steps + ((y - mean) ** 2 + variance) / 0.72 - moments[4:])

    best, result = optimize.minimize(depth, np.zeros(8)).x, fit(StateSpaceModel(model), "mrblat")
    assert abs((result.mean[:, 0] - best[:4]) / np.exp(best[4:])).max() < 0.1
    assert result.sd[:, 0] / np.exp(best[4:]) == pytest.approx(1, abs=0.06)


def scanned(step, first=0.0):
    def model():
        def body(carry, reading):
            carry, state = step(carry)
            numpyro.sample("y", dist.Normal(state, 1), obs=reading)
            return carry, None

        scan(body, first, jnp.linspace(0, 1, 8))

    return StateSpaceModel(model)


def second_order(carry):
    state = numpyro.sample("state", dist.Normal(0.5 * carry[0] + 0.3 * carry[1], 1))
    return (state, carry[0]), state


def from_innovations(carry):
    state = numpyro.deterministic("state", carry + numpyro.sample("shock", dist.Normal()))
    return state, state


def summed():
    numpyro.sample("y", dist.Normal(numpyro.sample("state", dist.Normal(jnp.zeros(8))).cumsum(), 1), obs=np.ones(8))


def heavy_tailed(carry):
    return (state := numpyro.sample("state", dist.StudentT(4, carry, 1))), state


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(scanned(second_order, (0.0, 0.0)), "structured"), "not Markov: the site `state`.* further comp"),
        (lambda: fit(StateSpaceModel(summed), "nuts"), "not Markov: the site `y`"),
        (lambda: fit(scanned(from_innovations), "structured"), "`shock` .* Sample the state itself"),
        (lambda: fit(WALK, "kalman"), "`kalman` cannot fit the model `walk`"),
        (lambda: compare(WALK, ["nuts", "network"]), "`network` cannot fit"),
        (lambda: fit(WALK, "svi-mrblat"), "use `mrblat`"),
        (lambda: fit(WALK, "mrblat", settings={"lag": 8}), "`lag` belongs to Algorithm 1"),
        (lambda: fit(WALK, "structured", amplitude="fluctuating"), "`amplitude` is for a recording"),
        (lambda: fit(WALK, "structured", start={"level": 1}), "no latent. The model has step_sd"),
        (lambda: fit(StateSpaceModel(walk, (READINGS,), time=[0, 1]), "structured"), "`time` has 2 entries"),
        (lambda: fit(StateSpaceModel(walk, (READINGS,), state="x"), "structured"), "no site `x`"),
        (lambda: StateSpaceModel(walk, READINGS), r"args=\(y,\)"),
        (lambda: StateSpaceModel(walk), "cannot be called"),
        (lambda: StateSpaceModel(walk, (READINGS,), components=["time"]), "a name of its own"),
    ],
)
def test_what_cannot_work_says_how_to_write_it(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.slow
def test_mrblat_refuses_steps_that_are_not_gaussian():
    with pytest.raises(InputError, match="its steps are not Gaussian"):
        fit(scanned(heavy_tailed), "mrblat")


def swinging():
    angle = numpyro.sample("angle", dist.Normal())
    state = numpyro.sample("state", dist.Normal(jnp.zeros(6), 1000))
    numpyro.sample("y", dist.StudentT(100, state - 5 * angle - 0.1 * angle**2, 0.1), obs=np.zeros(6))


@pytest.mark.slow
def test_the_state_follows_a_global_along_a_curve():
    result = fit(StateSpaceModel(swinging), "structured", settings={"draws": 4000})
    angle, state = result.draws["angle"][0], result.draws["state"][0]
    assert angle.std() == pytest.approx(1, abs=0.05)  # the readings say nothing of it
    assert (state.T - 5 * angle - 0.1 * angle**2).std(1) == pytest.approx(0.1, rel=0.07)


@pytest.mark.slow
def test_a_frequency_far_from_its_priors_centre_is_found():
    time, random = np.arange(60), np.random.default_rng(0)
    y = np.cumsum(random.normal(0, 0.1, 60)) + 2 * np.sin(1.8 * time) + random.normal(0, 0.2, 60)

    def model():
        frequency = numpyro.sample("frequency", dist.Uniform(0.2, 2))
        state = numpyro.sample("state", dist.GaussianRandomWalk(0.1, 60))
        numpyro.sample("y", dist.Normal(state + 2 * jnp.sin(frequency * time), 0.2), obs=y)

    assert fit(StateSpaceModel(model), "structured").draws["frequency"].mean() == pytest.approx(1.8, abs=0.003)


def loaded(series):
    loading = numpyro.sample("loading", dist.Normal(0, 2))
    state = numpyro.sample("factor", dist.GaussianRandomWalk(1.0, 8))
    first, second = series.values()
    numpyro.sample("y", dist.Normal(loading * state, 0.3), obs=first)
    numpyro.sample("z", dist.StudentT(5, state**2, 3), obs=second)


@pytest.mark.slow
def test_a_sign_that_the_readings_hide_is_warned_of_from_a_start_that_hides_them_too():
    path = np.arange(1.0, 9.0)
    posterior = StateSpaceModel(loaded, ({"y": 2 * path, "a": path**2},), state="factor")  # not in the keys' order
    with pytest.warns(DoubtfulResultWarning, match="competing modes"):
        result = fit(posterior, "structured", start={"loading": [0.0], "factor": path}, diagnose=True)
    assert result.diagnosis.verdict == "untrusted" and "competing modes" in result.diagnosis.doubts[0]
    assert abs(result.mean[:, 0]) == pytest.approx(path, abs=0.2) and result.sd.max() < 0.2
    assert not disagreement(result, result, StateSpaceProblem(posterior).density.spec).text


@pytest.mark.skipif("MRBLAT_MEASURED_DATA" not in os.environ, reason="the published moments are not distributed")
@pytest.mark.parametrize("method", ["structured", "nuts"])
@pytest.mark.parametrize(("name", "model"), [("brownian", walk), ("volatility-100", volatility)])
def test_published_posteriors(name, model, method):
    published = np.load(Path(os.environ["MRBLAT_MEASURED_DATA"]) / "state-space" / f"{name}.npz")
    settings = {"retries": 3} if method == "nuts" else {}  # the walk's funnel needs short steps
    result = fit(StateSpaceModel(model, (published["y"],)), method, settings=settings)
    assert result.is_reference == (method == "nuts")
    sites = [key.removesuffix("_mean") for key in published if key.endswith("_mean")]
    if method == "nuts":  # the walk's published moments are 0.26 sd from its exact ones
        stated = {site: (published[f"{site}_mean"], published[f"{site}_sd"]) for site in sites}
        for site, exact in (walk_by_quadrature(published["y"])[0] if model is walk else stated).items():
            found = moment_errors(result.draws[site])
            print(f"{name} {site}: {(z := np.max(abs(np.subtract(found[:2], exact)) / found[2:])):.1f} standard errors")
            assert z < 4.5
        return
    for site in sites:
        draws = result.draws[site]
        mean, sd = (result.mean[:, 0], result.sd[:, 0]) if site == "state" else (draws.mean(), draws.std())
        error = np.sqrt(np.mean(((mean - published[f"{site}_mean"]) / published[f"{site}_sd"]) ** 2))
        ratio = sd / published[f"{site}_sd"]
        print(f"{name} {method} {site}: error {error:.2f} sd, sd ratio {np.min(ratio):.2f} to {np.max(ratio):.2f}")
        assert error < (0.1 if site == "state" else 0.3)
        assert ratio == pytest.approx(1, abs=0.1 if site == "state" else 0.25)


@pytest.mark.slow
def test_a_mean_field_whose_globals_overshoot_still_reaches_its_optimum():
    def counts(y):
        persistence, shock = numpyro.sample("persistence", dist.Uniform(-1, 1)), numpyro.sample("sd", dist.HalfNormal())
        mean = numpyro.sample("mean", dist.Normal(0, 3))

        def step(previous, count):
            state = numpyro.sample("state", dist.Normal(mean + persistence * (previous - mean), shock))
            numpyro.sample("y", dist.Poisson(jnp.exp(state)).mask(jnp.isfinite(count)), obs=count)
            return state, None

        scan(step, mean, y)

    random = np.random.default_rng(0)
    y = 1.0 * random.poisson(np.exp(1.5 + signal.lfilter([0.35], [1, -0.85], random.normal(size=60))))
    y[[7, 8, 30, 51]] = np.nan
    ours, inner = (fit(StateSpaceModel(counts, (y,)), name, evidence=True) for name in ("blocked", "svi-meanfield"))
    # SVI's diagonal family lies inside this one.
    error = np.hypot(ours.diagnostics["elbo_mcse"], inner.diagnostics["elbo_mcse"])
    assert ours.diagnostics["converged"] and ours.diagnostics["elbo"] > inner.diagnostics["elbo"] - 4 * error
