"""The `mrblat` command."""

from mrblat.cli.entry import main

__all__ = ["main"]
