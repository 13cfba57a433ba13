"""Making sure that whatever a folder holds from before is what the present code would write."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np

from mrblat.comparisons.studies.execution import fingerprints
from mrblat.comparisons.studies.execution.records import Record, differences, read_record, run_path
from mrblat.comparisons.studies.execution.workers import Finished, Job, Place, Workers
from mrblat.models.support.code_digest import survey
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import atomic_path, clear_leftovers
from mrblat.models.support.progress import progress_bar


class RunFolder:
    """The saved runs, as the present `jobs` see them. `methods` names the first axis of a record."""

    def __init__(self, directory: Path, jobs: Sequence[Job], methods: Sequence[str], progress: bool) -> None:
        self._directory, self._methods, self._progress = directory, methods, progress
        self._surveys = [survey(job) for job in jobs]  # before they run, which may fill their caches
        self._ledger = fingerprints.Ledger(directory)
        clear_leftovers(directory / "runs")

    def path(self, place: Place) -> Path:
        return run_path(self._directory, *place)

    def _fingerprint(self, place: Place, environment: dict[str, str] | None = None) -> fingerprints.Fingerprint:
        return {"job": self._surveys[place[0]].digest} | (environment or fingerprints.ENVIRONMENT)

    def unproven(self, places: Sequence[Place]) -> list[Place]:
        return [place for place in places if self._fingerprint(place) not in self._ledger.makers(self.path(place))]

    def save(self, done: Finished) -> None:
        if (path := self.path(done.place)).exists():  # another process got there first
            self._ledger = fingerprints.Ledger(self._directory)
            if self.unproven([done.place]):
                self._confirm(done)
            return
        with atomic_path(path) as scratch:
            np.savez(scratch, **done.record)  # type: ignore[arg-type]
            # First, so that a kill leaves no run without its line.
            self._ledger.add(path, scratch.read_bytes(), self._fingerprint(done.place, done.environment))

    def replay(self, places: Sequence[Place], workers: Workers, batch: int) -> None:
        """Do unproven runs again, and refuse the folder at the first that comes out otherwise."""
        if not places:
            return
        self._say(f"Doing {len(places)} saved runs again, to check them. Of the first, {self._change(places[0])}.")
        with progress_bar(f"checking {self._directory.name}", len(places), "run", self._progress) as bar:
            for done in workers.do(places, batch):
                self._confirm(done)
                bar.update()

    def _confirm(self, done: Finished) -> None:
        path = self.path(done.place)
        if found := differences(read_record(path), done.record):
            self._refuse(done.place, found, self._change(done.place))
        self._ledger.add(path, path.read_bytes(), self._fingerprint(done.place, done.environment))

    def spot_check(self, proven: Sequence[Place], workers: Workers) -> None:
        """The user's code may read what no fingerprint sees, such as a file."""
        if not (places := [place for place in proven if self._surveys[place[0]].has_user_code]):
            return
        # A run that diverged would look the same after most changes.
        place = next((saved for saved in places if _is_finite(read_record(self.path(saved)))), places[0])
        self._say("Doing one saved run again, to check that your own code still gives it.")
        (again,) = workers.do([place], 1)
        if not (found := differences(read_record(self.path(place)), again.record)):
            return
        # In one task, since each task starts from a copy of any random generator that the job holds.
        for other in workers.do([place, place], 2):
            for index in differences(again.record, other.record):
                if found.pop(index, None):
                    self._say(f"{self._name(index)} is not reproducible from its seed, so only its code is checked.")
        if found:
            self._refuse(place, found, "something that your code reads, such as a file, has changed")

    def _change(self, place: Place) -> str:
        return fingerprints.what_changed(self._ledger.makers(self.path(place)), self._fingerprint(place))

    def _name(self, index: int | None) -> str:
        return f"`{self._methods[index]}`" if index is not None and index < len(self._methods) else "the run"

    def _refuse(self, place: Place, found: dict[int | None, str], change: str) -> NoReturn:
        index, array = next(iter(found.items()))
        raise InputError(
            f"{self._directory} holds runs that the present code does not give: in {self.path(place).name}, "
            f"{self._name(index)} now has another `{array}`, and {change}. Choose another folder, or go back to "
            "what made these runs. They are untouched, and `load_study` still reads a finished study."
        )

    def _say(self, text: str) -> None:
        if self._progress:
            print(f"{self._directory.name}: {text}", file=sys.stderr)


def _is_finite(record: Record) -> bool:
    return all(np.isfinite(values).all() for values in record.values() if values.dtype.kind == "f")
