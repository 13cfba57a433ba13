"""`bench`: speed as ratios that are measured side by side, in one run."""

import platform
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import jax

from mrblat.comparisons.benchmarks import frame_benchmarks, scale_benchmarks, speed_benchmarks
from mrblat.comparisons.benchmarks.timing import Finding, nothing_cached, peak_memory
from mrblat.comparisons.benchmarks.waits import USUAL_WAITS, WAITS, measure_waits
from mrblat.comparisons.reports.tables import number
from mrblat.inference.cluster import usable_cores
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.display import Table
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike
from mrblat.models.support.float64 import in_float64

PARTS = {
    "mrblat": speed_benchmarks.mrblat_speed,
    "nuts": speed_benchmarks.nuts_speed,
    "smoother": speed_benchmarks.smoother_speed,
    "scaling": scale_benchmarks.scaling,
    "node": scale_benchmarks.node_speed,
    "frames": frame_benchmarks.frame_speed,
    "targets": scale_benchmarks.target_scaling,
}


@dataclass(frozen=True, eq=False, repr=False)
class Benchmarks:
    """Measured speeds and memory. `bench` returns it, and it prints as a table for each part."""

    machine: str
    """The cores, the processor's architecture, and the versions of Python and JAX, as one line."""
    findings: dict[str, list[Finding]]
    """The measurements of each part. Each has `what` was measured, its `value` and its `unit`."""

    def __str__(self) -> str:
        def text(value: float) -> str:
            return number(value, ",.0f" if abs(value) >= 100 else ".3g")

        tables = (
            Table([part, "", ""], [[f"  {found.what}", text(found.value), found.unit] for found in of_part])
            for part, of_part in self.findings.items()
        )
        return "\n\n".join([self.machine, *map(str, tables)])

    __repr__ = __str__


def _with_peak_memory(measurements: Iterator[Finding]) -> list[Finding]:
    with peak_memory() as peak:
        findings = list(measurements)
    return [*findings, Finding("peak memory of this process", peak[0], "MB")]


@in_float64
def bench(
    parts: Sequence[str] = tuple(PARTS),
    *,
    quick: bool = False,
    progress: bool = False,
    baseline: PathLike | None = None,
) -> Benchmarks:
    """Run the speed benchmarks, which need an idle machine.

    Args:
        parts: the names of those to run, from `mrblat`, `nuts`, `smoother`, `scaling`, `node`, `frames` and `targets`.
        quick: whether to use small problems, whose ratios mean little.
        progress: whether to show a progress bar.
        baseline: the folder of another checkout, to time against this one. The parts are then `help`, `first-fit`,
            `warm-mrblat`, `warm-structured`, `nuts-rate`, `refit`, `nuts-reference` and `demo`. `shortcuts` and
            `reproduce` run only if they are named.
    """
    check_arguments(bench, locals())
    known = tuple(PARTS if baseline is None else WAITS)
    parts = USUAL_WAITS if baseline is not None and tuple(parts) == tuple(PARTS) else parts
    if unknown := [part for part in parts if part not in known]:
        if unknown[0] in WAITS:
            raise InputError(f"The benchmark {unknown[0]!r} needs a baseline. Give the folder of another checkout.")
        raise InputError(f"There is no benchmark {unknown[0]!r}. Choose from {', '.join(known)}.")
    if baseline is None:
        with nullcontext() if quick else nothing_cached():
            findings = {part: _with_peak_memory(PARTS[part](quick, progress)) for part in parts}
    else:
        findings = measure_waits(parts, Path(baseline), quick, progress)
    findings = {part: [found._replace(value=float(found.value)) for found in rows] for part, rows in findings.items()}
    machine = f"{usable_cores()} cores, {platform.machine()}, Python {platform.python_version()}"
    return Benchmarks(f"{machine}, JAX {version('jax')} on {jax.default_backend()}", findings)
