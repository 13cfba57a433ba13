"""What `diagnose` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mrblat.models.chain import StateNames
from mrblat.models.support.display import Table, as_html
from mrblat.models.support.plain_values import plain

_WORDS = {
    "narrow": "it is too narrow",
    "wide": "it is too wide",
    "shifted": "its mean is off",
    "uneven": "its width is right on average only",
    "correlation": "its correlations over time are wrong",
    "further": "its other components are off",
    "latents": "its other latents are off",
    "not-finite": "it is degenerate or not finite",
}
_MOST_LATENT_ROWS = 8
_ARRAYS = ("sd_ratio", "mean_error", "correlation_time")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnosis:
    """How far a fit is from the posterior, as estimated with no reference and no truth.

    `diagnose` returns it, and it prints as a verdict and a table. The table and the faults pool the steps, by the
    geometric mean of the sd ratios and the RMS of the errors. So look at `sd_ratio` for a short stretch that is off.
    """

    sd_ratio: np.ndarray
    """(step, component): the fit's sd over the posterior's. Under 1 is overconfident."""
    mean_error: np.ndarray
    """(step, component): the fit's mean less the posterior's, in the posterior's sds."""
    coverage: float
    """The posterior's mass in the fit's 95% regions, as a mean over steps. For a track those are of the position."""
    faults: tuple[str, ...]
    """What is wrong with the fit, by the limits that `Suite` lists.

    The words are `narrow`, `wide`, `shifted`, `uneven`, `correlation`, `further`, `latents` and `not-finite`. For a
    track, any component after the position counts as `further`. Correlations and the other latents are judged from the
    fit's draws, with wider limits if it has under 1000. A latent that the fit lacks is no fault.
    """
    doubts: tuple[str, ...]
    """Why the diagnosis itself may be wrong."""
    correlation_time: np.ndarray
    """(component): the steps over which the posterior's correlation falls to 1/e, or infinity if it never does.

    The printed table calls it memory.
    """
    latents: dict[str, tuple[float, float]]
    """The sd ratio and the mean's error of each entry of the other latents, by label.

    A positive latent counts as its logarithm. The printed table shows the eight whose sds are farthest off.
    """
    method: str
    """The name of the method that made the fit."""
    time: np.ndarray
    """(step): the time of each step."""
    names: StateNames
    """The state's labels, as in `Result.names`."""

    @property
    def trusted(self) -> bool:
        """Whether the diagnosis has no `doubts`."""
        return not self.doubts

    @property
    def accurate(self) -> bool:
        """Whether the diagnosis is trusted and found no fault."""
        return self.trusted and not self.faults

    @property
    def verdict(self) -> str:
        """`accurate`, `inaccurate` or `untrusted`."""
        return "accurate" if self.accurate else "inaccurate" if self.trusted else "untrusted"

    def __repr__(self) -> str:
        return f"Diagnosis({self.method!r}, {self.verdict}, coverage={self.coverage:.2f})"

    def __str__(self) -> str:
        return "\n".join([self.finding, "", str(self._table()), *[""] * bool(self.doubts), *self.doubts])

    def _repr_html_(self) -> str:
        table = self._table()
        return as_html(self.finding, table.rows, self.doubts, table.header)

    @property
    def finding(self) -> str:
        """The verdict in words."""
        faults = " and ".join(filter(None, ", ".join(_WORDS[fault] for fault in self.faults).rsplit(", ", 1)))
        opening = {
            "accurate": "The fit is accurate.",
            "inaccurate": f"The fit is inaccurate: {faults}.",
            "untrusted": f"The diagnosis cannot be trusted. By what it found, {faults or 'the fit has no fault'}.",
        }[self.verdict]
        return f"{opening} Its 95% regions should cover {self.coverage:.0%}."

    def _table(self) -> Table:
        """The sd ratio is a geometric mean over steps and the error an RMS, as the faults are judged."""
        with np.errstate(all="ignore"):
            columns = (
                np.exp(np.log(self.sd_ratio).mean(0)),
                *np.quantile(self.sd_ratio, [0.05, 0.95], axis=0),
                np.sqrt(np.mean(self.mean_error**2, axis=0)),
                self.correlation_time,
            )
            worst = sorted(self.latents, key=lambda label: -abs(np.log(self.latents[label][0])))[:_MOST_LATENT_ROWS]
        rows = [
            [name, f"{ratio:.2f}", f"{low:.2f} to {high:.2f}", f"{error:.2f}", f"{lag:.1f}".replace("inf", "longer")]
            for name, ratio, low, high, error, lag in zip(self.names.components, *columns, strict=True)
        ]
        rows += [
            [label, f"{ratio:.2f}", "-", f"{abs(error):.2f}", "-"]
            for label, (ratio, error) in self.latents.items()
            if label in worst
        ]
        steps = f"{self.names.step}s"
        return Table(["", "sd ratio", f"in 90% of {steps}", "mean error (sd)", f"memory ({steps})"], rows)

    def to_latex(self) -> str:
        """Return the printed table as LaTeX, which needs the package booktabs."""
        return self._table().latex()

    def to_dataframe(self) -> pd.DataFrame:
        """Return a row for each step, with `time`, and `sd_ratio_NAME` and `mean_error_NAME` for each component."""
        columns = {
            f"{kind}_{name}": getattr(self, kind)[:, index]
            for kind in ("sd_ratio", "mean_error")
            for index, name in enumerate(self.names.components)
        }
        return pd.DataFrame({"time": self.time} | columns).rename_axis(self.names.step)


def stored(diagnosis: Diagnosis) -> dict[str, Any]:
    """As plain values, less what its result holds."""
    kept = (*_ARRAYS, "coverage", "latents", "faults", "doubts", "verdict")
    return plain({name: getattr(diagnosis, name) for name in kept})


def restored(values: Mapping[str, Any], method: str, time: np.ndarray, names: StateNames) -> Diagnosis:
    ratio, error, lag = (np.array(values[name], float) for name in _ARRAYS)
    return Diagnosis(
        sd_ratio=ratio,
        mean_error=error,
        coverage=values["coverage"],
        faults=tuple(values["faults"]),
        doubts=tuple(values["doubts"]),
        correlation_time=np.nan_to_num(lag, nan=np.inf),
        latents={label: tuple(np.array(pair, float).tolist()) for label, pair in values["latents"].items()},
        method=method,
        time=time,
        names=names.resized(len(lag)),
    )
