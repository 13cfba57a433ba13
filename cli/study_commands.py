"""The commands that run many fits."""

from pathlib import Path
from typing import Annotated

import typer

from mrblat import comparisons
from mrblat.cli import choices, options
from mrblat.cli.options import (
    AmplitudeOption,
    Folder,
    Methods,
    MethodSettings,
    ModelOption,
    Priors,
    Quiet,
    Runs,
    ScenarioName,
    Scheduler,
    Seed,
    SnrOffset,
    Workers,
)
from mrblat.comparisons import defaults

_CALIBRATED, _BENCHMARKS = ",".join(defaults.CALIBRATED_METHODS), ",".join(choices.BENCHMARKS)
_WAITS = ", ".join(choices.WAITS)


def study(
    scenario: ScenarioName,
    methods: Methods,
    runs: Runs,
    out: Folder,
    seed: Seed = 0,
    snr_offset: Annotated[str, typer.Option(metavar="DB,...", help="Added to the SNR. A list sweeps it.")] = "0",
    radars: Annotated[str | None, typer.Option(metavar="N,...", help="Numbers of radars to sweep.")] = None,
    sweeps: Annotated[str | None, typer.Option(metavar="N,...", help="MRBLaT's sweeps for each pulse.")] = None,
    priors: Priors = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=A,B,...", help="Sweep a setting, as in block=1,4,16. May be repeated."),
    ] = None,
    diagnose: Annotated[bool, typer.Option("--diagnose", help="Diagnose each fit, for its sd ratio.")] = False,
    amplitude: AmplitudeOption = "constant",
    model: ModelOption = None,
    changes: MethodSettings = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    batch: Annotated[int, typer.Option(metavar="N", help="Runs in one Dask task.")] = defaults.BATCH,
    quiet: Quiet = False,
) -> None:
    """Run a Monte Carlo study. The same command resumes it."""
    done = comparisons.study(
        scenario,
        options.names(methods),
        runs,
        out,
        seed=seed,
        snr_offsets=options.numbers(snr_offset, float, "--snr-offset") or (),
        radar_counts=options.numbers(radars, int, "--radars"),
        sweeps=options.numbers(sweeps, int, "--sweeps"),
        priors=list(filter(None, map(options.prior, priors or ()))),
        amplitude=amplitude,
        model=options.model(model),
        settings=options.settings(changes),
        workers=workers,
        scheduler=scheduler,
        batch=batch,
        vary=options.varied(vary),
        diagnose=diagnose,
        progress=not quiet,
    )
    print(f"{done}\n\nWrote {out / 'summary.csv'}")


def calibrate(
    out: Folder,
    methods: Methods = _CALIBRATED,
    runs: Runs = defaults.CALIBRATION_RUNS,
    scenario: Annotated[
        str | None, typer.Option(metavar="NAME", help="Its radars record each track, as in doppler, climb or a file.")
    ] = None,
    seed: Seed = 0,
    snr_offset: SnrOffset = 0.0,
    amplitude: AmplitudeOption = "constant",
    model: ModelOption = None,
    changes: MethodSettings = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
) -> None:
    """Test posteriors by simulation-based calibration."""
    done = comparisons.calibrate(
        out,
        options.names(methods),
        runs,
        seed=seed,
        scenario=scenario,
        snr_offset=snr_offset,
        amplitude=amplitude,
        model=options.model(model),
        settings=options.settings(changes),
        workers=workers,
        scheduler=scheduler,
        progress=not quiet,
    )
    print(f"{done}\n\nWrote {out / 'calibration.csv'} and {out / 'calibration.png'}")


def faults(
    out: Folder,
    runs: Annotated[int, typer.Option(metavar="N", help="Runs of each fault, size and layout.")] = defaults.FAULT_RUNS,
    modelled_runs: Annotated[
        int, typer.Option(metavar="N", help="Runs with each fault in the model. 0 leaves them out.")
    ] = defaults.MODELLED_FAULT_RUNS,
    seed: Seed = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
) -> None:
    """Measure what the faults of real radars cost, and whether they are warned about."""
    done = comparisons.fault_study(
        out, runs, modelled_runs=modelled_runs, seed=seed, workers=workers, scheduler=scheduler, progress=not quiet
    )
    print(f"{done}\n\nThe figure and the tables are in {out}")


def reproduce(
    out: Folder,
    runs: Runs = defaults.PAPER_RUNS,
    seed: Seed = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
) -> None:
    """Repeat the paper's study, and set its figures beside ours."""
    done = comparisons.reproduce(out, runs, seed=seed, workers=workers, scheduler=scheduler, progress=not quiet)
    print(f"{done}\n\nThe figures and the table are in {out}")


def bench(
    only: Annotated[str, typer.Option(metavar="A,B,...", help="The parts to run.")] = _BENCHMARKS,
    quick: Annotated[bool, typer.Option("--quick", help="Small problems, to see that it works.")] = False,
    baseline: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help=f"Another checkout, to time beside this one. The parts are then {_WAITS}."),
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Measure speed and memory against other implementations."""
    print(comparisons.bench(options.names(only), quick=quick, progress=not quiet, baseline=baseline))
