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
    snr_offset: Annotated[
        str, typer.Option(metavar="DB,...", help="Add each of these to the signal-to-noise ratio, in dB.")
    ] = "0",
    radars: Annotated[
        str | None, typer.Option(metavar="N,...", help="The numbers of radars to try. Default: the scenario's.")
    ] = None,
    sweeps: Annotated[
        str | None, typer.Option(metavar="N,...", help="The numbers of MRBLaT's update sweeps per pulse to try.")
    ] = None,
    priors: Priors = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=A,B,...", help="Try several values of a setting, as in block=1,4,16. May be repeated."
        ),
    ] = None,
    diagnose: Annotated[
        bool, typer.Option("--diagnose", help="Also estimate each fit's sds as a share of the posterior's.")
    ] = False,
    amplitude: AmplitudeOption = "constant",
    model: ModelOption = None,
    changes: MethodSettings = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    batch: Annotated[
        int, typer.Option(metavar="N", help="The number of runs that a worker takes at a time.")
    ] = defaults.BATCH,
    quiet: Quiet = False,
) -> None:
    """Score methods on many simulated recordings.

    This is a Monte Carlo study: each run has new noise. An option with a list of values adds a case for each value, and
    all combinations are run.

    It prints a table. It writes summary.csv, the figures and each run to DIR. If it is interrupted, the same command
    resumes.

    Example: mrblat study track-b --methods mrblat,structured --runs 64 -o study
    """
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
        str | None,
        typer.Option(
            metavar="NAME",
            help="Record the tracks with this scenario's radars: a built-in one, such as climb, or a TOML file.",
        ),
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
    """Test methods by simulation-based calibration.

    It draws short tracks from the prior, simulates their data and fits them. If a method is right, the truth's rank
    among its draws is uniform. To calibrate a radar's channels, use `mrblat clean`.

    It prints which methods pass. It writes calibration.csv, calibration.png and each run to DIR. If it is interrupted,
    the same command resumes.

    Example: mrblat calibrate --methods nuts,structured -o calibration
    """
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
    runs: Annotated[
        int,
        typer.Option(metavar="N", help="The number of runs for each fault, size of fault and layout of the radars."),
    ] = defaults.FAULT_RUNS,
    modelled_runs: Annotated[
        int,
        typer.Option(
            metavar="N", help="The number of runs in which the model allows for the fault. 0 leaves them out."
        ),
    ] = defaults.MODELLED_FAULT_RUNS,
    seed: Seed = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
) -> None:
    """Measure how the faults of real radars affect a fit.

    It simulates faults, such as a radar that is aimed wrongly or has a late clock. It measures what each costs, and
    whether a warning reports it.

    It writes faults.csv, faults.png and modelled.csv to DIR. If it is interrupted, the same command resumes.

    Example: mrblat faults -o faults
    """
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
    """Repeat the paper's study, and compare with its numbers.

    It runs the paper's Monte Carlo study on its tracks A and B.

    It writes table.csv, table.md and the figures to DIR. If it is interrupted, the same command resumes.

    Example: mrblat reproduce --runs 32 -o reproduction
    """
    done = comparisons.reproduce(out, runs, seed=seed, workers=workers, scheduler=scheduler, progress=not quiet)
    print(f"{done}\n\nThe figures and the table are in {out}")


def bench(
    only: Annotated[str, typer.Option(metavar="A,B,...", help="The benchmarks to run, between commas.")] = _BENCHMARKS,
    quick: Annotated[bool, typer.Option("--quick", help="Use small problems, only to see that it works.")] = False,
    baseline: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER",
            help=f"Time another checkout of mrblat beside this one. --only then chooses from {_WAITS}.",
        ),
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Measure speed and memory against other implementations.

    Run it on an idle machine. It prints its measurements, and writes no results to disk.

    Example: mrblat bench --only mrblat --quick
    """
    print(comparisons.bench(options.names(only), quick=quick, progress=not quiet, baseline=baseline))
