"""Recordings on disk: one module for each format, listed in `recording_files`.

A format's module has two functions. `opened(path, names)` is a context manager that yields a dictionary of the
file's arrays: a `StoredField` for each of `names`, and None for any other. `write(path, arrays, version)` writes them.
"""
