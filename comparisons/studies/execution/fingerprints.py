"""Which code gave each saved run, so that a resume knows the runs that it can take on trust."""

import hashlib
import json
import platform
from collections import defaultdict
from pathlib import Path

from mrblat.models.support.files import writing
from mrblat.models.support.packages import SOURCE_DIGEST, release_of, version_of

Fingerprint = dict[str, str]
"""`job`, and the entries of `ENVIRONMENT`."""

_OF_GENERAL_METHODS = ("blackjax", "optax", "flowjax", "equinox")
_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "scipy", "arviz", *filter(release_of, _OF_GENERAL_METHODS))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


ENVIRONMENT = {
    "mrblat": SOURCE_DIGEST,
    "libraries": ", ".join([f"python {platform.python_version()}", *(f"{n} {version_of(n)}" for n in _LIBRARIES)]),
}


class Ledger:
    """Each line says that some code gave a file with some content.

    That stays true whatever happens next, so lines are only added. A kill, a copied file or another process can leave
    a run without a line, but never with a wrong one.
    """

    def __init__(self, directory: Path) -> None:
        self._path = directory / "fingerprints.jsonl"
        self._known: defaultdict[tuple[str, str], list[Fingerprint]] = defaultdict(list)
        for line in self._path.read_bytes().splitlines() if self._path.is_file() else ():
            try:
                entry = json.loads(line)
                self._known[entry["run"], entry["content"]].append({key: entry[key] for key in ("job", *ENVIRONMENT)})
            except (ValueError, KeyError, TypeError):
                continue  # cut short by a kill

    def makers(self, run: Path) -> list[Fingerprint]:
        """The code known to give this file, oldest first."""
        try:
            return self._known[run.name, _digest(run.read_bytes())]
        except OSError:
            return []

    def add(self, run: Path, content: bytes, fingerprint: Fingerprint) -> None:
        line = json.dumps({"run": run.name, "content": _digest(content)} | fingerprint).encode() + b"\n"
        with writing(self._path, self._path.parent), self._path.open("ab+") as file:
            file.seek(max(file.tell() - 1, 0))
            file.write(line if file.read(1) in (b"", b"\n") else b"\n" + line)


def what_changed(makers: list[Fingerprint], now: Fingerprint) -> str:
    if not makers:
        return "nothing records which code made it"
    then = makers[-1]
    libraries = [library for library in then["libraries"].split(", ") if library not in now["libraries"].split(", ")]
    changes = {
        "job": "a method, the model or the data has changed",
        "mrblat": "mrblat's code has changed",
        "libraries": f"it was made with {', '.join(libraries)}",
    }
    return ", and ".join(text for key, text in changes.items() if then[key] != now[key])
