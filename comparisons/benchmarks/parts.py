"""`bench`: speed as ratios that are measured side by side, in one run."""

import platform
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version

import jax

from mrblat.comparisons.benchmarks import scale_benchmarks, speed_benchmarks
from mrblat.comparisons.benchmarks.timing import Finding, peak_memory
from mrblat.comparisons.reports.tables import Table, number
from mrblat.inference.cluster import usable_cores
from mrblat.models.support.errors import InputError
from mrblat.models.support.float64 import in_float64

PARTS = {
    "mrblat": speed_benchmarks.mrblat_speed,
    "nuts": speed_benchmarks.nuts_speed,
    "smoother": speed_benchmarks.smoother_speed,
    "scaling": scale_benchmarks.scaling,
    "node": scale_benchmarks.node_speed,
}


@dataclass(frozen=True, eq=False, repr=False)
class Benchmarks:
    machine: str
    findings: dict[str, list[Finding]]
    """By part: what was measured, its value and its unit."""

    def __str__(self) -> str:
        def text(value: float) -> str:
            return number(value, ",.0f" if abs(value) >= 100 else ".3g")

        tables = (
            Table([part, "", ""], [[f"  {found.what}", text(found.value), found.unit] for found in own])
            for part, own in self.findings.items()
        )
        return "\n\n".join([self.machine, *map(str, tables)])


@in_float64
def bench(parts: Sequence[str] = tuple(PARTS), *, quick: bool = False, progress: bool = False) -> Benchmarks:
    """Run the benchmarks, which need an idle machine. `quick` uses small problems, whose ratios mean little."""
    if unknown := [part for part in parts if part not in PARTS]:
        raise InputError(f"There is no benchmark {unknown[0]!r}. Choose from {', '.join(PARTS)}.")
    findings = {}
    for part in parts:
        with peak_memory() as peak:
            findings[part] = [found._replace(value=float(found.value)) for found in PARTS[part](quick, progress)]
        findings[part].append(Finding("peak memory of this process", peak[0], "MB"))
    machine = f"{usable_cores()} cores, {platform.machine()}, Python {platform.python_version()}"
    return Benchmarks(f"{machine}, JAX {version('jax')} on {jax.default_backend()}", findings)
