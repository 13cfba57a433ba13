import numpy as np
import pytest
from scipy.signal import lfilter

from mrblat.inference.core.checks import screening
from mrblat.inference.core.checks.diagnostics import ess, rhat, sampler_diagnostics

pytestmark = [pytest.mark.quick, pytest.mark.both_pythons]
PLAIN = 12


def entries(chains, count):
    """`PLAIN` entries from antithetic to slow, as many with repeated draws, and then the degenerate ones."""
    random = np.random.default_rng(count)
    plain = np.stack(
        [lfilter([1], [1, -lag], random.normal(size=(chains, count))) for lag in np.linspace(-0.95, 0.999, PLAIN)], -1
    )
    plain[0, :, 3] *= 3  # only the folded R-hat sees this
    held = np.maximum.accumulate(np.where(random.random(count) < 0.4, 0, np.arange(count)))
    odd = random.normal(size=(chains, count, 7))
    odd[..., 0] = odd[..., 0].round()
    odd[0, :, 1] = 0.3
    odd[..., 2] = odd[:, :1, 2]
    odd[..., 3] = 0.1
    odd[..., 4] = odd[..., 4] > 0
    odd[0, 1, 5], odd[0, count // 2, 6] = np.inf, np.nan
    return np.concatenate([plain, 100 + plain[:, held], odd], -1)


def by_arviz(draws):
    rhats = rhat(draws) if len(draws) > 1 else np.full(draws.shape[2], np.nan)
    return np.stack([rhats, ess(draws, "bulk"), ess(draws, "tail")])


@pytest.mark.parametrize("shape", [(4, 200), (3, 51), (2, 8), (2, 11), (1, 100)])
def test_the_screen_gives_arvizs_values_or_abstains(shape, monkeypatch):
    monkeypatch.setattr(screening, "_CHUNK_VALUES", 4000)
    draws = entries(*shape)
    found, expected = screening.screen(draws), by_arviz(draws)
    is_given = ~np.isnan(found)
    np.testing.assert_allclose(found[is_given], expected[is_given], rtol=1e-10)
    assert is_given[int(shape[0] == 1) :, :PLAIN].all()
    assert is_given[1, : 2 * PLAIN].all()


@pytest.mark.parametrize("shape", [(4, 100), (3, 7), (3, 27), (1, 41)])
def test_the_reported_values_are_arvizs_worst_over_all_entries(shape):
    draws = entries(*shape)
    places = {"state": np.s_[:PLAIN], "repeats": np.s_[PLAIN:-7], "stuck": np.s_[:-4], "all": np.s_[:]}
    found, every = sampler_diagnostics({name: draws[..., own] for name, own in places.items()}, {}), by_arviz(draws)
    for reported, own in [(found, np.s_[:]), *((found["by_site"][name], own) for name, own in places.items())]:
        np.testing.assert_allclose(
            [reported["max_rhat"], reported["min_bulk_ess"], reported["min_tail_ess"]],
            [every[0, own].max(), every[1, own].min(), every[2, own].min()],
            rtol=1e-13,
        )
