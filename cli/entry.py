"""The list of commands, and the process around one: its messages, exit status and compilation cache."""

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import typer

from mrblat.cli import fit_commands, recording_commands, study_commands, suite_commands
from mrblat.models import DoubtfulResultWarning, InputError
from mrblat.models.support.programs.compilation_cache import keep_compilations

app = typer.Typer(
    help="Track a target from raw MIMO radar signals with MRBLaT, and check its posterior against NUTS.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    *(fit_commands.demo, recording_commands.simulate, recording_commands.import_),
    *(recording_commands.inspect, recording_commands.clean),
    *(fit_commands.fit, fit_commands.compare, fit_commands.budget, fit_commands.network),
    *(study_commands.study, study_commands.calibrate, study_commands.faults),
    *(suite_commands.suite, suite_commands.references),
    *(study_commands.reproduce, study_commands.bench),
):
    app.command(command.__name__.rstrip("_"))(command)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command. Exit with 0, or with 2 and one message for bad input."""
    keep_compilations()
    # The libraries' imports and JAX's tracing make millions of objects that last. Looking through them takes a second.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    with warnings.catch_warnings():
        warnings.simplefilter("always", DoubtfulResultWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="mrblat")
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
