"""What each radar says of its own range and bearing near a track, with each pulse's position integrated out.

With w = SNR/(1 + SNR), the gradient w∇|c|² in (range, sin θ) has mean zero at the target, and given |c|² its
covariance is exactly H = 2w²|c|²·(the slopes' covariance). H is also its mean slope, so the pair is a Gaussian
measurement. Taking out what a move of the position explains leaves the radars' disagreement. That needs no
kinematics, so no manoeuvre can raise a false alarm, and to first order an error of the track changes nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d

from mrblat.models.signals.echoes import SPLINE_TAPS, spline_slopes, spline_weights
from mrblat.models.signals.geometry import polar_jacobian, range_and_sine, to_local
from mrblat.models.terms.sensor import Sighting

_SMOOTHED_PULSES = 15
_MATCHING_STEPS = 4


class Geometry(NamedTuple):
    """The change of each radar's (range, sin θ), with the axes (pulse, radar, 2), for a unit of each error."""

    by_position: Float[np.ndarray, "pulse radar 2 2"]
    boresight: np.ndarray
    range_bias: np.ndarray
    clock: np.ndarray
    height_squared: np.ndarray

    @classmethod
    def along(cls, track: Float[np.ndarray, "pulse 4"], sensors: Any) -> "Geometry":
        right, ahead = to_local(track[:, None, :2], sensors.position, sensors.facing)
        distance = np.hypot(right, ahead) + 1e-12
        sine, cosine, zero = right / distance, ahead / distance, np.zeros_like(distance)
        by_position = polar_jacobian(track[:, None, :2], sensors.position, sensors.facing)
        return cls(
            by_position,
            np.stack([zero, -np.deg2rad(cosine)], -1),
            np.stack([zero + 1, zero], -1),
            np.einsum("nkai,ni->nka", by_position, track[:, 2:4]),
            np.stack([1 / (2 * distance), -sine / (2 * distance**2)], -1),
        )


def channel_outputs(echoes: Any, seen: Sighting) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's term of c, (pulse, radar, channel), and the slope of c in range."""
    sensors, profiles = echoes.sensors, np.asarray(echoes.profiles)
    cells = np.clip(seen.measured_range / sensors.spacing, 0, profiles.shape[2] - SPLINE_TAPS)
    first, (pulse, radar) = cells.astype(int), np.indices(cells.shape)
    taps = profiles[pulse[..., None], radar[..., None], first[..., None] + np.arange(SPLINE_TAPS)]
    phase = 0 if seen.channel_phase is None else seen.channel_phase
    steering = np.exp(-2j * np.pi * (sensors.elements * seen.sine[..., None] + phase / 360))
    taps = (taps[..., 0, :] + 1j * taps[..., 1, :]) * steering[:, :, None]
    value, slope = (
        basis((cells - first).ravel()).reshape(*cells.shape, 1, -1) for basis in (spline_weights, spline_slopes)
    )
    return (value @ taps)[:, :, 0], (slope @ taps).sum((2, 3)) / sensors.spacing


class Linearised(NamedTuple):
    geometry: Geometry
    score: Float[np.ndarray, "pulse radar 2"]
    information: Float[np.ndarray, "pulse radar 2 2"]
    """H."""
    explained: Float[np.ndarray, "pulse radar 2 2"]
    """E, for which the position explains E_k E_lᵀ of the covariance between the scores of radars k and l."""
    whitened_jacobian: Float[np.ndarray, "pulse radar 2 2"]
    channel_score: Float[np.ndarray, "pulse radar channel"]
    """In each channel's phase, in radians."""
    weight: Float[np.ndarray, "pulse radar"]
    """2w²|c|²."""

    @classmethod
    def along(cls, track: np.ndarray, echoes: Any, seen: Sighting) -> "Linearised":
        terms, by_range = channel_outputs(echoes, seen)
        output, present = terms.sum(-1), echoes.present * 1.0
        power = np.abs(output) ** 2
        excess, count = (
            uniform_filter1d(term, _SMOOTHED_PULSES, axis=0, mode="constant")
            for term in ((power - 1) * present, present)
        )
        snr = np.maximum(excess / np.maximum(count, 1e-9), 0.1)
        trust = present * snr / (1 + snr)
        channel_score = 2 * (trust * output.conj())[..., None] * terms
        by_sine = 2 * np.pi * np.sum(channel_score.imag * echoes.sensors.elements, -1)
        score, weight = np.stack([2 * trust * (output.conj() * by_range).real, by_sine], -1), 2 * trust**2 * power

        geometry, information = Geometry.along(track, echoes.sensors), weight[..., None, None] * echoes.slope_covariance
        jacobian = geometry.by_position
        whitened = jacobian @ pseudo_inverse_root((jacobian.mT @ information @ jacobian).sum(1))[:, None]
        return cls(geometry, score, information, information @ whitened, whitened, channel_score.imag, weight)

    @property
    def position_score(self) -> Float[np.ndarray, "pulse 2"]:
        """Standard normal at the true position."""
        return np.einsum("nkai,nka->ni", self.whitened_jacobian, self.score)

    @property
    def disagreement(self) -> Float[np.ndarray, "pulse radar 2"]:
        """The score that no move of the position explains."""
        return self.score - np.einsum("nkai,ni->nka", self.explained, self.position_score)

    def of_errors(self, effect: Float[np.ndarray, "pulse radar 2"]) -> tuple[np.ndarray, np.ndarray]:
        """The score (radar) and its covariance, for an error of each radar that has this `effect`."""
        shared = np.einsum("nka,nkai->kni", effect, self.explained).reshape(effect.shape[1], -1)
        diagonal = np.einsum("nka,nkab,nkb->k", effect, self.information, effect)
        return np.einsum("nka,nka->k", effect, self.disagreement), np.diag(diagonal) - shared @ shared.T

    def less(self, offsets: Float[np.ndarray, "pulse radar 2"]) -> "Linearised":
        """For measurements from which these offsets are taken off."""
        return self._replace(score=self.score - np.einsum("nkab,nkb->nka", self.information, offsets))


def moved_to_match(track: np.ndarray, echoes: Any, miss: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The track near `track` at which `miss`, a (pulse, radar, 2) of ranges and sines, is least for the radars."""
    track = np.array(track)
    weight = np.broadcast_to(echoes.slope_covariance.mean(0), echoes.slope_covariance.shape)
    for _ in range(_MATCHING_STEPS):
        jacobian = Geometry.along(track, echoes.sensors).by_position
        root = pseudo_inverse_root((jacobian.mT @ weight @ jacobian).sum(1))
        track[:, :2] -= (root @ root.mT @ (jacobian.mT @ weight @ miss(track)[..., None]).sum(1))[..., 0]
    return track


def flat_view(track: np.ndarray, sensors: Any) -> Float[np.ndarray, "pulse radar 2"]:
    """The paper's ranges and sines."""
    return np.stack(range_and_sine(track[:, None, :2], sensors.position, sensors.facing), -1)


def flat_sighting(track: np.ndarray, sensors: Any) -> Sighting:
    distance, sine = np.moveaxis(flat_view(track, sensors), -1, 0)
    return Sighting(distance, distance, sine)


def pseudo_inverse_root(matrices: np.ndarray, least: Any = None) -> np.ndarray:
    """W with W Wᵀ the pseudo-inverse, and a zero column for each direction with less information than `least`."""
    values, axes = np.linalg.eigh(matrices)
    is_kept = values > (1e-10 * values[..., -1:] + 1e-300 if least is None else least)
    return axes * (is_kept / np.sqrt(np.where(is_kept, values, 1)))[..., None, :]
