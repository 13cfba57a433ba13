"""The commands' arguments. Each one is a thin call of a public function."""

from pathlib import Path
from typing import Annotated

import typer

from mrblat import comparisons, inference, models
from mrblat.comparisons.comparison import DEFAULT_METHODS
from mrblat.inference.methods import resolve_methods
from mrblat.inference.result_files import prepare_result_files
from mrblat.models.files import prepare_file
from mrblat.models.likelihood import Amplitude
from mrblat.models.recording_files import SUFFIXES

app = typer.Typer(
    help="Track a target from raw MIMO radar signals with MRBLaT, and check its posterior against NUTS.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_METHOD_LIST = ", ".join(inference.method_names())
_DEFAULT_METHODS = ",".join(DEFAULT_METHODS)
RecordingPath = Annotated[Path, typer.Argument(metavar="RECORDING", help="A .nc or .npz recording.")]
Folder = Annotated[Path, typer.Option("-o", "--out", metavar="DIR", help="The folder to write to.")]
Methods = Annotated[str, typer.Option(metavar="A,B,...", help=f"From: {_METHOD_LIST}.")]
Seed = Annotated[int, typer.Option(metavar="N", help="The random seed.")]
Start = Annotated[
    tuple[float, float] | None,
    typer.Option(metavar="X Y", help="The position in m at the first recorded pulse. Default: found from the data."),
]
AmplitudeOption = Annotated[Amplitude, typer.Option(help="The model of the echo's amplitude.")]
MethodSettings = Annotated[
    list[str] | None, typer.Option("--set", metavar="METHOD.NAME=VALUE", help="Change a setting. May be repeated.")
]
Quiet = Annotated[bool, typer.Option("-q", "--quiet", help="Show no progress bars.")]


def _names(methods: str) -> list[str]:
    return [name.strip() for name in methods.split(",") if name.strip()]


def _settings(assignments: list[str] | None, method: str | None = None) -> dict[str, dict[str, str | None]]:
    settings: dict[str, dict[str, str | None]] = {}
    for assignment in assignments or ():
        key, equals, value = assignment.partition("=")
        owner, _, name = key.strip().rpartition(".")
        if not equals or not (owner := owner or method or ""):
            raise models.InputError(f"Cannot read --set {assignment}. Write it as in --set mrblat.sweeps=50.")
        settings.setdefault(owner, {})[name] = None if value.strip().lower() == "none" else value.strip()
    return settings


def _print_comparison(comparison: comparisons.Comparison, out: Path) -> None:
    print(f"{comparison}\n\nThe figures and the evidence are in {out / 'report.html'}")


@app.command()
def demo(out: Folder = Path("demo"), quiet: Quiet = False) -> None:
    """Compare MRBLaT, Kalman and NUTS on a stretch of track A."""
    _print_comparison(comparisons.demo(out, progress=not quiet), out)


@app.command()
def simulate(
    scenario: Annotated[str, typer.Argument(metavar="SCENARIO", help="track-a or track-b.")],
    out: Annotated[Path, typer.Option("-o", "--out", metavar="RECORDING", help="A name ending in .nc or .npz.")],
    seed: Seed = 0,
    snr_offset: Annotated[float, typer.Option(metavar="DB", help="Added to the SNR.")] = 0.0,
    time_domain: Annotated[bool, typer.Option("--time-domain", help="Generate every time sample.")] = False,
    quiet: Quiet = False,
) -> None:
    """Simulate a scenario and save the recording."""
    prepare_file(out, SUFFIXES)
    recording = models.simulate(scenario, seed=seed, snr_offset=snr_offset, time_domain=time_domain, progress=not quiet)
    models.save_recording(recording, out)
    print(f"Wrote {out}: {recording}")


@app.command()
def fit(
    recording: RecordingPath,
    out: Annotated[str, typer.Option("-o", "--out", metavar="OUT", help="Writes OUT.nc and OUT.csv.")],
    method: Annotated[str, typer.Option("--method", metavar="METHOD", help=f"One of: {_METHOD_LIST}.")] = "mrblat",
    seed: Seed = 0,
    start: Start = None,
    amplitude: AmplitudeOption = "constant",
    changes: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Change a setting. May be repeated.")
    ] = None,
    evidence: Annotated[
        bool, typer.Option("--evidence", help="Add the log-likelihood, a predictive check, the ELBO and Pareto k.")
    ] = False,
    quiet: Quiet = False,
) -> None:
    """Estimate the track in a recording with one method."""
    settings = _settings(changes, method)
    resolve_methods([method], settings)
    loaded = models.load_recording(recording)
    prepare_result_files(out)
    result = inference.fit(
        loaded,
        method,
        seed=seed,
        start=start,
        amplitude=amplitude,
        settings=settings.get(method),
        evidence=evidence,
        progress=not quiet,
    )
    print("Wrote {} and {}".format(*inference.save_result(result, out)))


@app.command()
def compare(
    recording: RecordingPath,
    out: Folder,
    methods: Methods = _DEFAULT_METHODS,
    seed: Seed = 0,
    start: Start = None,
    amplitude: AmplitudeOption = "constant",
    changes: MethodSettings = None,
    quiet: Quiet = False,
) -> None:
    """Fit a recording with several methods, and score them."""
    comparison = comparisons.compare(
        models.load_recording(recording),
        _names(methods),
        out,
        seed=seed,
        start=start,
        amplitude=amplitude,
        settings=_settings(changes),
        title=str(recording),
        progress=not quiet,
    )
    _print_comparison(comparison, out)
