"""What we add around Algorithm 1, for irregular recordings and for nodes that must agree. None of it is the paper's."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrblat.inference.conditionals.state_algebra import Matrix, following
from mrblat.inference.conditionals.track import Sites
from mrblat.inference.core.gaussian import small_matrices as sm
from mrblat.inference.message_passing.settings import Safeguards
from mrblat.inference.message_passing.window import Window

UNEVEN_RATIO = 1.2  # longest over shortest step; clock jitter stays below it


def solves_means(shortest: Any, longest: Any, complete: Any, settings: Safeguards) -> Any:
    """From the extreme time steps so far, and whether every message so far held data."""
    is_irregular = (longest > UNEVEN_RATIO * shortest) | np.logical_not(complete)
    return (settings.solve_means == "always") | ((settings.solve_means == "if-irregular") & is_irregular)


def with_solved_means(window: Window, process_precision: Array, solve: Array | None) -> Window:
    """If `solve`, with the sweeps' fixed point at this Λ_a for its means. None is False, and spares the compilation."""

    def solved() -> Float[Array, "row slot"]:
        mean = window.smoothed(process_precision).mean().T
        has_velocity = jnp.sum(sm.diagonal(window.information)[: window.dimensions].sum(0) > 0) > 1
        return jnp.where(has_velocity & jnp.isfinite(mean).all(), mean, window.mean)

    return window if solve is None else window._replace(mean=jax.lax.cond(solve, solved, lambda: window.mean))


def ridge(window: Window) -> Matrix:
    """A vanishing precision for empty slots, and for a first pulse, which alone says nothing of velocity."""
    alone = ~window.linked & ~following(window.linked)
    tiny = alone * (1e-12 * sm.diagonal(window.information).sum(0) + 1e-30) + ~window.filled
    return Matrix(pp=tiny, vv=tiny)


def first_state(position: Float[Array, " axis"], sites: Sites) -> Float[Array, " component"]:
    """Where the first messages peak, and otherwise at rest, whichever node guessed the `position`."""
    seen = len(sites.shift)
    guess, tie = (
        jnp.pad(position, (0, seen - len(position))),
        (1e-9 * jnp.trace(sites.precision) + 1e-30) * jnp.eye(seen),
    )
    for _ in range(2):
        guess += sm.apply(sm.invert(sites.precision + tie), sites.shift - sm.apply(sites.precision, guess))
    return jnp.pad(guess, (0, 2 * len(position) - seen))


def trust(snr: Any) -> Any:
    """The share of a message's precision that is not owed to noise.

    |α̂|² = ρ + 1 includes the noise, and an echo of unknown amplitude informs as one of SNR ρ²/(ρ + 1) would.
    """
    return (1 - 1 / snr.clip(1)) ** 2


def discounted(messages: Sites, snr: Float[Array, " radar"], settings: Safeguards) -> Sites:
    """The radars' messages, which the calibrated option scales down."""
    if not settings.calibrated:
        return messages
    return Sites(messages.precision * trust(snr)[:, None, None], messages.shift * trust(snr)[:, None])
