"""The arguments that several commands share, and how their text is read."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from mrblat import models
from mrblat.cli.choices import METHODS, RECORDING_SUFFIXES, Amplitude

Value = TypeVar("Value")

METHOD_LIST = ", ".join(METHODS)
_SUFFIXES = " or ".join(RECORDING_SUFFIXES)
_PRIOR_HELP = "ZETA,CHI, or a TOML file with a [prior] table."

RecordingPath = Annotated[Path, typer.Argument(metavar="RECORDING", help=f"A recording: {_SUFFIXES}.")]
RecordingOut = Annotated[Path, typer.Option("-o", "--out", metavar="RECORDING", help=f"Ends in {_SUFFIXES}.")]
ResultOut = Annotated[str, typer.Option("-o", "--out", metavar="OUT", help="Writes OUT.nc and OUT.csv.")]
Folder = Annotated[Path, typer.Option("-o", "--out", metavar="DIR", help="The folder to write to.")]
ScenarioName = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="track-a, track-b, climb, doppler, clutter or a TOML file.")
]
Methods = Annotated[str, typer.Option(metavar="A,B,...", help=f"From: {METHOD_LIST}.")]
Seed = Annotated[int, typer.Option(metavar="N", help="The random seed.")]
Runs = Annotated[int, typer.Option(metavar="N", help="How many Monte Carlo runs.")]
SnrOffset = Annotated[float, typer.Option(metavar="DB", help="Added to the SNR.")]
Start = Annotated[
    tuple[float, float] | None,
    typer.Option(metavar="X Y", help="The position in m at the first recorded pulse. Default: found from the data."),
]
AmplitudeOption = Annotated[Amplitude, typer.Option(help="The model of the echo's amplitude.")]
PriorOption = Annotated[str | None, typer.Option("--prior", metavar="PRIOR", help=_PRIOR_HELP)]
Priors = Annotated[list[str] | None, typer.Option("--prior", metavar="PRIOR", help=f"{_PRIOR_HELP} Repeat to sweep.")]
ModelOption = Annotated[
    Path | None, typer.Option("--model", metavar="FILE.toml", help="The errors of real radars to infer.")
]
OwnSettings = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Change a setting. May be repeated.")
]
MethodSettings = Annotated[
    list[str] | None, typer.Option("--set", metavar="METHOD.NAME=VALUE", help="Change a setting. May be repeated.")
]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Local worker processes. Default: one a core. 0 uses this process.")
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler, not a local one.")]
Quiet = Annotated[bool, typer.Option("-q", "--quiet", help="Show no progress bars.")]


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def numbers(text: str | None, kind: Callable[[str], Value], option: str) -> list[Value] | None:
    try:
        return None if text is None else [kind(part) for part in text.split(",")]
    except ValueError:
        raise models.InputError(f"Cannot read {option} {text}. Give numbers between commas, as in 1,2,4.") from None


def prior(text: str | None) -> "models.Prior | None":
    if text is None:
        return None
    try:
        zeta, chi = map(float, text.split(","))
    except ValueError:
        return models.load_prior(text)
    return models.Prior(zeta, chi)


def model(path: Path | None) -> Callable[..., Any] | None:
    return None if path is None else models.load_model(path)


def settings(assignments: list[str] | None, method: str | None = None) -> dict[str, dict[str, str | None]]:
    """By method. A name without a method belongs to `method`."""
    changes: dict[str, dict[str, str | None]] = {}
    for assignment in assignments or ():
        key, equals, value = assignment.partition("=")
        owner, _, name = key.strip().rpartition(".")
        if not equals or not (owner := owner or method or ""):
            raise models.InputError(f"Cannot read --set {assignment}. Write it as in --set mrblat.sweeps=50.")
        changes.setdefault(owner, {})[name] = _value(value)
    return changes


def varied(assignments: list[str] | None) -> dict[str, list[str | None]]:
    found: dict[str, list[str | None]] = {}
    for assignment in assignments or ():
        key, _, values = assignment.partition("=")
        if not names(values):
            raise models.InputError(f"Cannot read --vary {assignment}. Write it as in --vary block=1,4,16.")
        found.setdefault(key.strip(), []).extend(map(_value, names(values)))
    return found


def _value(text: str) -> str | None:
    return None if text.strip().lower() == "none" else text.strip()
