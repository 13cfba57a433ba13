"""Independent Monte Carlo runs, spread over Dask and saved one by one, so that a killed job resumes."""

import itertools
import json
import zipfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

import numpy as np

from mrblat.comparisons.reports.output import write_json
from mrblat.inference.cluster import dask_client, usable_cores
from mrblat.inference.methods import Method
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.running import run_estimator
from mrblat.models.support.errors import Doubt, InputError
from mrblat.models.support.files import atomic_path, check_format_version, existing_file, naming, prepare_directory
from mrblat.models.support.plain_values import plain
from mrblat.models.support.progress import progress_bar

FORMAT_VERSION = 1
MOST_RUNS = 1_000_000
DEFAULT_BATCH = 2

Record = dict[str, np.ndarray]
Job = Callable[[int], Record]
"""From a run's number to what it found. It must depend on nothing else, and be picklable."""


def run_seed(seed: int, run: int) -> int:
    return int(np.random.SeedSequence([seed, run]).generate_state(1, np.uint64)[0] >> np.uint64(1))


def check_runs(runs: int, batch: int = 1) -> None:
    if not 1 <= runs <= MOST_RUNS or batch < 1:
        raise InputError(
            f"There are {runs} runs in batches of {batch}. Give 1 to {MOST_RUNS:,} runs, and a batch from 1."
        )


def attempt(problem: Problem, name: str, method: Method) -> Result:
    """A fit whose arithmetic breaks down counts as diverged, and does not end the study."""
    try:
        with np.errstate(all="ignore"):
            return run_estimator(problem, name, *method, False)
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        mean = np.full((len(problem.echoes.time), 4), np.nan)
        doubt = Doubt("diverged", f"The fit diverged: {error}.")
        return Result(mean=mean, covariance=mean[..., None] * np.eye(4), draws={}, warnings=(doubt,), method=name)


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
    if isinstance(saved, dict) and isinstance(asked, dict) and list(saved) == list(asked):
        parts = [(saved[key], asked[key], f"{place}.{key}") for key in saved]
    elif isinstance(saved, list) and isinstance(asked, list) and len(saved) == len(asked):
        parts = [(*pair, f"{place}[{index}]") for index, pair in enumerate(zip(saved, asked, strict=True))]
    else:
        return f"`{place[1:]}` is {saved!s:.80} there, and {asked!s:.80} now"
    return next(filter(None, itertools.starmap(_first_difference, parts)))


def _path(directory: Path, case: int, run: int) -> Path:
    return directory / "runs" / f"{case:03d}-{run:06d}.npz"


def read_runs(directory: Path, case: int, runs: int) -> Record:
    """Each array of the runs' records, with the run as a new first axis."""
    records = []
    for path in (_path(directory, case, run) for run in range(runs)):
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                records.append(dict(archive))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is missing or damaged. Delete what is left of it, and resume.") from error
    return {name: np.stack([record[name] for record in records]) for name in records[0]}


def complete(
    directory: Path,
    jobs: Sequence[Job],
    runs: int,
    *,
    workers: int | None,
    scheduler: str | None,
    batch: int,
    progress: bool,
) -> None:
    """Do the runs of each job that `directory` lacks. With no `workers`, they run in this process."""
    missing = [[run for run in range(runs) if not _path(directory, case, run).exists()] for case in range(len(jobs))]
    tasks = [
        (case, own[first : first + batch]) for case, own in enumerate(missing) for first in range(0, len(own), batch)
    ]
    total = len(jobs) * runs
    with progress_bar(directory.name, total, "run", progress, total - sum(map(len, missing))) as bar:
        if workers == 0 or not tasks:
            finished: Iterator[Any] = ((case, [(run, jobs[case](run))]) for case, own in tasks for run in own)
        else:
            finished = _on_dask(jobs, tasks, min(workers or usable_cores(), len(tasks)), scheduler)
        try:
            for case, records in finished:
                for run, record in records:
                    with atomic_path(_path(directory, case, run)) as scratch:
                        np.savez(scratch, **record)
                    bar.update()
        finally:
            finished.close()  # type: ignore[attr-defined]


def _run_batch(job: Job, case: int, runs: list[int]) -> tuple[int, list[tuple[int, Record]]]:
    return case, [(run, job(run)) for run in runs]


def _on_dask(jobs: Sequence[Job], tasks: list[tuple[int, list[int]]], workers: int, scheduler: str | None) -> Iterator:
    from distributed import KilledWorker, as_completed

    with dask_client(workers, scheduler) as client:
        waiting, running = iter(tasks), as_completed(loop=client.loop)

        def top_up() -> None:
            # Each task carries its job, so a dead worker loses nothing, and few are under way, so neither do we.
            room = 2 * max(1, sum(client.nthreads().values())) - running.count()
            for case, runs in itertools.islice(waiting, max(room, 0)):
                running.add(client.submit(_run_batch, jobs[case], case, runs, pure=False))

        try:
            top_up()
            for future in running:
                yield future.result()
                top_up()
        except (KilledWorker, CancelledError, OSError) as error:
            raise InputError(
                f"The cluster failed ({error!s:.200}). The finished runs are saved: the same command resumes. "
                "If workers keep dying, give each more memory."
            ) from error
