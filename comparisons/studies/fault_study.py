"""`faults`: what each fault of a real installation costs, whether it is warned of, and what modelling it regains."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter

from mrblat.comparisons import defaults
from mrblat.comparisons.reports.destination import Destination
from mrblat.comparisons.reports.figures import panel_grid
from mrblat.comparisons.reports.output import write_csv, write_figure
from mrblat.comparisons.reports.tables import number
from mrblat.comparisons.scoring.cramer_rao import cramer_rao_rmse
from mrblat.comparisons.studies import runs as saved
from mrblat.comparisons.studies.cases import Case, Flight
from mrblat.comparisons.studies.study_summary import summarise
from mrblat.inference.cluster import check_cluster
from mrblat.inference.core.density.joint import Model
from mrblat.inference.core.diagnosis.distances import LEVEL
from mrblat.inference.methods import portable, resolve_settings
from mrblat.models.simulation.echo_simulator import EchoSimulator
from mrblat.models.simulation.faults import Faults
from mrblat.models.simulation.scenario import PAPER_RADARS, Radar, Scenario
from mrblat.models.simulation.tracks import Arc, Track
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.display import Table
from mrblat.models.support.files import PathLike
from mrblat.models.terms.prior import Prior
from mrblat.models.track_model import ModelKeys, build_model

POOR_COVERAGE = 0.85
_PULSES, _MODELLED_PULSES, _SNR_OFFSET = 200, 100, 6.0
_CLEAN_REPEATS = 17  # so that the default has over 200 clean runs
_PATH = Track((-10.0, 200.0), 60.0, (Arc(70.0, -170.0),))
_LAYOUTS = {
    "line": PAPER_RADARS,
    "around": (Radar((50.0, 0.0)), Radar((240.0, 290.0), -115.0), Radar((-140.0, 290.0), 115.0)),
    "pair": (Radar((-50.0, 20.0), 30.0), Radar((160.0, 20.0), -30.0)),
}
_REFLECTORS = ((0.0, 180.0), (30.0, 235.0), (60.0, 200.0), (90.0, 150.0), (110.0, 215.0), (130.0, 170.0))
# Each kind's unit, sizes, and the faults of one size. The errors of the radars are drawn anew for each run.
_KINDS: dict[str, tuple[str, tuple[float, ...], Callable[[float], Faults]]] = {
    "boresight": ("°, sd", (0.1, 0.3, 1, 2), lambda size: Faults(boresight_sd_deg=size)),
    "range bias": ("m, sd", (0.05, 0.15, 0.5, 1.5), lambda size: Faults(range_bias_sd_m=size)),
    "clock": ("s, sd", (0.005, 0.015, 0.05, 0.15), lambda size: Faults(clock_sd_s=size)),
    "channel phase": ("°, sd", (1, 3, 10, 20), lambda size: Faults(channel_phase_sd_deg=size)),
    "wander": ("m, sd", (0.05, 0.15, 0.3, 1), lambda size: Faults(wander_sd_m=size)),
    "height": ("m", (3, 10, 30, 60), lambda size: Faults(height_m=size)),
    "reflectors": (
        "amplitude over the target's",
        (0.03, 0.3, 1, 3),
        lambda size: Faults(reflectors=tuple((*place, size**2 * Scenario.cross_section) for place in _REFLECTORS)),
    ),
    "extent": (
        "m, with multipath",
        (0.1, 0.3, 1, 3),
        lambda size: Faults(extent_m=size, multipath_share=0.3, multipath_m=size),
    ),
}
_MODELLED: dict[str, dict[str, Any]] = {
    "boresight": {"boresight_sd_deg": 2.0},
    "range bias": {"range_bias_sd_m": 0.5},
    "clock": {"clock_sd_s": 0.05},
    "channel phase": {"channel_phase_sd_deg": 10.0},
    "height": {"height_m": 30.0, "height_sd_m": 10.0},
}


@dataclass(frozen=True, eq=False, repr=False)
class FaultStudy:
    """What the faults of real radars cost. `fault_study` returns it, and it prints as tables."""

    rows: list[dict[str, Any]]
    """The rows of `faults.csv`, one for each `fault`, `size`, `layout` and `method`.

    Each has the `runs`, their `rmse` in m and their `coverage` at 95%. `warned` counts the runs with a warning, `poor`
    those that cover under 85%, and `poor_warned` those that do both. The method is `structured`, and the fault `none`
    has `mrblat` too.
    """
    modelled: list[dict[str, Any]]
    """The rows of `modelled.csv`, one for each `fault` that is also put in the model.

    Each has `runs`, `coverage` with its interval, `rmse`, `lost` and `flagged` as in `Study.rows`, and the Cramér-Rao
    `bound` on the RMSE in m.
    """

    def __str__(self) -> str:
        clean = {name: _pooled(self.rows, "none", method=name) for name in ("structured", "mrblat")}
        lines = [
            f"With no fault, {name} covers {row['coverage']:.1%} with an RMSE of {row['rmse']:.2f} m, and "
            f"{row['warned']} of {row['runs']} runs are warned about."
            for name, row in clean.items()
        ]
        kinds = []
        for kind, (unit, sizes, _) in _KINDS.items():
            curve, total = [_pooled(self.rows, kind, size) for size in sizes], _pooled(self.rows, kind)
            crossings = (
                _crossing(sizes, [sign * row[key] for row in curve], sign * clean["mrblat"][key])
                for key, sign in (("coverage", -1), ("rmse", 1))
            )
            kinds.append([f"{kind} ({unit})", *crossings, f"{total['poor_warned']} of {total['poor']}"])
        header = ["fault", "covers less than mrblat from", "RMSE above mrblat's from", "poor runs warned about"]
        columns = {
            "runs": "d",
            "coverage": ".1%",
            "coverage_low": ".1%",
            "coverage_high": ".1%",
            "rmse": ".2f",
            "bound": ".2f",
            "flagged": "d",
        }
        modelled = [
            [row["fault"], *(number(row[key], style) for key, style in columns.items())] for row in self.modelled
        ]
        tables = [Table(header, kinds), *([Table(["in the model", *columns], modelled)] if modelled else [])]
        return "\n\n".join(["\n".join(lines), *map(str, tables)])

    __repr__ = __str__


def fault_study(
    out: PathLike,
    runs: int = defaults.FAULT_RUNS,
    *,
    modelled_runs: int = defaults.MODELLED_FAULT_RUNS,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> FaultStudy:
    """Measure what each fault of real radars costs, whether it is warned of, and what modelling it regains.

    Args:
        out: the folder for the runs, tables and figure. The same call resumes, as in `study`.
        runs: how often the paper's model is fitted to each fault, size and layout of the radars.
        modelled_runs: how often a model that has the fault is fitted, for each that `build_model` offers as an error of
            the radars or a height. 0 leaves this part out.
        seed: the seed of all runs.
        workers: the number of processes, as in `study`.
        scheduler: the address of a Dask scheduler to use in their place.
        progress: whether to show a progress bar.
    """
    check_arguments(fault_study, locals())
    check_cluster(workers, scheduler)
    saved.check_runs(runs)
    saved.check_runs(modelled_runs or 1)
    directory, whole = Path(out), Scenario.from_track(_PATH).select(slice(_PULSES))
    reports = Destination("faults", directory, ["faults.csv", "faults.png", "modelled.csv"])

    def done(name: str, cases: list[Case], count: int, labels: Any) -> Iterator[saved.Record]:
        saved.claim("faults", directory / name, [])
        saved.begin(directory / name / "plan.json", {"runs": count, "seed": seed, "cases": labels})
        options: dict[str, Any] = {"workers": workers, "scheduler": scheduler, "batch": defaults.BATCH}
        options |= {"progress": progress, "reports": reports}
        saved.complete(directory / name, cases, count, methods=["structured", "mrblat"], **options)
        return (saved.read_runs(directory / name, index, count) for index in range(len(cases)))

    def case(index: int, scenario: Scenario, methods: Sequence[str], model: Model | None = None) -> Case:
        variants = [(name, portable(name, resolve_settings(name), moments_only=True)) for name in methods]
        flight = Flight(EchoSimulator.of(scenario, _SNR_OFFSET), Prior(), "constant", model)
        return Case(flight, variants, saved.run_seed(seed, index))

    faults = [("none", 0.0)] * _CLEAN_REPEATS + [
        (kind, size) for kind, (_, sizes, _) in _KINDS.items() for size in sizes
    ]
    labels = [(*fault, layout) for layout in _LAYOUTS for fault in faults]
    cases = [
        case(index, replace(whole, radars=_LAYOUTS[layout]), ["structured", "mrblat"])
        if kind == "none"
        else case(index, replace(whole, radars=_LAYOUTS[layout], faults=_KINDS[kind][2](size)), ["structured"])
        for index, (kind, size, layout) in enumerate(labels)
    ]
    records: dict[tuple[str, float, str], list[saved.Record]] = {}
    for label, record in zip(labels, done("unmodelled", cases, runs, labels), strict=True):
        records.setdefault(label, []).append(record)
    rows = [
        row
        for label, parts in records.items()
        for row in _rows(*label, jax.tree.map(lambda *a: np.concatenate(a), *parts))
    ]

    modelled = []
    if modelled_runs:
        cases = [
            case(
                len(labels) + index,
                replace(whole.select(slice(_MODELLED_PULSES)), faults=Faults(**keys)),
                ["structured"],
                build_model(**keys),
            )
            for index, keys in enumerate(_MODELLED.values())
        ]
        flights: list[Any] = [planned.scene for planned in cases]
        for kind, flown, record in zip(
            _MODELLED, flights, done("modelled", cases, modelled_runs, _MODELLED), strict=True
        ):
            modelled.append(_modelled_row(kind, flown.simulator, record))
    with reports.staged() as stage:
        write_csv(stage / "faults.csv", rows)
        write_figure(stage / "faults.png", _figure(rows))
        if modelled:
            write_csv(stage / "modelled.csv", modelled)
    return FaultStudy(rows, modelled)


def _rows(kind: str, size: float, layout: str, record: saved.Record) -> Iterator[dict[str, Any]]:
    for index, method in enumerate(("structured", "mrblat")[: record["error"].shape[1]]):
        coverage, warned = (
            np.mean(record["needed_level"][:, index, 0] <= LEVEL, -1),
            record["warnings"][:, index] != "[]",
        )
        yield {
            "fault": kind,
            "size": size,
            "layout": layout,
            "method": method,
            "runs": len(coverage),
            "rmse": float(np.sqrt(2 * np.mean(record["error"][:, index, :, :2] ** 2))),
            "coverage": float(coverage.mean()),
            "warned": int(warned.sum()),
            "poor": int(np.sum(coverage < POOR_COVERAGE)),
            "poor_warned": int(np.sum(warned & (coverage < POOR_COVERAGE))),
        }


def _modelled_row(kind: str, simulator: EchoSimulator, record: saved.Record) -> dict[str, Any]:
    bound = cramer_rao_rmse(simulator, ModelKeys(**_MODELLED[kind]))
    plan = {
        "variants": [{"method": "structured", "settings": {}}],
        "cases": [],
        "range_cell": simulator.blank.sensors.resolution.min(),
    }
    ((row, _),) = summarise(record, {"prior": {}}, plan)
    kept = ("runs", "coverage", "coverage_low", "coverage_high", "rmse", "lost", "flagged")
    return {"fault": kind} | {key: row[key] for key in kept} | {"bound": float(np.sqrt(np.mean(bound**2)))}


def _pooled(
    rows: Sequence[Mapping[str, Any]], kind: str, size: float | None = None, method: str = "structured"
) -> dict[str, Any]:
    """Over the layouts, which have as many runs each."""
    matching = [row for row in rows if (row["fault"], row["method"]) == (kind, method) and size in (None, row["size"])]
    counts = {key: sum(row[key] for row in matching) for key in ("runs", "warned", "poor", "poor_warned")}
    return counts | {
        "coverage": np.mean([row["coverage"] for row in matching]),
        "rmse": np.sqrt(np.mean([row["rmse"] ** 2 for row in matching])),
    }


def _crossing(sizes: Sequence[float], costs: Sequence[float], limit: float) -> str:
    """The size at which the cost first passes `limit`, between its neighbours on a log scale."""
    first = next((index for index, cost in enumerate(costs) if not cost <= limit), None)  # a diverged run's is NaN
    if not first:
        return f"over {sizes[-1]:g}" if first is None else f"under {sizes[0]:g}"
    if not np.isfinite(costs[first]):
        return f"under {sizes[first]:g}"
    pair = slice(first - 1, first + 1)
    return f"{float(f'{np.exp(np.interp(limit, costs[pair], np.log(sizes[pair]))):.2g}'):g}"


def _figure(rows: Sequence[Mapping[str, Any]]) -> Figure:
    figure, panels = panel_grid(len(_KINDS), 4, 2.8, 2.5)
    for axes, (kind, (unit, sizes, _)) in zip(panels, _KINDS.items(), strict=True):
        curve = [_pooled(rows, kind, size) for size in sizes]
        axes.plot(sizes, [row["coverage"] for row in curve], "o-", color="#009e73", label="coverage of structured")
        axes.plot(
            sizes,
            [row["warned"] / row["runs"] for row in curve],
            "s--",
            color="0.3",
            markersize=4,
            label="runs warned about",
        )
        axes.axhline(
            _pooled(rows, "none", method="mrblat")["coverage"],
            color="#d55e00",
            linewidth=1,
            label="coverage of mrblat with no fault",
        )
        axes.set(xscale="log", ylim=(-0.04, 1.04), title=kind, xlabel=unit)
        axes.set_xticks(sizes, [f"{size:g}" for size in sizes])
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure
