"""MRBLaT's settings, in three groups: the paper's own, our readings of the paper, and our safeguards."""

from typing import Literal

import pydantic

from mrblat.inference.core.settings import DrawSettings, Settings


class PaperSettings(Settings):
    """The two free parameters of Algorithm 1."""

    sweeps: int = pydantic.Field(default=30, ge=1)
    """N_ite, for each new pulse."""
    initial_precision: float = pydantic.Field(default=1.0, gt=0)
    """Λ_a^(init) in (m/s²)⁻², used until there are two steps."""


class Readings(Settings):
    """Where the paper can be read in more than one way, or has a misprint."""

    message_covariance: Literal["range-bearing", "boresight", "full"] = "range-bearing"
    """The axes in which a data message is diagonal: range and cross-range, the radar's (u, v), or none."""
    correlation_factor: Literal["two", "one"] = "two"
    """Of the correlation term: 2 as in (16), or 1 as in (18)."""
    phase_reference: Literal["centre", "edge", "carrier"] = "centre"
    """Where the Jacobian has zero phase: the middle of array and band, their ends, or zero frequency."""
    amplitude_at: Literal["prediction", "previous"] = "prediction"
    """Where (17) estimates the amplitude: at Tφ̄, or at the previous mean as printed."""
    forward_precision: Literal["corrected", "printed"] = "corrected"
    """G⁻ᵀΛG⁻¹ as in (19), or (20)'s G⁻ᵀΛG."""
    residual: Literal["component", "norm"] = "component"
    """V of (26) from each component's own residual, or from the norm of all four."""
    gamma_update: Literal["text", "algorithm"] = "text"
    """(N + ζ)/(χ + ΣV), or Algorithm 1's (N + 1)/ΣV."""
    frame_change: Literal["corrected", "printed"] = "corrected"
    """R·local + p, or (30) as printed."""


class Safeguards(Settings):
    """Our additions. On a regular recording with a steady echo, none of them acts by default."""

    reacquire: bool = True
    """Search from the pulse's strongest peak when that is far stronger than the echo at the prediction."""
    solve_means: Literal["if-irregular", "always", "never"] = "if-irregular"
    """When to solve for the means directly before each pulse's sweeps.

    Irregular means from the first uneven step or missing message on. Sweeps alone then lose the target.
    """
    sweep_order: Literal["forward", "alternating"] = "forward"
    """Oldest pulse first, as in Algorithm 1, or forward and backward in turn."""
    lag: int | None = pydantic.Field(default=None, ge=4, le=100_000)
    """How many later pulses revise a state. None is Algorithm 1's full history, whose cost grows as N²."""
    calibrated: bool = False
    """Replace the mean field's sweeps by a Kalman smoother on the same messages."""


class TrackerSettings(Safeguards, Readings, PaperSettings):
    """All that one pulse's step depends on, in a batch fit and in a live node alike."""


class Finishing(Settings):
    """Our addition after the last pulse, which a live node never reaches."""

    repair: bool = True
    """Where the mean field collapses, give an exact smoother's mean and covariance. It warns either way."""


class MessageSettings(TrackerSettings, DrawSettings):
    first_pulse: Literal["used", "ignored"] = "used"
    """A reading: whether Z_0 counts. The product in (5) starts at n = 1."""
    initialisation: Literal["search", "peak", "kalman"] = "search"
    """A safeguard, without a given start: a search over all radars, or each radar's own peak or own Kalman input."""


class MrblatSettings(MessageSettings, Finishing):
    pass


LITERAL = MrblatSettings(
    message_covariance="boresight",
    correlation_factor="one",
    amplitude_at="previous",
    gamma_update="algorithm",
    initialisation="kalman",
    reacquire=False,
    repair=False,
)
