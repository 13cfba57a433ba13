"""The reduction's short cuts, against the plain product with its basis."""

import dataclasses

import numpy as np
import pytest

from mrblat.models import Recording
from mrblat.models.signals.padding import padded_echoes, with_zeros, zeros_with_room
from mrblat.models.signals.reduction import Reducer

pytestmark = pytest.mark.quick
EVEN = 24e9 + 5e6 * np.arange(32)


def noise(frequency=EVEN, pulses=5, **fields):
    iq = np.random.default_rng(0).normal(0, 0.5**0.5, (pulses, 2, 3, len(frequency), 2)).view(complex)[..., 0]
    places, elements = [[0, 0], [5, 0]], 0.006 * np.arange(3)
    return Recording(iq, np.arange(pulses), frequency, places, [0, 0], elements, noise_variance=1.0, **fields)


def profiles(recording):
    return Reducer.design(recording)[0].reduce(recording.iq, recording.time).profiles


@pytest.mark.parametrize(
    "recording",
    [
        noise(),
        noise(EVEN[:31]),
        noise(EVEN[::-1]),
        noise(np.random.default_rng(1).permutation(EVEN)),
        noise(EVEN + np.r_[30.0, np.zeros(31)]),
        noise(template=np.linspace(1, 2, 32)),
        noise(template=[np.ones(32), np.arange(32) > 6]),
        noise(min_range=4.0, max_range=[20.0, 11.0]),
        noise(pulses=700),
    ],
    ids=["even", "odd", "falling", "shuffled", "nearly even", "sloping", "unlike radars", "gated", "many chunks"],
)
def test_profiles_equal_the_product_with_the_basis(recording):
    reducer = Reducer.design(recording)[0]
    iq = np.take_along_axis(recording.iq, reducer.samples[None, :, None], axis=-1)
    expected = np.einsum("prms,rsk->prkm", iq, reducer.basis) / np.sqrt(3)
    np.testing.assert_allclose(profiles(recording), np.stack([expected.real, expected.imag], -2), rtol=0, atol=1e-8)


@pytest.mark.parametrize("stored", [np.asfortranarray, np.complex64, np.clongdouble, lambda iq: iq.astype(">c16")])
def test_the_samples_are_only_read_however_they_are_stored(stored):
    plain = noise()
    plain.iq[1, 0, 2], plain.iq[2, 1, 0, 7], plain.iq[3] = 0, np.nan, np.nan
    other = stored(plain.iq)
    plain.iq.flags.writeable = other.flags.writeable = False
    found = profiles(dataclasses.replace(plain, iq=other))
    np.testing.assert_allclose(found, profiles(plain), rtol=0, atol=1e-5)
    assert np.isfinite(found).all() and not found[3].any() and found[2].all(-1).any()


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_of_the_samples_changes_nothing_beside_a_missing_pulse(scale):
    plain = dataclasses.replace(noise(pulses=20), noise_variance=None)
    plain.iq[1, 0], plain.iq[3] = 0, np.nan
    found = profiles(dataclasses.replace(plain, iq=plain.iq * scale))
    np.testing.assert_allclose(found, profiles(plain), rtol=0, atol=1e-6, equal_nan=False)


def test_padding_shares_the_profiles_memory():
    recording = noise(pulses=40)
    echoes = Reducer.design(recording)[0].reduce(recording.iq, recording.time)
    padded = padded_echoes(echoes).profiles
    assert len(padded) == 64 and np.shares_memory(padded, echoes.profiles)


@pytest.mark.parametrize("part", [np.s_[:], np.s_[:35], np.s_[3:], np.s_[::2], np.s_[::-1], np.s_[:, :1]])
def test_padding_shows_nothing_of_a_longer_array_behind_it(part):
    whole = zeros_with_room((40, 3))
    whole[:] = np.arange(1, 121).reshape(40, 3)
    np.testing.assert_array_equal(
        with_zeros(whole[part], 64), np.pad(whole[part], ((0, 64 - len(whole[part])), (0, 0)))
    )
