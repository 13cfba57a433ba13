"""The list of commands, and the process around one: its messages, exit status and compilation cache."""

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import typer

from mrblat.cli import fit_commands, recording_commands, study_commands, suite_commands
from mrblat.cli.interruption import MESSAGE, termination_as_interrupt
from mrblat.models import DoubtfulResultWarning, InputError
from mrblat.models.support.files import NO_ROOM
from mrblat.models.support.programs.compilation_cache import keep_compilations

app = typer.Typer(
    help=(
        "Track a target from raw radar signals with MRBLaT, a mean-field variational method, and measure how much "
        "variance a fit has lost against NUTS.\n\nStart with `mrblat demo`. For one command's help, run "
        "`mrblat COMMAND --help`."
    ),
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    *(fit_commands.demo, recording_commands.simulate, recording_commands.import_),
    *(recording_commands.inspect, recording_commands.clean),
    *(fit_commands.fit, fit_commands.diagnose, fit_commands.compare, fit_commands.budget, fit_commands.network),
    *(study_commands.study, study_commands.calibrate, study_commands.faults),
    *(suite_commands.suite, suite_commands.references),
    *(study_commands.reproduce, study_commands.bench),
):
    # A summary that is given wraps in a narrow terminal. One that is left to Typer is cut off.
    app.command(command.__name__.rstrip("_"), short_help=(command.__doc__ or "").partition("\n")[0])(command)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command. Exit with 0, or with one message: 2 for bad input or a full disk, and 130 for Ctrl-C."""
    keep_compilations()
    # The libraries' imports and JAX's tracing make millions of objects that last. Looking through them takes a second.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    with warnings.catch_warnings(), termination_as_interrupt():
        warnings.simplefilter("always", DoubtfulResultWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="mrblat")
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
        except OSError as error:  # from a library's own files
            if error.errno not in NO_ROOM:
                raise
            place = Path(error.filename).absolute().parent if error.filename else "the output or temporary folder"
            print(f"Error: There is no room in {place} ({error.strerror}). Free some space there.", file=sys.stderr)
            sys.exit(2)
        except SystemExit as end:
            if end.code == 130:  # what Typer makes of a KeyboardInterrupt
                print(MESSAGE, file=sys.stderr)
            raise


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    code = f" [{message.code}]" if isinstance(message, DoubtfulResultWarning) else ""
    print(f"Warning: {message}{code}", file=sys.stderr)
