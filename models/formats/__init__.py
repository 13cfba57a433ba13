"""Readers and writers of other people's files: a sub-package for each kind of content."""
