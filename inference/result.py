"""The one type that every method returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mrblat.inference.guides import moved_guide
from mrblat.models.support.errors import InputError, code_of


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A posterior over the track. Components are x, y, vx, vy, in m and m/s."""

    mean: np.ndarray
    """(pulse, 4)."""
    covariance: np.ndarray
    """(pulse, 4, 4)."""
    draws: dict[str, np.ndarray]
    """`state` (chain, draw, pulse, 4), `precision` (chain, draw, 4), and `strength` (chain, draw, radar)
    where the method infers it. Any other latent site of the model is here under its own name."""
    exact_moments: bool = True
    """False where `mean` and `covariance` are those of the draws, and so carry Monte Carlo error."""
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    """(chain, draw) each, under ArviZ's names."""
    diagnostics: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    """Why the result is doubtful. Empty if every check passed."""
    guide: Callable[..., Any] | None = None
    """The fitted NumPyro guide, with the arguments of `radar_model`, where the method has one. Not saved."""
    # `fit` fills in the rest.
    log_likelihood: np.ndarray | None = None
    """(chain, draw, pulse), summed over radars."""
    observed_echo: np.ndarray | None = None
    """(pulse, radar): |c| at the posterior mean position, in noise sds. NaN where the pulse is missing."""
    predicted_echo: np.ndarray | None = None
    """(draw, pulse, radar): the same for data replicated from the posterior."""
    method: str = ""
    time: np.ndarray = field(default_factory=lambda: np.empty(0))
    seed: int = 0
    settings: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    seconds: float = 0.0
    """Wall time of the method, with any compilation."""
    model: str = "radar_model"
    """The name of the model that the method worked on."""
    fingerprint: dict[str, Any] = field(default_factory=dict)
    """Of an exact sampler's data and model, by which `compare` knows that it is the reference for a problem."""
    log_weights: np.ndarray | None = None
    """(chain, draw): log p − log q at a guide's `draws`, wherever it has `log_likelihood`."""

    def __repr__(self) -> str:
        return f"Result({self.method!r}, {len(self.mean)} pulses, warnings={self.warnings})"

    @classmethod
    def from_draws(cls, draws: dict[str, Any], **fields: Any) -> "Result":
        """For a method that has draws alone."""
        draws = {name: np.asarray(values) for name, values in draws.items()}
        if "state" not in draws or draws["state"].ndim != 4:
            raise InputError("The draws need `state`, with the axes (chain, draw, pulse, 4).")
        pooled = draws["state"].reshape(-1, *draws["state"].shape[2:])
        mean = pooled.mean(0)
        centred = (pooled - mean).transpose(1, 2, 0)
        covariance = centred @ centred.transpose(0, 2, 1) / (len(pooled) - 1)
        return cls(mean=mean, covariance=covariance, draws=draws, exact_moments=False, **fields)

    @property
    def sd(self) -> np.ndarray:
        """(pulse, 4)."""
        return np.sqrt(np.einsum("nii->ni", self.covariance))

    @property
    def doubtful(self) -> bool:
        return bool(self.warnings)

    @property
    def warning_codes(self) -> tuple[str, ...]:
        """The kind of each of `warnings`."""
        return tuple(map(code_of, self.warnings))

    @property
    def is_reference(self) -> bool:
        """Whether this is an exact sampler's result that passed all its checks, even if the model misfits the data."""
        misfit = self.diagnostics.get("misfit", ())
        return bool(self.diagnostics.get("exact_sampler")) and all(doubt in misfit for doubt in self.warnings)

    def moved(self, offset: np.ndarray) -> "Result":
        """The same result in a frame where every position is larger by `offset`."""
        shift = np.r_[offset, 0, 0]
        draws = {**self.draws, "state": self.draws["state"] + shift}
        guide = None if self.guide is None else moved_guide(self.guide, shift)
        return replace(self, mean=self.mean + shift, draws=draws, guide=guide)
