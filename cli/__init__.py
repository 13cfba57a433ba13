"""The `mrblat` command.

Help and usage errors must not wait for NumPy or JAX. So these modules reach the library through its public names,
which load on first use, or import it inside a command.
"""

from mrblat.cli.entry import main

__all__ = ["main"]
