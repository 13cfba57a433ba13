"""Text as Notepad, Excel and other systems save it."""

import codecs
import re
from pathlib import Path

from mrblat.models.support.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"{\\rtf")


def read_text(path: Path, most_megabytes: int) -> str:
    """With plain line ends and no byte-order mark.

    What is not Unicode is read as Windows-1252. Numbers and keys are ASCII, so they are right in any code page.
    """
    try:
        raw = path.read_bytes() if path.stat().st_size <= most_megabytes * 2**20 else None
    except OSError as error:
        raise InputError(f"It cannot be read: {error.strerror}.") from error
    if raw is None:
        raise InputError(f"It is larger than the limit of {most_megabytes} MB. Check that it is the right file.")
    if raw.startswith(_NOT_TEXT):
        raise InputError("It is a workbook or a formatted document. Save it as CSV or plain text.")
    text = _decoded(raw).replace("\ufeff", "").rstrip("\x1a\0")
    if text.count("\0") > len(text) / 20:
        raise InputError("It is not a text file. Save it as CSV or plain text.")
    text = re.sub(r"\r{1,2}\n|\r", "\n", text)
    return re.sub(r"(?m)^```\w*$", "", text)  # as copied from a page of Markdown


def _decoded(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if encoding is None and abs(even - odd) > len(raw[:2000]) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    if encoding is not None:
        return raw.decode(encoding, errors="replace")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
