"""Where a command writes. It replaces its own earlier files only, and all of them in one step."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from mrblat.comparisons.reports.authorship import authors
from mrblat.models.formats.signatures import sign
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import (
    PathLike,
    clear_leftovers,
    move_together,
    prepare_directory,
    scratch_folder,
    writing,
)


class Destination:
    """Made before the long work, which it refuses if one of the `names` that `command` may write is taken.

    `former` lists any further names that an earlier run may have written.
    """

    def __init__(
        self, command: str, folder: PathLike, names: Iterable[str], former: Callable[[], Iterable[str]] = tuple
    ) -> None:
        self.command, self.folder = command, prepare_directory(folder)
        self._names, self._former = list(names), former
        self._published: set[str] = set()
        self.check(self._names)
        clear_leftovers(self.folder)

    def check(self, names: Iterable[str]) -> None:
        if refusal := self._refusal(names):
            raise InputError(f"{refusal} Choose another output path, or move it away.")

    def _refusal(self, names: Iterable[str]) -> str | None:
        """Why one of these must not be written. An empty file, as from `mktemp`, has nothing to lose."""
        for path in (self.folder / name for name in names):
            if not os.path.lexists(path) or self.command in (found := authors(path)):
                continue
            if path.is_symlink() or not path.is_file() or path.stat().st_size:
                kind = "a link" if path.is_symlink() else "a folder" if path.is_dir() else "there already"
                maker = f", from mrblat's `{min(found)}`" if len(found) == 1 else ""
                return f"{path} is {kind}{maker}, and `{self.command}` replaces only what it wrote itself."
        return None

    def _earlier(self) -> list[Path]:
        paths = (self.folder / name for name in sorted({*self._names, *self._former()} - self._published))
        return [path for path in paths if self.command in authors(path)]

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """A hidden folder to write in. If the block succeeds, its files take the place of the earlier run's."""
        with scratch_folder(self.folder) as stage:
            yield stage
            self._publish(stage)

    def save_progress(self, stage: Path) -> None:
        """Publish what is finished, so that an interruption spares it, unless it would stand beside an earlier run."""
        if not self._earlier():
            self._publish(stage)

    def _publish(self, stage: Path) -> None:
        new = sorted(stage.iterdir())
        for path in new:
            with writing(self.folder / path.name, self.folder):
                sign(path, self.command)
        with writing("the output", self.folder):
            if refusal := self._refusal(path.name for path in new):  # it came while we worked
                rescue = self._move_to_new_folder(new, "unplaced")
                raise InputError(f"{refusal} The new files are in {rescue}.")
            arrivals = [(path, self.folder / path.name) for path in new]
            old = {*self._earlier(), *(target for _, target in arrivals if target.exists())}
            if len(new) == 1 and old <= {arrivals[0][1]}:
                new[0].replace(arrivals[0][1])
            else:
                # The old go first, so that even a kill leaves no mix.
                with scratch_folder(self.folder) as discarded:
                    move_together([*((path, discarded / path.name) for path in sorted(old)), *arrivals])
        self._published |= {path.name for path in new}

    def set_aside(self) -> None:
        """Tables and figures of earlier runs must not stand beside new runs, nor be lost."""
        if earlier := self._earlier():
            with writing("the earlier report", self.folder):
                self._move_to_new_folder(earlier, "superseded")

    def _move_to_new_folder(self, paths: list[Path], parent: str) -> Path:
        folders = (self.folder / parent / str(number) for number in itertools.count(1))
        folder = prepare_directory(next(path for path in folders if not path.exists()))
        move_together((path, folder / path.name) for path in paths)
        return folder
