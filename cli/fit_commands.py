"""The commands that fit recordings."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from mrblat import comparisons, inference, models
from mrblat.cli import options
from mrblat.cli.choices import Amplitude
from mrblat.cli.imports import without_dask
from mrblat.cli.options import (
    METHOD_LIST,
    AmplitudeOption,
    Folder,
    Methods,
    MethodSettings,
    ModelOption,
    OwnSettings,
    PriorOption,
    Quiet,
    RecordingPath,
    ResultOut,
    Scheduler,
    Seed,
    Start,
)
from mrblat.comparisons import defaults

_DEFAULT_METHODS = ",".join(defaults.COMPARED_METHODS)


def _print_comparison(comparison: "comparisons.Comparison", out: Path) -> None:
    print(f"{comparison}\n\nThe figures and the evidence are in {out / 'report.html'}")


def _own_settings(changes: list[str] | None, method: str) -> dict[str, str | None] | None:
    from mrblat.inference.methods import resolve_methods

    settings = options.settings(changes, method)
    resolve_methods([method], settings)
    return settings.get(method)


def _result_saver(command: str, out: str) -> Callable[["inference.Result"], None]:
    """Checks the names at once, and saves later."""
    from mrblat.comparisons.reports.destination import Destination
    from mrblat.inference.results.files import prepare_result_files
    from mrblat.inference.results.result import crossing_facts

    netcdf, table = prepare_result_files(out)
    destination = Destination(command, netcdf.parent, [netcdf.name, table.name])

    def save(result: "inference.Result") -> None:
        with destination.staged() as stage, without_dask():
            inference.save_result(result, stage / netcdf.name)
        for label, text in crossing_facts(result.diagnostics).items():
            print(f"{label.capitalize()}: {text}.")
        print(f"Wrote {netcdf} and {table}")

    return save


def demo(out: Folder = Path("demo"), quiet: Quiet = False) -> None:
    """See how much variance MRBLaT loses, on simulated data.

    It simulates part of the paper's track A. It fits that with mrblat, svi-meanfield, structured, kalman and nuts,
    which takes a few minutes.

    It prints the verdict. It writes report.html, metrics.json, the figures and each method's result to DIR.

    Example: mrblat demo -o demo
    """
    _print_comparison(comparisons.demo(out, progress=not quiet), out)


def fit(
    recording: RecordingPath,
    out: ResultOut,
    method: Annotated[
        str, typer.Option("--method", metavar="METHOD", help=f"The inference method. Choose from {METHOD_LIST}.")
    ] = "mrblat",
    seed: Seed = 0,
    start: Start = None,
    amplitude: AmplitudeOption = "constant",
    model: ModelOption = None,
    prior: PriorOption = None,
    changes: OwnSettings = None,
    evidence: Annotated[
        bool,
        typer.Option(
            "--evidence", help="Also compute the log-likelihood, a predictive check, and a guide's ELBO and Pareto k."
        ),
    ] = False,
    diagnose: Annotated[
        bool, typer.Option("--diagnose", help="Also estimate how far the fit is from the posterior.")
    ] = False,
    quiet: Quiet = False,
) -> None:
    """Estimate the track in a recording with one method.

    The default method is the paper's mean field, whose intervals are often too narrow. The method structured keeps the
    correlation over time.

    It writes the whole result to OUT.nc. It writes the mean and sd at each pulse (time step) to OUT.csv.

    Example: mrblat fit a.nc --method structured -o track
    """
    with without_dask():
        settings, loaded = _own_settings(changes, method), models.load_recording(recording)
    save = _result_saver("fit", out)
    result = inference.fit(
        loaded,
        method,
        seed=seed,
        start=start,
        amplitude=amplitude,
        model=options.model(model),
        prior=options.prior(prior),
        settings=settings,
        evidence=evidence,
        diagnose=diagnose,
        progress=not quiet,
    )
    if diagnose:
        print(f"{result.diagnosis}\n")
    save(result)


def diagnose(
    result: Annotated[Path, typer.Argument(metavar="RESULT.nc", help="A saved fit, of any method.")],
    recording: RecordingPath,
    out: Annotated[
        Path | None,
        typer.Option("-o", "--out", metavar="DIR", help="A folder for the figure, its numbers and the table."),
    ] = None,
    seed: Seed = 0,
    start: Start = None,
    amplitude: Annotated[
        Amplitude | None, typer.Option(help="The model of the echo's strength. Default: the result's own.")
    ] = None,
    model: ModelOption = None,
    prior: PriorOption = None,
    quiet: Quiet = False,
) -> None:
    """Estimate how much variance a saved fit has lost.

    It estimates the posterior from the model's gradients, so it needs no NUTS reference and no true track. It uses the
    result's own prior and start unless you give others. If the fit had a --model, give that again.

    It prints its finding. With -o, it also writes a figure, the figure's numbers and a LaTeX table to DIR.

    Example: mrblat diagnose track.nc a.nc -o diagnosis
    """
    from mrblat.comparisons.charts.diagnosis_files import diagnosis_writer

    fitted, loaded = inference.load_result(result), models.load_recording(recording)
    write = None if out is None else diagnosis_writer(out)
    found = inference.diagnose(
        fitted,
        loaded,
        seed=seed,
        start=start,
        amplitude=amplitude,
        model=options.model(model),
        prior=options.prior(prior),
        progress=not quiet,
    )
    print(found)
    if write is not None:
        write(found)
        print(f"\nThe figure, its numbers and the table are in {out}")


def compare(
    recording: RecordingPath,
    out: Folder,
    methods: Methods = _DEFAULT_METHODS,
    seed: Seed = 0,
    start: Start = None,
    amplitude: AmplitudeOption = "constant",
    model: ModelOption = None,
    prior: PriorOption = None,
    changes: MethodSettings = None,
    reference: Annotated[
        Path | None,
        typer.Option(
            metavar="RESULT.nc",
            help="Reuse this saved result of an exact sampler. It must be of the same data, prior and model.",
        ),
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Fit a recording with several methods, and compare them.

    Each fit is scored against the true track, if the recording has one. It is also scored against a reference: an exact
    sampler, such as nuts, that passed its checks. With no reference, each fit is diagnosed instead. Where the default
    methods do not suit the data or the model, structured takes the place of kalman.

    It prints the verdict. It writes report.html, metrics.json, the figures and each method's result to DIR.

    Example: mrblat compare a.nc --methods mrblat,structured,nuts -o comparison
    """
    comparison = comparisons.compare(
        models.load_recording(recording),
        options.names(methods),
        out,
        seed=seed,
        start=start,
        amplitude=amplitude,
        model=options.model(model),
        prior=options.prior(prior),
        settings=options.settings(changes),
        title=str(recording),
        reference=reference,
        progress=not quiet,
    )
    _print_comparison(comparison, out)


def budget(
    recordings: Annotated[list[Path], typer.Argument(metavar="RECORDING...", help="One or more files of radar data.")],
    out: Folder,
    seed: Seed = 0,
    amplitude: AmplitudeOption = "constant",
    prior: PriorOption = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Change a setting of nuts, as in draws=500. May be repeated."),
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Measure what each of MRBLaT's approximations costs.

    It removes the approximations one at a time, and scores each fit against NUTS.

    It prints a table. It writes budget.json, budget.png and budget-snr.png to DIR.

    Example: mrblat budget a.nc b.nc -o budget
    """
    found = comparisons.error_budget(
        {str(path): models.load_recording(path) for path in recordings},
        out,
        seed=seed,
        amplitude=amplitude,
        prior=options.prior(prior),
        nuts_settings=_own_settings(changes, "nuts"),
        progress=not quiet,
    )
    print(f"{found}\n\nThe figures and the numbers are in {out}")


def network(
    recording: RecordingPath,
    out: ResultOut,
    scheduler: Scheduler = None,
    seed: Seed = 0,
    start: Start = None,
    model: ModelOption = None,
    prior: PriorOption = None,
    changes: OwnSettings = None,
    quiet: Quiet = False,
) -> None:
    """Track with a separate process for each radar.

    Each process sees only its own radar's data, and exchanges short messages with the others.

    It prints what was sent and received. It writes the track to OUT.nc and OUT.csv.

    Example: mrblat network a.nc -o live
    """
    settings, loaded = _own_settings(changes, "network"), models.load_recording(recording)
    save = _result_saver("network", out)
    result = inference.run_network(
        loaded,
        scheduler=scheduler,
        seed=seed,
        start=start,
        model=options.model(model),
        prior=options.prior(prior),
        settings=settings,
        progress=not quiet,
    )
    found = result.diagnostics
    print(f"The radars broadcast {found['bytes_sent']:,} bytes, in messages of {found['message_bytes']}.")
    for radar, counts in found["received"].items():
        print(f"Radar {radar} received: {', '.join(f'{count} {outcome}' for outcome, count in counts.items())}.")
    print(f"Their tracks differ from radar {found['shown_radar']}'s by {found['largest_disagreement']:.2g} m at most.")
    save(result)
