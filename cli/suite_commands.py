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
    typer.Option(metavar="A,B,...", help="Names of shipped posteriors, or TOML files. Default: all shipped."),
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
    """Score methods on posteriors with stored references. The same command resumes."""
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
    """Sample the references of posteriors anew, by SMC, and check them against NUTS."""
    chosen = None if posteriors is None else options.names(posteriors)
    for path in comparisons.build_references(
        chosen, out, seed=seed, settings=options.settings(changes), progress=not quiet
    ):
        print(path)
    print(f"\nThe references are in {out}")
