"""The sufficient statistic of a recording, and the matched-filter output c = ⟨ŝ|Z⟩ read from it.

For whitened data and a unit-norm signal ŝ, the likelihood depends on Z through c alone, and

    c(r, sinθ) = Σ_m exp(−j2π d_m sinθ/λ) · P_m(r),

where P_m is channel m's range profile. P_m is band-limited, so it is kept as a quintic B-spline.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float

from mrblat.models.signals.geometry import range_and_sine
from mrblat.models.support.arguments import checked_choice

SPLINE_TAPS = 6
_KNOTS_BEFORE_ZERO = 2  # knot g lies at range (g − 2)·spacing, so that range 0 has all its taps
_WHITE_SD = 1e-5  # in noise sds. It adds 1e-10 to the variance, and rounding then moves a draw by as much

# Row p, column t: the coefficient of fraction^p in the weight of tap t.
_SPLINE = (
    np.array(
        [
            [1, 26, 66, 26, 1, 0],
            [-5, -50, 0, 50, 5, 0],
            [10, 20, -60, 20, 10, 0],
            [-10, 20, 0, -20, 10, 0],
            [5, -20, 30, -20, 5, 0],
            [-1, 5, -10, 10, -5, 1],
        ]
    )
    / 120
)


class Sensors(NamedTuple):
    """What does not change from pulse to pulse. Every field has the radar as its first axis."""

    position: Float[Array, "radar 2"]
    facing: Float[Array, "radar 2"]
    """The boresight as a unit vector."""
    elements: Float[Array, "radar channel"]
    """d_m/λ, from the array's centre."""
    spectrum: Float[Array, "radar sample"]
    """The share of the whitened echo's energy in each sample."""
    wavenumber: Float[Array, "radar sample"]
    """4π(f − f̄)/c in rad/m, where f̄ is the centre of that energy."""
    carrier_wavenumber: Float[Array, " radar"]
    """4π f̄/c in rad/m."""
    resolution: Float[Array, " radar"]
    """c/2B in m, for the flat spectrum that has the same spread."""
    max_range: Float[Array, " radar"]
    spacing: Float[Array, " radar"]
    """Between spline knots, in m."""


class Echoes(NamedTuple):
    """A recording reduced to what the likelihood needs, which is each channel's range profile.

    A range profile is the matched filter's output as a function of range. Summing the profiles over the channels, with
    the phases of one bearing, gives the output c for a target at one place. The likelihood depends on the data through
    c alone.

    `reduce_recording` makes it, in the recording's frame. It does not hold the truth.
    """

    time: Float[Array, " pulse"]
    """(pulse): the times in s."""
    sensors: Sensors
    """What does not change from pulse to pulse, with the radar as the first axis of each field.

    `position` (radar, 2) is in m, and `facing` (radar, 2) is the boresight as a unit vector. `resolution` (radar) is
    the size of a range cell, and `max_range` (radar) is the farthest range, both in m.
    """
    profiles: Float[Array, "pulse radar knot 2 channel"]
    """The profiles' spline coefficients, real and imaginary, scaled so that noise alone gives E|c|² = 1."""
    channel_share: Float[Array, "pulse radar channel"]
    """The share of a whole pulse's echo energy that each channel recorded. It is zero for a missing channel."""
    slope_mean: Float[Array, "pulse radar 2"]
    """The slope of the signal's phase in range and in sinθ, as an energy-weighted mean over the recorded samples."""
    slope_covariance: Float[Array, "pulse radar 2 2"]
    """That slope's covariance. 2·SNR times this is the Fisher information of (r, sinθ) for an unknown amplitude."""

    @property
    def present(self) -> Any:
        """(pulse, radar): whether anything was recorded."""
        return self.channel_share.sum(-1) > 0

    def select(self, pulses: Any) -> "Echoes":
        """Return the echoes of some pulses only.

        Args:
            pulses: a slice, an array of indices or a mask.
        """
        return Echoes(self.time[pulses], self.sensors, *(field[pulses] for field in self[2:]))

    def select_radar(self, radar: int) -> "Echoes":
        """Return the echoes of one radar only. The radar axis stays, with size 1.

        Args:
            radar: its index, from 0.
        """
        radar = checked_choice("radars", [radar], len(self.sensors.position))[0]
        kept = slice(radar, radar + 1)
        return Echoes(self.time, jax.tree.map(lambda field: field[kept], self.sensors), *(f[:, kept] for f in self[2:]))

    def moved(self, offset: Any) -> "Echoes":
        # The same scene in a frame where every position is larger by `offset`.
        return self._replace(sensors=self.sensors._replace(position=self.sensors.position + offset))


def spline_basis(wavenumber: Any, spacing: Any, knots: int) -> Any:
    """(sample, knot): maps a matched spectrum to the spline coefficients of its range profile.

    Dividing by the B-spline's own spectrum makes the band exact. What remains is its images.
    """
    xp = wavenumber.__array_namespace__()
    step = wavenumber[:, None] * spacing
    basis = phase_ramps(-_KNOTS_BEFORE_ZERO * step, step, knots)
    # The last taps are zero, so that the profile fades to nothing past the range gate.
    return basis / xp.sinc(step / (2 * np.pi)) ** SPLINE_TAPS * (xp.arange(knots) < knots - SPLINE_TAPS)


def noise_root(basis: Complex[Array, "sample knot"]) -> Complex[Array, "knot knot"]:
    """The upper triangular R with RᴴR = basisᴴ basis, which colours white noise as the basis does.

    The knots oversample the band, so the basis is singular and rounding would choose among many R. A trace of white
    noise on each knot and a positive diagonal leave one, and so a seed gives the same noise on every machine.
    """
    root = jnp.linalg.qr(jnp.concatenate([basis, _WHITE_SD * jnp.eye(basis.shape[1])]), mode="r")
    return jnp.sign(root.diagonal().real)[:, None] * root * basis.any(0)


def summed_in_order(spectra: Complex[Array, "pulse radar sample"], basis: Complex[Array, "radar sample knot"]) -> Array:
    """The profiles (pulse, radar, knot) of `spectra`. XLA's own product would round by the number of cores."""

    def add(total: Array, sample: tuple[Array, Array]) -> tuple[Array, None]:
        return total + sample[0][..., None] * sample[1], None

    samples = (jnp.moveaxis(spectra, 2, 0), jnp.moveaxis(basis, 1, 0))
    return jax.lax.scan(add, jnp.zeros((*spectra.shape[:2], basis.shape[2]), basis.dtype), samples)[0]


def phase_ramps(first: Any, step: Any, count: int) -> Any:
    """exp(j(first + step · n)) for n below `count`, from columns (row, 1). Two short tables spare most of the sines."""
    xp, short = step.__array_namespace__(), math.isqrt(count) + 1
    coarse, fine = xp.exp(1j * (first + step * short * xp.arange(short))), xp.exp(1j * step * xp.arange(short))
    return (coarse[:, :, None] * fine[:, None]).reshape(len(step), -1)[:, :count]


def knot_ranges(spacing: float, knots: int) -> np.ndarray:
    """In m."""
    return spacing * (np.arange(knots) - _KNOTS_BEFORE_ZERO)


def spline_weights(fraction: np.ndarray) -> np.ndarray:
    """(point, tap): the weights that interpolate at a `fraction` of the way from one knot to the next."""
    return np.vander(fraction, SPLINE_TAPS, increasing=True) @ _SPLINE


def spline_slopes(fraction: np.ndarray) -> np.ndarray:
    """The derivative of `spline_weights` in the fraction."""
    return np.vander(fraction, SPLINE_TAPS - 1, increasing=True) * np.arange(1, SPLINE_TAPS) @ _SPLINE[1:]


def spline_at(profiles: Any, cells: Any) -> Any:
    """The complex P_m (..., point, channel) of `profiles` (..., knot, 2, channel) at `cells` (..., point).

    In NumPy or JAX, as `cells` is.
    """
    xp, (*lead, knots, _, channels) = cells.__array_namespace__(), profiles.shape
    cells = xp.clip(cells, 0, knots - SPLINE_TAPS)
    first, rows = xp.floor(cells), xp.asarray(profiles).reshape(-1, 2 * channels)
    index, total = first.astype(int) + knots * np.arange(math.prod(lead)).reshape(*lead, 1), 0.0
    fraction = (cells - first)[..., None]
    weights = functools.reduce(lambda value, row: value * fraction + row, _SPLINE[::-1])
    for tap in range(SPLINE_TAPS):
        total = total + weights[..., tap, None] * rows[index + tap]
    return total[..., :channels] + 1j * total[..., channels:]  # type: ignore[index]


def cos_sin_of_turns(turns: Array) -> tuple[Array, Array]:
    """cos and sin of 2π·turns to 1e-14. A polynomial vectorises; XLA's float64 sine on a CPU does not."""
    half = jnp.pi * (turns - jnp.round(turns))
    cos = sin = jnp.zeros_like(half)
    for order in range(9, -1, -1):
        cos = cos * half**2 + (-1) ** order / math.factorial(2 * order)
        sin = sin * half**2 + (-1) ** order / math.factorial(2 * order + 1)
    sin = sin * half
    return cos**2 - sin**2, 2 * sin * cos


def _interpolate(profile: Array, cells: Array) -> tuple[Array, Array]:
    """P_m and dP_m/d(cells), each (2, channel), at a range of `cells` knot spacings."""
    cells = jnp.clip(cells, 0, profile.shape[0] - SPLINE_TAPS)
    first = jnp.floor(cells)
    taps = jax.lax.dynamic_slice_in_dim(profile, first.astype(jnp.int32), SPLINE_TAPS)
    weight = slope = jnp.zeros(SPLINE_TAPS)
    for row in _SPLINE[::-1]:
        weight, slope = weight * (cells - first) + row, slope * (cells - first) + weight
    value, derivative = (sum(factor[t] * taps[t] for t in range(SPLINE_TAPS)) for factor in (weight, slope))
    return value, derivative  # type: ignore[return-value]


@jax.custom_jvp
def _sums(terms: tuple[Array, ...]) -> tuple[Array, ...]:
    """One reduction with six outputs is one pass over the taps. Six reductions would be six."""
    return jax.lax.reduce(terms, (0.0,) * len(terms), lambda a, b: tuple(map(jnp.add, a, b)), (0,))


@_sums.defjvp
def _sums_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    # JAX's own rule for such a reduction unrolls it, which doubles the time to compile a Newton step.
    return _sums(*primals), tuple(term.sum(0) for term in tangents[0])


@jax.jit  # traced once for all programs
def _power_and_gradient(profile: Array, elements: Array, cells: Array, sine: Array) -> tuple[Array, Array, Array]:
    cos, sin = cos_sin_of_turns(elements * sine)
    value, slope = _interpolate(profile, cells)
    real, imaginary = value[0] * cos + value[1] * sin, value[1] * cos - value[0] * sin
    terms = (
        real,
        imaginary,
        slope[0] * cos + slope[1] * sin,
        slope[1] * cos - slope[0] * sin,
        imaginary * elements,
        -real * elements,
    )
    c_real, c_imaginary, range_real, range_imaginary, sine_real, sine_imaginary = _sums(terms)
    return (
        c_real**2 + c_imaginary**2,
        2 * (c_real * range_real + c_imaginary * range_imaginary),
        4 * jnp.pi * (c_real * sine_real + c_imaginary * sine_imaginary),
    )


@jax.custom_jvp
def _power(profile: Array, elements: Array, cells: Array, sine: Array) -> Array:
    return _power_and_gradient(profile, elements, cells, sine)[0]


@functools.partial(_power.defjvp, symbolic_zeros=True)
def _power_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    is_zero = [isinstance(tangent, SymbolicZero) for tangent in tangents]
    tangents = tuple(jnp.zeros_like(p) if zero else t for p, t, zero in zip(primals, tangents, is_zero, strict=True))
    if not all(is_zero[:2]):  # a model with a latent in the data or the array
        return jax.jvp(lambda *args: _power_and_gradient(*args)[0], primals, tangents)
    # Two partial derivatives from the same pass cost half of what reverse mode spends.
    power, by_cells, by_sine = _power_and_gradient(*primals)
    return power, by_cells * tangents[2] + by_sine * tangents[3]


def beam_power(profile: Array, sensor: Sensors, distance: Array, sine: Array) -> Array:
    """|c|² for one pulse of one radar, at a range and sinθ."""
    return _power(profile, sensor.elements, distance / sensor.spacing, sine)


def phased_beam_power(profile: Array, sensor: Sensors, distance: Array, sine: Array, phase: Array) -> Array:
    """`beam_power` for channels that each add a `phase`, in turns."""
    cos, sin = cos_sin_of_turns(sensor.elements * sine + phase)
    real, imaginary = _interpolate(profile, distance / sensor.spacing)[0]
    return jnp.sum(real * cos + imaginary * sin) ** 2 + jnp.sum(imaginary * cos - real * sin) ** 2


def pulse_power(
    profiles: Float[Array, "radar knot 2 channel"], sensors: Sensors, position: Float[Array, " 2"]
) -> Float[Array, " radar"]:
    """|c|² of every radar in one pulse, for a target at `position`."""
    return jax.vmap(beam_power)(profiles, sensors, *range_and_sine(position, sensors.position, sensors.facing))


def track_power(
    profiles: Float[Array, "pulse radar knot 2 channel"], sensors: Sensors, track: Float[Array, "pulse 2"]
) -> Float[Array, "pulse radar"]:
    """|c|² along a track."""
    return jax.vmap(pulse_power, (0, None, 0))(profiles, sensors, track)
