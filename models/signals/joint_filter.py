"""The matched filter for several echoes at once: its outputs c, and the Gram matrix G. In NumPy or JAX."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from mrblat.models.signals.echoes import Echoes, cos_sin_of_turns, spline_at, spline_basis
from mrblat.models.signals.frames.rig import View

_FINER = 2  # than the profiles' knots, since a strong pair magnifies an error in G
_FADE = 0.5  # range cells, within which an echo fades out before an edge of the gate


class Haze(NamedTuple):
    """Noise that looks like echoes from fixed places, each with a complex normal amplitude."""

    view: View
    """Each is (pulse, place, radar)."""
    sd: Float[Array, "pulse radar 1 place"]
    root: Complex[Array, "pulse radar 1 place other"]
    """R, with RᴴR = (Σ⁻¹ + G)⁻¹ of these places."""
    level: Float[Array, "pulse radar knot 2 1"]
    """Spline coefficients of an echo's size over κ, against its range. They stand for the radar equation."""


class Signals(NamedTuple):
    """A `view` of targets has the axes (pulse, target, radar)."""

    echoes: Echoes
    pattern: Float[Array, "radar knot 2 1"]
    """Spline coefficients of a unit echo's profile, against the distance from it."""
    min_range: Float[Array, " radar"]
    haze: Haze | None = None
    """It is integrated out of the outputs and of G."""

    @classmethod
    def of(cls, echoes: Echoes, min_range: Any = None) -> "Signals":
        sensors: Any = echoes.sensors
        each = zip(sensors.spectrum, sensors.wavenumber, sensors.spacing / _FINER, strict=True)
        knots = _FINER * echoes.profiles.shape[2]
        pattern: Any = np.array([spectrum @ spline_basis(slopes, step, knots) for spectrum, slopes, step in each])
        pattern = np.stack([pattern.real, pattern.imag], -1)[..., None]
        pattern /= spline_at(pattern, np.zeros((len(pattern), 1))).real[..., None]
        return cls(echoes, pattern, 0 * sensors.max_range if min_range is None else min_range)

    def with_haze(self, view: View, sd: Any, level: Any, has_bearing: bool) -> "Signals":
        matrix = np.eye(sd.shape[-1]) + sd[..., None] * self._plain_gram(view, view, has_bearing) * sd[..., None, :]
        return self._replace(haze=Haze(view, sd, np.linalg.inv(np.linalg.cholesky(matrix)) * sd[..., None, :], level))

    def outputs(self, view: View, has_bearing: bool) -> Complex[Array, "pulse radar beam target"]:
        """With no bearing to steer by, each channel is a beam with an amplitude of its own."""
        found = self._plain_outputs(view, has_bearing)
        if self.haze is None:
            return found
        of_haze = self.haze.root @ self._plain_outputs(self.haze.view, has_bearing)[..., None]
        return found - (self._in_haze(view, has_bearing).conj() * of_haze).sum(-2)

    def gram(self, view: View, other: View, has_bearing: bool) -> Complex[Array, "pulse radar 1 target other"]:
        """The outputs at `view` for a unit echo at `other`. It is the covariance of the noise in them too."""
        found = self._plain_gram(view, other, has_bearing)
        if self.haze is None:
            return found
        return found - self._in_haze(view, has_bearing).conj().swapaxes(-1, -2) @ self._in_haze(other, has_bearing)

    def own_gram(self, view: View, has_bearing: bool) -> Any:
        is_plain = view.distance.shape[1] == 1 and self.haze is None
        return np.ones((1, 1)) if is_plain else self.gram(view, view, has_bearing)

    def echo_sd(self, view: View, strength: Any, has_bearing: bool) -> Float[Array, "pulse radar beam target"]:
        """The roots of the mean powers κ²/r⁴, for κ (target, radar). Within a range cell they grow no further."""
        xp, sensors, share = view.distance.__array_namespace__(), self.echoes.sensors, self.echoes.channel_share
        size = (strength * self.in_gate(view)).swapaxes(1, 2)
        if self.haze is None:
            size = size / xp.maximum(view.distance, sensors.resolution).swapaxes(1, 2) ** 2
        else:
            size = (
                size * spline_at(self.haze.level, view.distance.swapaxes(1, 2) / sensors.spacing[:, None]).real[..., 0]
            )
        return size[:, :, None] * (share.sum(-1, keepdims=True) if has_bearing else share)[..., None] ** 0.5

    def in_gate(self, view: View) -> Float[Array, "pulse target radar"]:
        """From 1 to 0. Past the gate the profiles are cut off, so they could not match G."""
        xp, sensors = view.distance.__array_namespace__(), self.echoes.sensors
        depth = xp.minimum(view.distance - self.min_range, sensors.max_range - view.distance)
        depth = xp.clip(depth / (_FADE * sensors.resolution), 0, 1)
        return depth**2 * (3 - 2 * depth)

    def basis(self) -> Complex[np.ndarray, "radar sample knot"]:
        """From a unit echo's phases to its spline coefficients."""
        profiles, sensors = self.echoes.profiles, self.echoes.sensors
        each = zip(sensors.wavenumber, sensors.spacing, strict=True)
        basis = np.array([spline_basis(slopes, step, profiles.shape[2]) for slopes, step in each])
        return basis * sensors.spectrum[..., None] * profiles.any((0, 3, 4))[:, None]

    def unit_profile(self, distance: Float[np.ndarray, "pulse radar"], basis: np.ndarray) -> np.ndarray:
        """(pulse, radar, knot)."""
        return (np.exp(-1j * self.echoes.sensors.wavenumber[:, None] * distance.T[..., None]) @ basis).swapaxes(0, 1)

    def without(self, view: View, amplitudes: Any, profiles: list[np.ndarray], has_bearing: bool) -> Echoes:
        """The echoes, less those with this `view`, these `amplitudes` like the outputs, and these unit `profiles`."""
        weights = self.weights[:, :, None]
        size = amplitudes.swapaxes(2, 3) * (weights * self.steering(view) if has_bearing else weights**0.5)
        echo = np.stack(profiles, -1) @ size
        return self.echoes._replace(profiles=self.echoes.profiles - np.stack([echo.real, echo.imag], -2))

    def steering(self, view: View) -> Any:
        """(pulse, radar, target, channel)."""
        turns: Any = self.echoes.sensors.elements[:, None] * view.right.swapaxes(1, 2)[..., None]
        return (
            np.exp(2j * np.pi * turns) if isinstance(turns, np.ndarray) else jax.lax.complex(*cos_sin_of_turns(turns))
        )

    @property
    def weights(self) -> Float[Array, "pulse radar channel"]:
        return self.echoes.channel_share / (self.echoes.channel_share.sum(-1, keepdims=True) + 1e-300)

    def _in_haze(self, view: View, has_bearing: bool) -> Any:
        assert self.haze is not None
        return self.haze.root @ self._plain_gram(self.haze.view, view, has_bearing)

    def _plain_outputs(self, view: View, has_bearing: bool) -> Any:
        values = spline_at(self.echoes.profiles, view.distance.swapaxes(1, 2) / self.echoes.sensors.spacing[:, None])
        if has_bearing:
            return (values * self.steering(view).conj()).sum(-1)[:, :, None]
        return values.swapaxes(2, 3) / (self.weights[..., None] + 1e-300) ** 0.5

    def _plain_gram(self, view: View, other: View, has_bearing: bool) -> Any:
        gap = (view.distance[:, :, None] - other.distance[:, None]).transpose(3, 0, 1, 2)
        sign = 1 - 2 * (gap < 0)
        cells = (sign * gap).reshape(len(gap), -1) * _FINER / self.echoes.sensors.spacing[:, None]
        found = spline_at(self.pattern, cells).reshape(gap.shape)
        found = (found.real + 1j * sign * found.imag).swapaxes(0, 1)
        if has_bearing:
            weighted = self.steering(view).conj() * self.weights[:, :, None]
            found = found * (weighted[:, :, :, None] * self.steering(other)[:, :, None]).sum(-1)
        return found[:, :, None]
