"""The one error and the one warning that the package raises on purpose, and the codes of its warnings."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any, Literal


class InputError(ValueError):
    """A file, field or setting cannot be used. The message names the cause and the fix."""


class Doubt(str):
    """A warning's text, with a `code` by which a program can tell its kind."""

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
        """The kind of warning, such as `not-converged`. It is `other` for plain text."""
        return code_of(self.args[0] if self.args else None)


@contextlib.contextmanager
def warnings_of_thread(action: Literal["ignore", "error"], category: type[Warning] = Warning) -> Iterator[None]:
    """`warnings.catch_warnings` would hide other threads' warnings too, and two blocks that overlap never end."""
    threads = {threading.get_ident()}

    class Matching(type):
        def __subclasscheck__(cls, given: type) -> bool:
            return threading.get_ident() in threads and issubclass(given, category)

    of_thread: Any = Matching("WarningOfThread", (Warning,), {})
    warnings.simplefilter(action, of_thread)
    try:
        yield
    finally:
        threads.clear()  # another thread may hold a copy of the filters
        with contextlib.suppress(ValueError):
            warnings.filters.remove((action, None, of_thread, None, 0))  # type: ignore[attr-defined]
