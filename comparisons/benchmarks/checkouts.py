"""Running this package, or another checkout of it, in processes of its own and with the same libraries."""

import compileall
import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mrblat.models.support.errors import InputError

OURS = Path(__file__).parents[2]
_FOLDERS = ("models", "inference", "comparisons", "cli")
_COMMAND = "from mrblat.cli import main; main()"


class Checkout:
    """A copy with its bytecode, as an installation has, and with a cache folder of its own."""

    def __init__(self, source: Path, home: Path) -> None:
        if missing := [name for name in _FOLDERS if not (source / name / "__init__.py").is_file()]:
            raise InputError(f"{source} is no checkout of mrblat: it has no package {missing[0]}/.")
        for name in _FOLDERS:
            shutil.copytree(source / name, home / "code/mrblat" / name, ignore=shutil.ignore_patterns("__pycache__"))
        (home / "code/mrblat/__init__.py").touch()  # so that no installed copy shares the name
        compileall.compile_dir(home / "code", quiet=2)
        self.source, self.home = source, home
        self._environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
        self._environment |= {"PYTHONPATH": str(home / "code"), "XDG_CACHE_HOME": str(home / "cache")}

    def empty_cache(self) -> None:
        shutil.rmtree(self.home / "cache", ignore_errors=True)

    def command(self, *arguments: object, **variables: str) -> float:
        """The seconds that `mrblat` takes, from the start of its process to the end."""
        began, line = time.perf_counter(), [sys.executable, "-c", _COMMAND, *map(str, arguments)]
        done = subprocess.run(line, cwd=self.home, env=self._environment | variables, capture_output=True, text=True)
        if done.returncode:
            raise InputError(f"`mrblat {arguments[0]}` failed in {self.source}: {done.stderr[-500:]}")
        return time.perf_counter() - began

    @contextmanager
    def fits(self) -> Iterator[Callable[..., dict[str, Any]]]:
        """`probe.timed_fit`, in one process that stays warm."""
        line, log = [sys.executable, "-P", str(Path(__file__).with_name("probe.py"))], self.home / "probe.log"
        environment = self._environment | {"JAX_COMPILATION_CACHE_DIR": str(self.home / "cache" / "mrblat")}
        with (
            log.open("w") as errors,
            subprocess.Popen(
                line, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors, text=True
            ) as process,
        ):

            def ask(path: Path | str, method: str, **settings: Any) -> dict[str, Any]:
                assert process.stdin and process.stdout
                print(json.dumps([str(path), method, settings]), file=process.stdin, flush=True)
                if not (answer := process.stdout.readline()):
                    raise InputError(f"`{method}` failed in {self.source}: {log.read_text()[-500:]}")
                found = json.loads(answer)
                if not Path(found["source"]).is_relative_to(self.home):
                    raise InputError(f"Python ran {found['source']}, and not the copy of {self.source}.")
                return found

            try:
                yield ask
            finally:
                process.kill()
