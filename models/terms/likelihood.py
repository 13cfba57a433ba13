"""p(Z | φ): the complex Gaussian likelihood of (9), with the echo's complex amplitude integrated out."""

from typing import Any, ClassVar, Literal, Protocol, get_args, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import i0e, i1e
from jaxtyping import Array, Complex, Float
from numpyro.distributions import constraints
from scipy import special

from mrblat.models.signals.echoes import (
    Echoes,
    Sensors,
    beam_power,
    noise_root,
    phased_beam_power,
    spline_basis,
    summed_in_order,
)
from mrblat.models.signals.geometry import range_and_sine
from mrblat.models.support.errors import InputError
from mrblat.models.terms.sensor import Installation, Sighting, sighting

Amplitude = Literal["constant", "fluctuating"]


def check_amplitude(amplitude: str) -> None:
    if amplitude not in get_args(Amplitude):
        raise InputError(f"There is no amplitude model {amplitude!r}. Choose constant or fluctuating.")


def log_likelihood_ratio(power: Array | np.ndarray, snr: Array | np.ndarray, amplitude: Amplitude) -> Array:
    """log p(Z | target) − log p(Z | noise alone), from |c|² and the SNR a² summed over channels.

    `constant`: magnitude a and uniform phase, log I0(2a|c|) − a².
    `fluctuating`: complex normal with power a², |c|²·a²/(1 + a²) − log(1 + a²).
    """
    check_amplitude(amplitude)
    xp: Any = np if isinstance(power, np.ndarray) and isinstance(snr, np.ndarray) else jnp
    if amplitude == "fluctuating":
        return power * snr / (1 + snr) - xp.log1p(snr)
    argument = 2 * xp.sqrt(snr * power + 1e-30)  # a finite gradient where a pulse is missing
    return (np.log(special.i0e(argument)) + argument if xp is np else _log_i0(argument)) - snr


@jax.custom_jvp
def _log_i0(argument: Array) -> Array:
    return jnp.log(i0e(argument)) + argument


# As one quotient, XLA evaluates the Bessel series once. It repeats those of JAX's own rule in every use of the slope.
_log_i0.defjvps(lambda tangent, _, argument: tangent * (i1e(argument) / i0e(argument)))


def snr_at(distance: Any, strength: Any, channel_share: Any) -> Any:
    """a² = κ²/r⁴ (..., pulse, radar) over the samples that were recorded."""
    return strength[..., None, :] ** 2 / distance**4 * channel_share.sum(-1)


def echo_snr(position: Array, strength: Array | np.ndarray, sensors: Sensors, channel_share: Array) -> Array:
    return snr_at(range_and_sine(position[..., None, :], sensors.position, sensors.facing)[0], strength, channel_share)


def draw_gain(key: Array, snr: Array, amplitude: Amplitude) -> Array:
    """The complex amplitude that `log_likelihood_ratio` integrates out."""
    gain = jax.random.normal(key, snr.shape, complex)
    return jnp.sqrt(snr) * (gain / jnp.abs(gain) if amplitude == "constant" else gain)


@runtime_checkable
class Echo(Protocol):
    """The protocol for what the samples look like, given where the radars see the target.

    Give an object with this method to `build_model` as `echo`. Its class need not inherit from this one. The method is
    compiled, so use `jax.numpy` on its arguments. The paper's echo returns
    `RadarEcho(sighting, strength, echoes, amplitude)`.
    """

    def distribution(self, sighting: Sighting, strength: Array, echoes: Echoes, amplitude: Amplitude) -> Any:
        """Return the NumPyro distribution of `echoes.profiles`, with the batch axes (pulse, radar).

        It may sample latents, with `numpyro.sample`.

        Args:
            sighting: where the sensor sees the target.
            strength: κ (radar) in m². A point's signal-to-noise ratio over all channels is κ²/distance⁴.
            echoes: the data.
            amplitude: what the fit was given, `constant` or `fluctuating`.
        """
        ...


class PointEcho:
    """The paper's."""

    def distribution(self, sighting: Sighting, strength: Array, echoes: Echoes, amplitude: Amplitude) -> Any:
        return RadarEcho(sighting, strength, echoes, amplitude)


class RadarEcho(dist.Distribution):
    """The paper's likelihood of a point target, as a NumPyro distribution. Observe it at `echoes.profiles`.

    The batch axes are (pulse, radar), and an event is one radar's range profiles in one pulse. The echo's complex
    amplitude is integrated out. The density is relative to that of noise alone, so a missing pulse has log-probability
    0.

    For another law of the amplitude, subclass it and write `log_prob(value)` from `self.power(value)` and `self.snr`.
    For predictive checks, such a subclass also needs its own `sample`.

    Args:
        position: (pulse, 2), the target's position in m, in the frame of `echoes`. A `Sighting` may stand for
            `position`, `velocity` and `installation` together.
        strength: κ (radar) in m². The signal-to-noise ratio (SNR) over all channels is κ²/distance⁴.
        echoes: the radars, and which of their channels were recorded.
        amplitude: `constant` for a fixed magnitude with a uniform phase, or `fluctuating` for a complex normal.
        velocity: (pulse, 2) in m/s. Only a clock's offset needs it.
        installation: the radars' errors, if they have any.
    """

    arg_constraints: ClassVar = {"strength": constraints.positive}
    support = constraints.independent(constraints.real, 3)
    pytree_data_fields = ("position", "strength", "sensors", "channel_share", "velocity", "installation")
    pytree_aux_fields = ("amplitude",)

    def __init__(
        self,
        position: Float[Array, "pulse 2"] | Sighting,
        strength: Float[Array, " radar"],
        echoes: Echoes,
        amplitude: Amplitude = "constant",
        *,
        velocity: Float[Array, "pulse 2"] | None = None,
        installation: Installation | None = None,
    ) -> None:
        check_amplitude(amplitude)
        self.position, self.strength, self.amplitude = position, strength, amplitude
        self.velocity, self.installation = velocity, Installation() if installation is None else installation
        self.sensors, self.channel_share = jax.tree.map(jnp.asarray, (echoes.sensors, echoes.channel_share))
        super().__init__(echoes.channel_share.shape[:2], echoes.profiles.shape[-3:])

    @property
    def sighting(self) -> Sighting:
        """Where each radar sees the target."""
        if isinstance(self.position, Sighting):
            return self.position
        return sighting(self.position, self.velocity, self.sensors, self.installation)

    @property
    def snr(self) -> Float[Array, "... pulse radar"]:
        """(pulse, radar): the echo's SNR over the samples that were recorded, as a ratio and not in dB."""
        return snr_at(self.sighting.distance, self.strength, self.channel_share)

    def power(self, profiles: Array) -> Float[Array, "... pulse radar"]:
        """Return the matched filter's power |c|² where each radar sees the target.

        Args:
            profiles: the data, shaped as `echoes.profiles`.

        Returns:
            An array (pulse, radar). For noise alone, its mean is 1.
        """
        phase = self.sighting.channel_phase
        at_radars = jax.vmap(beam_power if phase is None else phased_beam_power)
        phases = () if phase is None else (phase / 360,)
        at_pulses = jax.vmap(lambda profile, distance, sine: at_radars(profile, self.sensors, distance, sine, *phases))
        return jnp.vectorize(at_pulses, signature="(p,r,k,c,m),(p,r),(p,r)->(p,r)")(profiles, *self.sighting[1:3])

    def log_prob(self, value: Array) -> Array:
        """Return the log-likelihood ratio (pulse, radar) of this target against noise alone.

        Args:
            value: the data, shaped as `echoes.profiles`.
        """
        return log_likelihood_ratio(self.power(value), self.snr, self.amplitude)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw range profiles.

        The draw is exact for missing pulses and channels. A partly recorded channel is drawn as a weaker whole one.

        Args:
            key: a JAX random key.
            sample_shape: the leading axes of the draws.
        """
        keys = jax.random.split(key, sample_shape) if sample_shape else key
        draw: Any = self._draw
        for _ in sample_shape:
            draw = jax.vmap(draw)
        return draw(keys)

    def _draw(self, key: Array) -> Array:
        shape, root = self.range_factors()
        steering, weight, noise_key = self.channel_factors(key)
        white = jax.random.normal(noise_key, (*weight.shape, root.shape[1]), complex)
        echo, noise = shape[..., None] * steering[:, :, None], jnp.einsum("prmd,rdk->prkm", white, root)
        profile = weight[:, :, None] * echo + jnp.sqrt(weight[:, :, None]) * noise
        return jnp.stack([profile.real, profile.imag], axis=-2)

    def range_factors(self) -> tuple[Complex[Array, "pulse radar knot"], Complex[Array, "radar knot knot"]]:
        # What all draws share: a unit echo's profile, and the upper triangular root of the noise's covariance.
        sensors = self.sensors
        basis = jax.vmap(spline_basis, (0, 0, None))(sensors.wavenumber, sensors.spacing, self.event_shape[0])
        delayed = sensors.spectrum * jnp.exp(-1j * sensors.wavenumber * self.sighting.measured_range[..., None])
        root = jax.vmap(noise_root)(jnp.sqrt(sensors.spectrum)[..., None] * basis)
        return summed_in_order(delayed, basis), root

    def channel_factors(self, key: Array) -> tuple[Array, Array, Array]:
        # One draw's complex amplitude and share of the energy, each (pulse, radar, channel), and its noise's key.
        amplitude_key, noise_key = jax.random.split(key)
        gain = draw_gain(amplitude_key, self.snr, self.amplitude)
        steering = gain[..., None] * jnp.exp(2j * jnp.pi * self.sensors.elements * self.sighting.sine[..., None])
        if self.sighting.channel_phase is not None:
            steering *= jnp.exp(1j * jnp.deg2rad(self.sighting.channel_phase))
        return steering, self.channel_share / jnp.maximum(self.channel_share.sum(-1, keepdims=True), 1e-300), noise_key
