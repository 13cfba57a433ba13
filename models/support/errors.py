"""The one error and the one warning that the package raises on purpose."""


class InputError(ValueError):
    """A file, field or setting cannot be used. The message names the cause and the fix."""


class DoubtfulResultWarning(UserWarning):
    """A result was produced, but a check on it failed. The same text is in `Result.warnings`."""
