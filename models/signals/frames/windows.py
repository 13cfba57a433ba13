"""The matched filter near a rough path, which is all that the likelihood needs of the chirps.

Within two cells of the path in range and in its rate, each channel's output is a polynomial to 1e-5 or less. So a pulse
keeps 256 numbers a channel, however many chirps and samples it has. The target's motion within the pulse is in them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from mrblat.models.signals.frames.rig import Rig, View

ZOOM = 5.5  # from a window to its inner part
_FADE = 4.0  # beyond the edge, the output fades to that of noise within this share of the half width


class Windows(NamedTuple):
    """Each polynomial is in the offset from `centre` over `half_width`, with its lowest power first."""

    time: Float[Array, " pulse"]
    rig: Rig
    max_range: Float[Array, " radar"]
    lead: Float[Array, " radar"]
    centre: Float[Array, "pulse radar 2"]
    """The apparent range and the rate."""
    half_width: Float[Array, "radar 2"]
    output: Float[Array, "pulse radar range rate part"]
    """The real parts of the channels, and then the imaginary ones. Noise gives their sum the variance `energy`."""
    inner: Float[Array, "pulse radar range rate part"]
    """The same within 0.36 cells, in fewer terms."""
    energy: Float[Array, "pulse radar rate"]
    """The share of an echo's energy that was recorded, and not taken out with the static clutter."""
    channel_share: Float[Array, "pulse radar channel"]
    """How that is shared out."""

    def offsets(self, view: View) -> tuple[Array, Array]:
        """They run from −1 to 1 across a window."""
        apparent = view.distance + self.lead * view.rate
        return (
            (apparent - self.centre[..., 0]) / self.half_width[:, 0],
            (view.rate - self.centre[..., 1]) / self.half_width[:, 1],
        )

    def at(self, view: View) -> tuple[Complex[Array, "pulse radar channel"], Array, Array]:
        """Each channel's output and the echo's energy, and a weight that falls from 1 outside the window."""
        offsets = self.offsets(view)
        x, y = (jnp.clip(offset, -1, 1) for offset in offsets)
        real, imaginary = jnp.split(_surface(self.output, self.inner, x, y), 2, axis=-1)
        inside = jnp.exp(-(_FADE**2) * ((offsets[0] - x) ** 2 + (offsets[1] - y) ** 2))
        return jax.lax.complex(real, imaginary), jnp.maximum(_horner(self.energy, y)[0], 0), inside


def _horner(terms: Array, x: Array) -> tuple[Array, Array]:
    """The value and the slope of polynomials whose terms lie along the axis after those of `x`."""
    rows = jnp.unstack(terms, axis=x.ndim)
    x, value, slope = x.reshape(x.shape + (1,) * (terms.ndim - x.ndim - 1)), rows[-1], jnp.zeros_like(rows[-1])
    for row in rows[-2::-1]:
        value, slope = value * x + row, slope * x + value
    return value, slope


def _with_slopes(terms: Array, x: Array, y: Array, zoom: float) -> tuple[Array, Array, Array]:
    along, slope = _horner(terms, zoom * x)
    (value, by_y), by_x = _horner(along, zoom * y), _horner(slope, zoom * y)[0]
    return value, zoom * by_x, zoom * by_y


def _nearest_surface(terms: Array, inner: Array, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Nearly every draw lies in the middle of all its windows, where a quarter of the terms give the same."""
    is_inner = (jnp.maximum(abs(x), abs(y)) <= 1 / ZOOM).all()
    return jax.lax.cond(is_inner, lambda: _with_slopes(inner, x, y, ZOOM), lambda: _with_slopes(terms, x, y, 1.0))


@jax.custom_jvp
def _surface(terms: Array, inner: Array, x: Array, y: Array) -> Array:
    return _nearest_surface(terms, inner, x, y)[0]


def _surface_tangent(values: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """One pass over the terms, where autodiff would store and read every partial sum."""
    value, by_x, by_y = _nearest_surface(*values)
    return value, by_x * tangents[2][..., None] + by_y * tangents[3][..., None]


_surface.defjvp(_surface_tangent)
