"""Any part of what `jax.random.normal` draws, without the rest and in a fraction of its time.

On a CPU, JAX passes over the whole array for each round of its generator. Here all rounds are one pass.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt64

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def has_usual_generator() -> bool:
    """Whether JAX is set to the generator that `complex_normal_parts` follows."""
    settings = jax.config.values
    return settings["jax_default_prng_impl"] == "threefry2x32" and settings.get("jax_threefry_partitionable", True)


def complex_normal_parts(key: Array, places: UInt64[Array, "row column"]) -> Float[Array, "row 2 column"]:
    """Real and imaginary parts of `jax.random.normal(key, shape, complex).ravel()[places]`, to rounding."""
    words = jax.random.key_data(jax.random.split(key)).T[..., None]
    return jax.lax.erf_inv(_uniform(words, places[:, None]))


def _uniform(key: Array, places: Array) -> Array:
    """Between −1 and 1, from the first 52 of the 64 bits."""
    high, low = (word.astype(jnp.uint64) for word in _threefry(key, places))
    from_one_to_two = jax.lax.bitcast_convert_type(high << 20 | low >> 12 | np.float64(1).view(np.uint64), float)
    return 2 * (from_one_to_two - 1) + np.nextafter(-1, 0)


def _threefry(key: Array, counter: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011)."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    first, second = (counter >> 32).astype(jnp.uint32) + keys[0], counter.astype(jnp.uint32) + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            first += second
            second = first ^ (second << bits | second >> 32 - bits)
        first, second = first + keys[group % 3], second + keys[(group + 1) % 3] + group
    return first, second
