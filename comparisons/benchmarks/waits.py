"""What a person waits for, beside another checkout. The two take turns, so that both meet the same machine."""

import csv
import statistics
import tempfile
from collections.abc import Callable, Iterator, Sequence
from itertools import starmap
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mrblat.comparisons.benchmarks.checkouts import OURS, Checkout
from mrblat.comparisons.benchmarks.timing import Finding
from mrblat.comparisons.defaults import PAPER_RUNS
from mrblat.models.formats.recordings.recording_files import save_recording
from mrblat.models.signals.geometry import SPEED_OF_LIGHT, facing_vector, range_and_sine
from mrblat.models.signals.recording import Recording
from mrblat.models.simulation.scenario_files import load_scenario
from mrblat.models.simulation.simulator import simulate
from mrblat.models.support.files import clear_leftovers, scratch_folder
from mrblat.models.support.progress import progress_bar

_QUICK_SHARE = 0.075
_SHORT_POSTERIORS = (
    *("clear-turn", "full-stop", "faint-6db", "faint-9db", "mirror"),
    *("fluctuating", "one-radar", "six-radars", "installation"),
)
_REFITS, _TIMED_REFITS = 20, 3
_WARM_ROUNDS = 31  # single fits vary by a third on a shared machine


class Contest(NamedTuple):
    sides: tuple[Checkout, Checkout]
    """The baseline, then this code."""
    folder: Path
    quick: bool

    def track_a(self, pulses: int, seed: int = 0) -> Path:
        path, kept = self.folder / f"a-{pulses}.nc", round(_QUICK_SHARE * pulses) if self.quick else pulses
        save_recording(simulate(load_scenario("track-a").select(slice(kept)), seed=seed), path)
        return path

    def commands(self, what: str, rounds: int, *arguments: object, cold: bool = False) -> Iterator[Finding]:
        def seconds(side: Checkout) -> float:
            if cold:
                side.empty_cache()
            return side.command(*arguments)

        times = [list(map(seconds, self.sides)) for _ in range(1 if self.quick else rounds)]
        return _compared(what, *map(statistics.median, zip(*times, strict=True)))

    def warm_fits(
        self, rounds: int, path: Path, method: str, first: dict[str, Any], clock: str = "seconds", **settings: Any
    ) -> list[Any]:
        """For each side, its median fit by the `clock`, after one that has the settings `first` too."""
        with self.sides[0].fits() as theirs, self.sides[1].fits() as ours:
            for fit in (theirs, ours):
                fit(path, method, **settings | first)
            fits = [[fit(path, method, **settings) for fit in (theirs, ours)] for _ in range(rounds)]
        return [sorted(side, key=lambda fit: fit[clock])[rounds // 2] for side in zip(*fits, strict=True)]


def _compared(what: str, theirs: float, ours: float) -> Iterator[Finding]:
    yield Finding(f"{what}: the baseline", theirs, "s")
    yield Finding(f"{what}: this code", ours, "s")
    yield Finding(f"{what}: faster by", theirs / ours, "×")


def _agreement(theirs: dict[str, Any], ours: dict[str, Any]) -> Iterator[Finding]:
    yield Finding(
        "largest difference of the means", abs(np.subtract(ours["mean"], theirs["mean"]) / theirs["sd"]).max(), "sd"
    )
    yield Finding("largest difference of the sds", 100 * abs(np.divide(ours["sd"], theirs["sd"]) - 1).max(), "%")
    yield Finding("warnings, of both together", len(theirs["warnings"]) + len(ours["warnings"]))


def _help(contest: Contest) -> Iterator[Finding]:
    return contest.commands("mrblat --help", 3, "--help")


def _first_fit(contest: Contest) -> Iterator[Finding]:
    """Lengths from 257 to 512 share their programs, so the last recording shows what a length outside them costs."""
    first, options = contest.track_a(400), ("--method", "structured", "-o", "result", "-q")
    yield from contest.commands("structured on 400 pulses, with an empty cache", 3, "fit", first, *options, cold=True)
    yield from contest.commands("the same command again", 5, "fit", first, *options)
    yield from contest.commands("then 300 pulses", 1, "fit", contest.track_a(300, 1), *options)
    yield from contest.commands("then 200 pulses", 1, "fit", contest.track_a(200, 2), *options)


def _warm_mrblat(contest: Contest) -> Iterator[Finding]:
    """With the noise estimated, as for a real recording. In CPU seconds, so that threads count as no gain."""
    save_recording(board_recording(), path := contest.folder / "board.nc")
    theirs, ours = contest.warm_fits(_WARM_ROUNDS, path, "mrblat", {}, "cpu", sweeps=100)
    yield from _compared("CPU time of mrblat, 100 sweeps on 100 × 3 × 12 × 128 samples", theirs["cpu"], ours["cpu"])
    yield from _agreement(theirs, ours)


def _warm_structured(contest: Contest) -> Iterator[Finding]:
    theirs, ours = contest.warm_fits(_WARM_ROUNDS, contest.track_a(404), "structured", {})
    yield from _compared("structured on track A", theirs["seconds"], ours["seconds"])
    yield from _agreement(theirs, ours)


def _nuts_rate(contest: Contest) -> Iterator[Finding]:
    theirs, ours = contest.warm_fits(1, contest.track_a(404), "nuts", {"chains": 1, "draws": 50, "extensions": 0})
    for kind in ("bulk", "tail"):  # antithetic draws flatter the first
        rates = (1000 * fit["seconds"] / fit[kind] for fit in (theirs, ours))
        yield from _compared(f"nuts on track A, for a least {kind} ESS of 1000", *rates)
    yield Finding("this code's whole fit", ours["seconds"], "s")
    yield from _agreement(theirs, ours)


def _refit(contest: Contest) -> Iterator[Finding]:
    """A user's model with new readings. The baseline compiles each time, so it takes only the first few turns."""
    scenario, pulses = load_scenario("track-a").select(slice(180, 210)), [0, 15, 29]
    save_recording(simulate(scenario, seed=1), path := contest.folder / "turn.nc")
    places, rounds = np.asarray(scenario.states)[pulses, :2], 1 if contest.quick else _TIMED_REFITS
    readings = [np.c_[pulses, places + 0.05 * run].tolist() for run in range(_REFITS + 1)]
    with contest.sides[0].fits() as theirs, contest.sides[1].fits() as ours:
        turns = [[fit(path, "structured", fixes=fixes) for fit in (theirs, ours)] for fixes in readings[: rounds + 1]]
        later = [ours(path, "structured", fixes=fixes) for fixes in readings[rounds + 1 :]]
    yield from _compared("the first fit of a user's model", *(fit["seconds"] for fit in turns[0]))
    medians = (statistics.median(fit["seconds"] for fit in side) for side in zip(*turns[1:], strict=True))
    yield from _compared("a refit with new readings", *medians)
    yield Finding(f"memory gained in {_REFITS} refits", later[-1]["megabytes"] - turns[0][1]["megabytes"], "MB")
    yield from _agreement(*turns[-1])


def _nuts_reference(contest: Contest) -> Iterator[Finding]:
    """Warm, from the recording to a result with its checks and evidence."""
    pairs = []
    with contest.sides[0].fits() as theirs, contest.sides[1].fits() as ours:
        for name in _SHORT_POSTERIORS[: 1 if contest.quick else None]:
            for fit in (theirs, ours):
                fit(name, "nuts", chains=1, draws=50, extensions=0, retries=0)
            pairs.append(pair := [fit(name, "nuts") for fit in (theirs, ours)])
            yield from _compared(f"nuts on {name}", *(fit["seconds"] for fit in pair))
    yield Finding("median: faster by", statistics.median(old["seconds"] / new["seconds"] for old, new in pairs), "×")
    for side, fits in zip(("the baseline", "this code"), zip(*pairs, strict=True), strict=True):
        yield Finding(f"references that passed: {side}", sum(fit["is_reference"] for fit in fits))
        yield Finding(f"median of the least tail ESS: {side}", statistics.median(fit["tail"] for fit in fits))
    yield from (max(found, key=lambda one: one.value) for found in zip(*starmap(_agreement, pairs), strict=True))


def _demo(contest: Contest) -> Iterator[Finding]:
    return contest.commands("mrblat demo, with an empty cache", 3, "demo", "-o", "demo", "-q", cold=True)


def _shortcuts(contest: Contest) -> Iterator[Finding]:
    """What each of our ways round JAX's public interfaces gains. The baseline takes no part."""
    ours, line = contest.sides[1], ("fit", contest.track_a(400), "--method", "structured", "-o", "result", "-q")
    for what, variables in (
        ("as it is", {}),
        ("with JAX's cache alone", {"MRBLAT_PROGRAM_CACHE": "off"}),
        ("with no hints to XLA", {"MRBLAT_XLA_HINTS": "off"}),
    ):
        ours.empty_cache()
        yield Finding(f"structured {what}: with an empty cache", ours.command(*line, **variables), "s")
        again = statistics.median(ours.command(*line, **variables) for _ in range(3))
        yield Finding(f"structured {what}: again", again, "s")


def _reproduce(contest: Contest) -> Iterator[Finding]:
    runs = 16 if contest.quick else PAPER_RUNS
    line = ("reproduce", "-o", "paper", "--runs", runs, "-q")
    yield from contest.commands(f"reproduce, {runs} runs a track", 1, *line, cold=True)
    yield from table_agreement(*(side.home / "paper" / "table.csv" for side in contest.sides))


def table_agreement(*tables: Path) -> Iterator[Finding]:
    """Of the baseline's table from `reproduce`, and ours. Both sides fit the same noise."""
    theirs, ours = (
        {
            (row["track"], row["method"], row["figure"]): row["ours"]
            for row in csv.DictReader(table.read_text().splitlines())
        }
        for table in tables
    )

    def both(figure: str) -> np.ndarray:
        return np.array([[float(side[key]) for key in theirs if key[2] == figure] for side in (theirs, ours)])

    yield Finding("largest difference of an RMSE", 100 * abs(both("rmse")[1] / both("rmse")[0] - 1).max(), "%")
    yield Finding("largest difference of a coverage", 100 * np.ptp(both("coverage"), axis=0).max(), "points")
    yield Finding("most runs that a method loses beyond the baseline's", np.diff(both("lost"), axis=0).max())


WAITS: dict[str, Callable[[Contest], Iterator[Finding]]] = {
    "help": _help,
    "first-fit": _first_fit,
    "warm-mrblat": _warm_mrblat,
    "warm-structured": _warm_structured,
    "nuts-rate": _nuts_rate,
    "refit": _refit,
    "nuts-reference": _nuts_reference,
    "demo": _demo,
    "shortcuts": _shortcuts,
    "reproduce": _reproduce,
}
USUAL_WAITS = tuple(name for name in WAITS if name not in ("shortcuts", "reproduce"))


def measure_waits(names: Sequence[str], baseline: Path, quick: bool, progress: bool) -> dict[str, list[Finding]]:
    clear_leftovers(temporary := Path(tempfile.gettempdir()).resolve())
    with scratch_folder(temporary) as folder, progress_bar("waits", len(names), "part", progress) as bar:
        findings = {}
        contest = Contest((Checkout(baseline, folder / "theirs"), Checkout(OURS, folder / "ours")), folder, quick)
        for name in names:
            findings[name] = list(WAITS[name](contest))
            bar.update()
    return findings


def board_recording() -> Recording:
    """Three 77 GHz boards of 12 channels and 128 samples follow a walker for 100 pulses, at about 10 dB a channel."""
    time, frequency = np.arange(100) / 10, 77e9 + 3.9e6 * np.arange(128)
    places, boresight = np.array([[-8.0, 0], [0, -2], [8, 0]]), np.array([25.0, 0, -25])
    elements = np.arange(12) * SPEED_OF_LIGHT / frequency.mean() / 2
    walk = 16j + 5 * np.exp(0.25j * time)
    distance, sine = range_and_sine(np.c_[walk].view(float)[:, None], places, facing_vector(boresight))
    delays = 2 * distance[..., None, None] * frequency / SPEED_OF_LIGHT
    echo = np.exp(1j * np.pi * (np.arange(12)[:, None] * sine[..., None, None] - 2 * delays))
    noise = np.random.default_rng(0).normal(0, 0.5**0.5, (*echo.shape, 2)).view(complex)[..., 0]
    iq = np.sqrt(10 / 128) * (16 / distance[..., None, None]) ** 2 * echo + noise
    return Recording(iq, time, frequency, places, boresight, elements)
