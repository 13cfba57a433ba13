"""The `mrblat` command.

Help and usage errors must not wait for NumPy or JAX. So these modules reach the library through its public names,
which load on first use, or import it inside a command.
"""

from collections.abc import Sequence

from mrblat.cli.imports import is_own_process
from mrblat.cli.interruption import end_process_on_signals

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command: that of `arguments`, or else the one that this process was started for."""
    if arguments is None:
        end_process_on_signals()  # first, since Ctrl-C may come during the imports
        is_own_process.set()
    from mrblat.cli import entry

    entry.main(arguments)
