"""The one error and the one warning that the package raises on purpose, and the codes of its warnings."""

from typing import Any


class InputError(ValueError):
    """A file, field or setting cannot be used. The message names the cause and the fix."""


class Doubt(str):
    """A warning's text, with a `code` by which a program can tell its kind. docs/warnings.md lists the codes."""

    code: str

    def __new__(cls, code: str, text: str) -> "Doubt":
        doubt = super().__new__(cls, text)
        doubt.code = code
        return doubt

    def __getnewargs__(self) -> Any:
        return self.code, str(self)


def code_of(warning: object) -> str:
    """`other` for plain text, such as a registered method's own warning."""
    return warning.code if isinstance(warning, Doubt) else "other"


class DoubtfulResultWarning(UserWarning):
    """A result was produced, but a check on it failed. The same text is in `Result.warnings`."""

    @property
    def code(self) -> str:
        return code_of(self.args[0] if self.args else None)
