"""Recordings on disk: one module for each format, listed in `recording_files`."""
