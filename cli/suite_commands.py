"""The commands of the benchmark suite."""

from typing import Annotated

import typer

from mrblat import comparisons
from mrblat.cli import options
from mrblat.cli.options import Folder, Methods, MethodSettings, Quiet, Scheduler, Seed, Workers
from mrblat.comparisons import defaults

_METHODS = ",".join(defaults.SUITE_METHODS)
Posteriors = Annotated[
    str | None,
    typer.Option(metavar="A,B,...", help="Names of built-in posteriors, or TOML files. Default: all built-in ones."),
]


def suite(
    out: Folder,
    methods: Methods = _METHODS,
    posteriors: Posteriors = None,
    seed: Seed = 0,
    changes: MethodSettings = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
) -> None:
    """Score methods on a suite of benchmark posteriors.

    Each posterior comes with stored reference draws, so you need not run a sampler.

    It prints the scores. It writes report.html, scores.csv, scores.tex and two figures to DIR. If it is interrupted,
    the same command resumes.

    Example: mrblat suite --methods mrblat,structured -o scores
    """
    done = comparisons.suite(
        options.names(methods),
        None if posteriors is None else options.names(posteriors),
        out,
        seed=seed,
        settings=options.settings(changes),
        workers=workers,
        scheduler=scheduler,
        progress=not quiet,
    )
    print(f"{done}\n\nWrote {out / 'scores.csv'} and {out / 'report.html'}")


def references(
    out: Folder, posteriors: Posteriors = None, seed: Seed = 0, changes: MethodSettings = None, quiet: Quiet = False
) -> None:
    """Sample the reference draws for benchmark posteriors.

    It samples each posterior by sequential Monte Carlo (smc), and checks the draws against NUTS. The built-in
    posteriors already have references, so this is mainly for your own.

    It writes NAME.reference.npz to DIR for each posterior.

    Example: mrblat references --posteriors clear-turn -o references
    """
    chosen = None if posteriors is None else options.names(posteriors)
    for path in comparisons.build_references(
        chosen, out, seed=seed, settings=options.settings(changes), progress=not quiet
    ):
        print(path)
    print(f"\nThe references are in {out}")
