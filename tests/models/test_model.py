"""The model as a plain NumPyro function."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import SVI, Predictive, Trace_ELBO, init_to_value
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density
from numpyro.optim import Adam
from oracles import dense_prior_precision
from scipy import stats

from mrblat.comparisons.benchmarks.transcription import kinematic_matrices
from mrblat.models import InputError, Prior, radar_model, reduce_recording, simulate
from mrblat.models.signals.echoes import track_power
from mrblat.models.terms.kinematics import MarkovKinematics

TIME, PRECISION = np.array([0, 0.3, 0.4, 1.0]), np.array([0.5, 2.0, 0.1, 3.0])
MEAN, SD = np.array([5.0, 200, 1, -2]), np.array([1.0, 2, 0.5, 3])
STRENGTH = np.full(3, 3 * 300.0**2)  # nine channels, each at 0 dB at 300 m


@pytest.mark.quick
def test_kinematics_density_is_the_product_of_its_steps(float64):
    state = np.random.default_rng(0).normal(size=(4, 4))
    steps = 0
    for n in range(1, 4):
        T, G = kinematic_matrices(TIME[n] - TIME[n - 1])
        steps += stats.multivariate_normal(T @ state[n - 1], G @ np.diag(1 / PRECISION) @ G.T).logpdf(state[n])
    assert MarkovKinematics(PRECISION, np.diff(TIME)).log_prob(state) == pytest.approx(steps)
    first = stats.norm(MEAN, SD).logpdf(state[0]).sum()
    assert MarkovKinematics(PRECISION, np.diff(TIME), MEAN, SD).log_prob(state) == pytest.approx(steps + first)


def test_kinematics_draws_have_the_dense_covariance(float64):
    draws = MarkovKinematics(PRECISION, np.diff(TIME), MEAN, SD).sample(jax.random.key(0), (20000,))
    joint = dense_prior_precision(TIME, PRECISION)
    joint[:4, :4] += np.diag(SD**-2)
    line = np.array([kinematic_matrices(time)[0] @ MEAN for time in TIME])
    white = np.reshape(draws - line, (-1, 16)) @ np.linalg.cholesky(joint)
    np.testing.assert_allclose(white.T @ white / 20000, np.eye(16), atol=4.5 * np.sqrt(2 / 20000))


def test_priors_are_the_papers(float64, recording):
    values = {"precision": PRECISION, "strength": STRENGTH, "state": recording.truth}
    trace = log_density(radar_model, (reduce_recording(recording), Prior(zeta=3, chi=5)), {}, values)[1]
    expected = stats.gamma(1.5, scale=1 / 2.5).logpdf(PRECISION).sum()
    assert trace["precision"]["fn"].log_prob(PRECISION) == pytest.approx(expected)
    assert trace["echo"]["fn"].log_prob(trace["echo"]["value"]).shape == (len(recording.time), 3)


@pytest.mark.parametrize("amplitude", ["constant", "fluctuating"])
def test_predictive_echoes_are_distributed_as_the_time_domain_chain(float64, scenario, amplitude):
    scenario = scenario.select(slice(10))
    simulated = [reduce_recording(simulate(scenario, seed=seed, time_domain=True)) for seed in range(12)]
    echoes, truth = jax.device_put(simulated[0]), scenario.states
    given = handlers.condition(radar_model, {"state": truth, "strength": STRENGTH})
    drawn = Predictive(given, num_samples=60)(jax.random.key(0), echoes, None, amplitude, observed=False)["echo"]
    power = jax.jit(jax.vmap(track_power, (0, None, None)))

    def statistics(profiles):
        on, beside, away = (np.ravel(power(profiles, echoes.sensors, truth[:, :2] + [0, dy])) for dy in (0, 4, 100))
        return on, beside, away, away - np.ravel(power(profiles, echoes.sensors, truth[:, :2] + [0, 102]))

    ours, theirs = statistics(drawn), statistics(np.array([one.profiles for one in simulated]))
    p_values = [stats.ks_2samp(*pair).pvalue for pair in zip(ours, theirs, strict=True)]
    if amplitude == "constant":
        assert min(p_values) > 0.002
    else:
        assert p_values[0] < 1e-9 < 0.002 < p_values[2]
        assert stats.kstest(ours[0] / theirs[0].mean(), "expon").pvalue > 0.002


def test_prior_predictive_needs_a_proper_first_state(float64, recording):
    echoes, predictive = reduce_recording(recording), Predictive(radar_model, num_samples=2)
    with pytest.raises(NotImplementedError, match="initial_mean"):
        predictive(jax.random.key(0), echoes, observed=False)
    draws = predictive(jax.random.key(0), echoes, Prior(initial_mean=MEAN, initial_sd=SD), observed=False)
    assert draws["echo"].shape == (2, *echoes.profiles.shape)
    assert np.isfinite(draws["echo"]).all()


@pytest.mark.slow
def test_stock_svi_improves_the_elbo(float64, recording):
    start = init_to_value(values={"state": recording.truth, "strength": STRENGTH, "precision": np.ones(4)})
    svi = SVI(radar_model, AutoNormal(radar_model, init_loc_fn=start, init_scale=0.02), Adam(1e-3), Trace_ELBO())
    losses = svi.run(jax.random.key(0), 300, reduce_recording(recording), progress_bar=False).losses
    assert losses[-30:].mean() < losses[:30].mean() - 3 * losses[:30].std() / np.sqrt(30)


@pytest.mark.quick
def test_the_model_refuses_float32(recording):
    with pytest.raises(RuntimeError, match="enable_x64"):
        handlers.seed(radar_model, 0)(reduce_recording(recording))


@pytest.mark.parametrize("arguments", [{"zeta": 0}, {"chi": [1, 2]}, {"initial_mean": MEAN}, {"chi": np.nan}])
def test_bad_priors_are_refused(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        Prior(**arguments)


@pytest.mark.quick
def test_a_step_scale_multiplies_each_accelerations_sd(float64):
    state, scale = np.random.default_rng(0).normal(size=(4, 4)), np.array([[0.5], [1.0], [3.0]])
    steps = [
        MarkovKinematics(PRECISION / scale[n] ** 2, np.diff(TIME)[n : n + 1]).log_prob(state[n : n + 2])
        for n in range(3)
    ]
    assert MarkovKinematics(PRECISION, np.diff(TIME), step_scale=scale).log_prob(state) == pytest.approx(sum(steps))
