import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.tree_util import Partial
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.util import log_density
from oracles import dense_posterior
from scipy import stats
from scipy.special import softmax

from mrblat.inference import fit
from mrblat.inference.conditionals.track import Sites
from mrblat.inference.core.checks.diagnostics import ess, failed_checks, rhat, sampler_diagnostics
from mrblat.inference.core.gaussian.quantile_map import fit_quantile_map
from mrblat.inference.core.samplers.nuts import NutsSettings, sample
from mrblat.inference.radar.paper_surrogate import PaperSurrogate
from mrblat.models import DoubtfulResultWarning, Prior, radar_model, reduce_recording
from mrblat.models.terms.kinematics import MarkovKinematics


def z_scores(draws, expected, other_error=0.0):
    error = draws.std((0, 1)) / np.sqrt(ess(draws, "mean"))
    return (draws.mean((0, 1)) - expected) / np.hypot(error, other_error)


def linear_model(time, measured):
    precision = numpyro.sample("precision", dist.Gamma(jnp.full(4, 2.0), 4.0).to_event(1))
    numpyro.sample("strength", dist.LogNormal(jnp.ones(1), 0.5).to_event(1))
    state = numpyro.sample("state", MarkovKinematics(precision, jnp.diff(time)))
    numpyro.sample("measured", dist.Normal(state[:, :2], 0.5).to_event(2), obs=measured)


@pytest.mark.slow
def test_equals_the_closed_form_on_a_linear_gaussian_model_despite_a_wrong_surrogate(float64):
    random = np.random.default_rng(0)
    time = np.cumsum(random.uniform(0.4, 1, 6))
    measured = np.c_[time**2, np.sin(2 * time)] + random.normal(0, 0.5, (6, 2))

    # Given Λ_a the posterior is Gaussian. The axes are independent, so one 2-D grid over Λ_a serves both.
    grid = np.linspace(-6, 2, 40)
    logs = np.repeat(np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 2), 2, axis=1)
    means, squares, log_weights = [], [], []
    for log_precision in logs:
        joint, shift = dense_posterior(time, np.exp(log_precision), [4 * np.eye(2)] * 6, 4 * measured)
        mean = np.linalg.solve(joint, shift)
        from_prior = (2 + 5 / 2) * log_precision - 4 * np.exp(log_precision)
        evidences = [shift[a::2] @ mean[a::2] - np.linalg.slogdet(joint[a::2, a::2])[1] for a in (0, 1)]
        log_weights.append([evidences[a] / 2 + from_prior[a::2].sum() for a in (0, 1)])
        means.append(mean)
        squares.append(mean**2 + np.diag(np.linalg.inv(joint)))
    weights = softmax(log_weights, axis=0)
    mean, square = (np.sum(np.tile(weights, 12) * part, axis=0).reshape(6, 4) for part in (means, squares))

    def skewed_map(size):
        return fit_quantile_map(lambda x: np.sum(3 * x - 3 * np.exp(x), axis=1), np.zeros(size), 3 * np.eye(size))

    wrong_sites = Sites.centred_on(measured + 0.3, np.tile(2.5 * np.eye(2), (6, 1, 1)))
    surrogate = PaperSurrogate(time, Prior(), wrong_sites, skewed_map(4), skewed_map(1))
    settings = NutsSettings(draws=2000, target_accept=0.9)
    log_joint = Partial(lambda values: log_density(linear_model, (time, measured), {}, values)[0])
    result = sample(log_joint, surrogate, jax.random.key(0), settings)

    assert result.is_reference
    state = result.draws["state"]
    assert abs(z_scores(state, mean)).max() < 4
    assert abs(z_scores((state - mean) ** 2, square - mean**2)).max() < 4
    assert abs(z_scores(np.log(result.draws["precision"]), np.sum(np.tile(weights, 2) * logs, axis=0))).max() < 4
    assert abs(z_scores(np.log(result.draws["strength"]), 1)).max() < 4


@pytest.mark.slow
def test_equals_stock_nuts_on_a_short_radar_track(float64, recording):
    # Long steps and a tighter prior take out the funnel, which stock NUTS could not cross.
    recording, prior = recording.select(slice(None, None, 6)), Prior(zeta=16, chi=64)
    start = init_to_value(values={"state": recording.truth, "strength": np.full(3, 2.7e5), "precision": np.ones(4)})
    kernel = NUTS(radar_model, dense_mass=True, init_strategy=start)
    stock = MCMC(kernel, num_warmup=800, num_samples=6000, progress_bar=False)
    stock.run(jax.random.key(0), reduce_recording(recording), prior)
    ours = fit(recording, "nuts", prior=prior)

    assert ours.is_reference
    for name, theirs in jax.device_get(stock.get_samples(group_by_chain=True)).items():
        assert rhat(theirs.reshape(4, -1, *theirs.shape[2:])).max() < 1.01
        for power in (1, 2):
            mine, other = ((draws - theirs.mean((0, 1))) ** power for draws in (ours.draws[name], theirs))
            error = other.std((0, 1)) / np.sqrt(ess(other, "mean"))
            assert abs(z_scores(mine, other.mean((0, 1)), error)).max() < 4, name


def test_too_few_draws_make_it_no_reference(recording):
    with pytest.warns(DoubtfulResultWarning, match="no reference: .*bulk ESS"):
        result = fit(recording, "nuts", settings={"draws": 50, "extensions": 0})
    assert result.doubtful
    assert not result.is_reference


@pytest.mark.slow
def test_chains_are_extended_while_only_their_length_is_wrong(recording):
    result = fit(recording, "nuts", settings={"draws": 250, "extensions": 20})
    assert result.is_reference
    assert result.draws["state"].shape[1] > 250


@pytest.mark.both_pythons
@pytest.mark.parametrize("fault", [None, "chains", "max_rhat", "min_bulk_ess", "divergences", "min_bfmi"])
@pytest.mark.quick
def test_each_planted_fault_fails_its_check(fault):
    random = np.random.default_rng(0)
    draws = random.normal(size=(4, 1000, 3))
    sampler = {"energy": random.normal(size=(4, 1000)), "diverging": np.zeros((4, 1000), bool)}
    if fault == "chains":
        draws, sampler = draws[:3], {name: values[:3] for name, values in sampler.items()}
    elif fault == "max_rhat":
        draws[0, :, 2] += 0.5
    elif fault == "min_bulk_ess":
        draws[..., 1] = np.repeat(draws[:, :50, 1], 20, axis=1)
    elif fault == "divergences":
        sampler["diverging"][3, 7] = True
    elif fault == "min_bfmi":
        sampler["energy"][1] = sampler["energy"][1].cumsum()
    failed = failed_checks(sampler_diagnostics({"state": draws}, sampler))
    assert fault in failed if fault else not failed


def test_quantile_map_follows_a_skewed_density_and_inverts(float64):
    mapping = fit_quantile_map(lambda x: np.sum(x - np.exp(x), axis=1) / 2, np.zeros(1), np.array([[0.5]]))
    for z in (-2.0, -0.7, 0.0, 1.3, 2.5):
        expected = np.log(stats.chi2(1).ppf(stats.norm.cdf(z)))
        assert mapping.unwhiten(np.array([z]))[0] == pytest.approx(expected, abs=0.12)

    curvature = np.array([[2.0, 0.9], [0.9, 1.0]])
    mapping = fit_quantile_map(lambda x: -np.sum(x @ curvature * x, axis=1) / 2, np.zeros(2), curvature)
    mapping = mapping._replace(values=mapping.values + 1)
    for white in np.array([[0.1, 0.2], [-5, 6], [3.6, -3.4]]):
        mapped, log_determinant = mapping.unwhiten(white), mapping.log_determinant(white)
        jacobian = jax.jacfwd(mapping.unwhiten)(white)
        np.testing.assert_allclose(jacobian @ jacobian.T, np.linalg.inv(curvature), rtol=0.02)
        assert log_determinant == pytest.approx(np.linalg.slogdet(jacobian)[1])
        np.testing.assert_allclose(mapping.whiten(mapped), white)
