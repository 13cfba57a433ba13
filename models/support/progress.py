"""Progress bars on standard error."""

import sys

from tqdm.auto import tqdm


def progress_bar(description: str, total: int, unit: str, show: bool, done: int = 0) -> tqdm:
    # A log file keeps every redraw, so redraw rarely where there is no terminal.
    interval = 0.2 if sys.stderr.isatty() else 15.0
    return tqdm(desc=description, total=total, initial=done, unit=unit, disable=not show, mininterval=interval)
