"""Independent Monte Carlo runs, spread over Dask and saved one by one, so that a killed job resumes."""

import dataclasses
import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mrblat.comparisons.reports.destination import Destination
from mrblat.comparisons.reports.output import write_json
from mrblat.comparisons.studies.execution.records import Record, read_record, run_path
from mrblat.comparisons.studies.execution.resuming import RunFolder
from mrblat.comparisons.studies.execution.workers import Job, Workers
from mrblat.inference.cluster import usable_cores
from mrblat.inference.core.density.joint import Model
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.core.running import ASSUMED_PAPER_MODEL, Method, run_estimator
from mrblat.inference.radar.density import PAPER_MODEL, model_name
from mrblat.inference.results.result import Result
from mrblat.models.simulation.scenario import Scenario
from mrblat.models.support.errors import Doubt, InputError, code_of
from mrblat.models.support.files import check_format_version, existing_file, naming, prepare_directory
from mrblat.models.support.plain_values import plain
from mrblat.models.support.progress import progress_bar

FORMAT_VERSION = 1
MOST_RUNS = 1_000_000


def run_seed(seed: int, run: int) -> int:
    return int(np.random.SeedSequence([seed, run]).generate_state(1, np.uint64)[0] >> np.uint64(1))


def check_runs(runs: int, batch: int = 1) -> None:
    if not 1 <= runs <= MOST_RUNS or batch < 1:
        raise InputError(
            f"There are {runs} runs in batches of {batch}. Give 1 to {MOST_RUNS:,} runs, and a batch from 1."
        )


def attempt(problem: MarkovProblem, name: str, method: Method) -> Result:
    """A fit whose arithmetic breaks down counts as diverged, and does not end the study."""
    try:
        with np.errstate(all="ignore"):
            return run_estimator(problem, name, method)
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        names = problem.density.spec.names.reported
        mean = np.full((len(problem.time), size := len(names.components)), np.nan)
        doubt = Doubt("diverged", f"The fit diverged: {error}.")
        return Result(
            mean=mean, covariance=mean[..., None] * np.eye(size), draws={}, warnings=(doubt,), method=name, names=names
        )


def own_warnings(result: Result, method: Method) -> list[str]:
    """Those about this run. That a method always assumes the paper's model stands in the plan."""
    return [
        doubt for doubt in result.warnings if not (method.assumes_a_model and code_of(doubt) == ASSUMED_PAPER_MODEL)
    ]


def model_plan(model: Model | None, methods: Iterable[tuple[str, Method]]) -> dict[str, Any]:
    """A plan's entries for a model other than the paper's."""
    if (name := model_name(model)) == PAPER_MODEL:
        return {}
    return {
        "model": name,
        "assume_paper_model": [*dict.fromkeys(label for label, method in methods if method.assumes_a_model)],
    }


def scenario_plan(scenario: Scenario) -> dict[str, Any]:
    """Without the unused fields that an older plan lacks, so that its study resumes."""
    stated = {name: value for name, value in dataclasses.asdict(scenario).items() if name != "prior"}
    for radar in (radar for radar in stated["radars"] if not radar["tilt"]):
        del radar["tilt"]
    unused = [name for name in ("faults", "random_acceleration") if not getattr(scenario, name)]
    return {name: value for name, value in stated.items() if name not in unused}


def model_note(plan: Mapping[str, Any]) -> list[str]:
    if "model" not in plan:
        return []
    others = f" {', '.join(plan['assume_paper_model'])} assumed the paper's model." * bool(plan["assume_paper_model"])
    return [f"The model is `{plan['model']}`.{others}"]


def claim(command: str, directory: Path, reports: Iterable[str]) -> Destination:
    """That of the `reports` on the runs in `directory`, which must hold no other command's plan."""
    destination = Destination(command, directory, reports)
    destination.check(["study.json", "calibration.json", "fingerprints.jsonl"])
    return destination


def begin(path: Path, plan: dict[str, Any]) -> None:
    """Write the plan, or check that the one there is the same."""
    prepare_directory(path.parent)
    plan = json.loads(json.dumps(plain({"format_version": FORMAT_VERSION} | plan)))
    if path.exists():
        if (difference := _first_difference(read_plan(path), plan)) is not None:
            raise InputError(
                f"{path.parent} holds runs with other settings: {difference}. Use those, or another folder."
            )
    elif any((path.parent / "runs").glob("*.npz")):
        raise InputError(f"{path.parent} holds runs, but no {path.name} to say what they are. Choose another folder.")
    else:
        write_json(path, plan)


def read_plan(path: Path) -> dict[str, Any]:
    with naming(existing_file(path, "a folder that the command wrote")):
        try:
            plan = json.loads(path.read_text(encoding="utf-8-sig"))
            check_format_version(plan["format_version"], FORMAT_VERSION)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"It cannot be read ({error!r}). Start again in another folder.") from error
    return plan


def _first_difference(saved: Any, asked: Any, place: str = "") -> str | None:
    if saved == asked:
        return None
    if isinstance(saved, dict) and isinstance(asked, dict):
        # A method may have gained a setting since. Whether the runs still come out the same is checked on its own.
        keys = saved if ".settings" in place else saved | asked
        parts = [(saved.get(key, "not set"), asked.get(key, "not set"), f"{place}.{key}") for key in keys]
    elif isinstance(saved, list) and isinstance(asked, list) and len(saved) == len(asked):
        parts = [(*pair, f"{place}[{index}]") for index, pair in enumerate(zip(saved, asked, strict=True))]
    else:
        return f"`{place[1:]}` is {saved!s:.80} there, and {asked!s:.80} now"
    return next(filter(None, itertools.starmap(_first_difference, parts)), None)


def read_runs(directory: Path, case: int, runs: int) -> Record:
    """Each array of the runs' records, with the run as a new first axis."""
    records = [read_record(run_path(directory, case, run)) for run in range(runs)]
    return {name: np.stack([record[name] for record in records]) for name in records[0]}


def complete(
    directory: Path,
    jobs: Sequence[Job],
    runs: int,
    *,
    methods: Sequence[str],
    workers: int | None,
    scheduler: str | None,
    batch: int,
    progress: bool,
    reports: Destination | None = None,
) -> None:
    """Check the runs that `directory` holds, then do those that it lacks. With no `workers`, they run in this process.

    `methods` names the first axis of a record. The `reports` on earlier runs are set aside before any is added.
    """
    folder = RunFolder(directory, jobs, methods, progress)
    is_saved = {place: folder.path(place).exists() for place in itertools.product(range(len(jobs)), range(runs))}
    present, missing = ([place for place in is_saved if is_saved[place] == wanted] for wanted in (True, False))
    unproven = folder.unproven(present)
    tasks = max(math.ceil(max(len(missing), len(unproven)) / batch), 1)
    with Workers(jobs, 0 if workers == 0 else min(workers or usable_cores(), tasks), scheduler) as pool:
        folder.spot_check(sorted(set(present) - set(unproven)), pool)
        folder.replay(unproven, pool, batch)
        if missing and reports:
            reports.set_aside()
        with progress_bar(directory.name, len(is_saved), "run", progress, len(present)) as bar:
            for done in pool.do(missing, batch):
                folder.save(done)
                bar.update()
