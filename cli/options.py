"""The arguments that several commands share, and how their text is read."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from mrblat import models
from mrblat.cli.choices import METHODS, RECORDING_SUFFIXES, SCENARIOS, Amplitude

Value = TypeVar("Value")

METHOD_LIST = ", ".join(METHODS)
SCENARIO_LIST = ", ".join(SCENARIOS)
_SUFFIXES = f"{', '.join(RECORDING_SUFFIXES[:-1])} or {RECORDING_SUFFIXES[-1]}"
_PRIOR_HELP = (
    "A TOML file with a [prior] table, or two numbers ZETA,CHI. These give each precision of the process noise the "
    "prior Gamma(shape ZETA/2, rate CHI/2). The paper's is 1,1."
)
_MODEL_HELP = (
    "A TOML file with any keys of build_model, such as dynamics, dimensions, clutter, targets or boresight_sd_deg. "
    "Default: the paper's model."
)
_AMPLITUDE_HELP = "Whether the echo's strength is steady, or fluctuates from pulse to pulse."
_START_HELP = "The target's position at the first recorded pulse, in m. Default: found from the data."
_SET_HELP = "Change a method's setting, as in {}. May be repeated."

RecordingPath = Annotated[Path, typer.Argument(metavar="RECORDING", help=f"A file of radar data: {_SUFFIXES}.")]
RecordingOut = Annotated[
    Path, typer.Option("-o", "--out", metavar="RECORDING", help=f"The file to write. Its name ends in {_SUFFIXES}.")
]
ResultOut = Annotated[str, typer.Option("-o", "--out", metavar="OUT", help="The name for OUT.nc and OUT.csv.")]
Folder = Annotated[Path, typer.Option("-o", "--out", metavar="DIR", help="The folder to write to.")]
ScenarioName = Annotated[
    str, typer.Argument(metavar="SCENARIO", help=f"A TOML file, or a built-in scenario: {SCENARIO_LIST}.")
]
Methods = Annotated[
    str, typer.Option(metavar="A,B,...", help=f"The methods to run, between commas. Choose from {METHOD_LIST}.")
]
Seed = Annotated[int, typer.Option(metavar="N", help="The random seed.")]
Runs = Annotated[int, typer.Option(metavar="N", help="The number of simulated recordings to fit.")]
SnrOffset = Annotated[float, typer.Option(metavar="DB", help="Add this to the signal-to-noise ratio, in dB.")]
Start = Annotated[
    tuple[float, float] | None,
    typer.Option(metavar="X Y", help=_START_HELP),
]
AmplitudeOption = Annotated[Amplitude, typer.Option(help=_AMPLITUDE_HELP)]
PriorOption = Annotated[str | None, typer.Option("--prior", metavar="PRIOR", help=_PRIOR_HELP)]
Priors = Annotated[
    list[str] | None, typer.Option("--prior", metavar="PRIOR", help=f"{_PRIOR_HELP} Repeat it to try several priors.")
]
ModelOption = Annotated[Path | None, typer.Option("--model", metavar="FILE.toml", help=_MODEL_HELP)]
OwnSettings = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help=_SET_HELP.format("draws=500"))
]
MethodSettings = Annotated[
    list[str] | None, typer.Option("--set", metavar="METHOD.NAME=VALUE", help=_SET_HELP.format("nuts.draws=500"))
]
Workers = Annotated[
    int | None,
    typer.Option(
        metavar="N", help="The number of worker processes. 0 runs all in this process. Default: one for each core."
    ),
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")]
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
