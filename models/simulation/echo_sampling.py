"""What `RadarEcho.sample` draws, to rounding, but a few pulses at a time so that they stay in the processor's cache."""

import functools
import math
import pickle
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg.blas import dtrmm

from mrblat.models.signals.echoes import Echoes
from mrblat.models.signals.padding import zeros_with_room
from mrblat.models.support.programs.program import program
from mrblat.models.terms.likelihood import Amplitude, RadarEcho

_CHUNK_PROFILES = 384  # of (pulse, channel): enough for BLAS to reach its speed


class Target(NamedTuple):
    """The arguments of `RadarEcho`."""

    position: Any
    strength: Any
    echoes: Echoes


def sample_profiles(target: Target, key: Array, amplitude: Amplitude) -> np.ndarray:
    """(pulse, radar, knot, 2, channel), aligned so that JAX shares it."""
    shapes, roots = _kept_range_factors(pickle.dumps(jax.device_get(target)))
    steering, weight, noise_key = _channel_factors(target, key, amplitude)
    steering, weight = jax.device_get((steering, weight))
    (pulses, radars, channels), knots = weight.shape, shapes.shape[-1]
    profiles, step = zeros_with_room((pulses, radars, knots, 2, channels)), math.ceil(_CHUNK_PROFILES / channels)
    white = np.asarray(_white(noise_key, (*weight.shape, knots))).view(float)
    for radar, root in enumerate(roots):
        for first in range(0, pulses, step):
            chosen = np.arange(first, first + step).clip(max=pulses - 1)  # one size of chunk, so one program
            noise = _coloured(white[chosen, radar].reshape(-1, 2 * knots).T, root)
            chunk = np.asarray(_assembled(*(part[chosen, radar] for part in (shapes, steering, weight)), noise))
            profiles[first : first + step, radar] = chunk[: pulses - first]
    return profiles


@functools.lru_cache(maxsize=1)
def _kept_range_factors(pickled_target: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Kept by content, since each of a worker's tasks brings a new copy of its simulator."""
    shapes, roots = jax.device_get(_range_factors(pickle.loads(pickled_target)))
    # Real and imaginary parts interleaved. LAPACK's QR gives a real diagonal, so this is triangular too.
    return shapes, np.kron(roots.real, np.eye(2)) + np.kron(roots.imag, [[0, 1], [-1, 0]])


@program
def _range_factors(target: Target) -> tuple[Array, Array]:
    return RadarEcho(*target).range_factors()


@functools.partial(program, static_argnames="amplitude")
def _channel_factors(target: Target, key: Array, amplitude: Amplitude) -> tuple[Array, Array, Array]:
    return RadarEcho(*target, amplitude).channel_factors(key)


@functools.partial(program, static_argnames="shape")
def _white(key: Array, shape: tuple[int, ...]) -> Array:
    return jax.random.normal(key, shape, complex)


def _coloured(white: np.ndarray, root: np.ndarray) -> np.ndarray:
    """rootᵀ white."""
    return dtrmm(1, root.T, white.T, side=1, lower=1, trans_a=1).T


@program
def _assembled(shape: Array, steering: Array, weight: Array, noise: Float[Array, "knot*2 pulse*channel"]) -> Array:
    noise = noise.reshape(-1, 2, *weight.shape).transpose(2, 0, 1, 3)
    gain = weight * steering
    in_phase, quadrature = (jnp.stack([factor.real, factor.imag], axis=1)[:, None] for factor in (gain, 1j * gain))
    echo = shape.real[..., None, None] * in_phase + shape.imag[..., None, None] * quadrature
    return echo + jnp.sqrt(weight)[:, None, None] * noise
