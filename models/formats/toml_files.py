"""TOML files checked against a schema, with messages that name the key and the fix."""

import collections
import difflib
import re
import tomllib
import typing
from pathlib import Path
from typing import Annotated, Any, TypeVar

import pydantic

from mrblat.models.formats.text_files import read_text
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import check_format_version

FORMAT_VERSION = 1
# Strings and comments match first, so that what follows them in a pattern applies to the rest only. An open string
# matches too, or each quote inside it would begin another search of the line.
_QUOTED = r"""("(?:\\.|[^"\\\n])*+"?|'[^'\n]*'|#.*)"""
_MOST_KEY_PARTS = 16  # tomllib's time and memory grow with their square
_TYPOGRAPHY = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\u2013": "-", "\u200b": None})


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    return value


Number = Annotated[float, pydantic.BeforeValidator(_not_a_switch), pydantic.Field(ge=-1e15, le=1e15)]
Positive = Annotated[Number, pydantic.Field(ge=1e-15)]
Size = Annotated[Number, pydantic.Field(ge=0)]
Count = Annotated[int, pydantic.BeforeValidator(_not_a_switch), pydantic.Field(ge=1, le=2**31)]
Point = Annotated[list[Number], pydantic.Field(min_length=2, max_length=2)]
Numbers = Annotated[list[Number], pydantic.Field(min_length=1, max_length=64)]
AnyCase = pydantic.BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)


class Keys(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)


Schema = TypeVar("Schema", bound=Keys)


def read_toml(path: Path) -> dict[str, Any]:
    """The tables, with keys in lower case and without `format_version`."""
    text = re.sub(r"[“”„]([^\"“”„\n]*)[“”]", r'"\1"', read_text(path, 1))
    text = re.sub(_QUOTED + r"|[^\x00-\x7f]", lambda found: found[1] or found[0].translate(_TYPOGRAPHY), text)
    for number, line in enumerate(re.sub(_QUOTED, "", text).split("\n"), 1):
        _check_line(line, number)
    try:
        tables = _lower_case(tomllib.loads(text))
    except RecursionError:
        raise InputError("Its brackets are nested too deeply. Check that it is the right file.") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"It is not valid TOML: {error}. Write `key = value` once for each key, with text in quotes, numbers "
            "without units, and / in paths."
        ) from None
    check_format_version(tables.pop("format_version", FORMAT_VERSION), FORMAT_VERSION)
    return tables


def _check_line(line: str, number: int) -> None:
    """`line` is without its strings and comment."""
    if any(piece.count(".") >= _MOST_KEY_PARTS for piece in re.split("[=,]", line)):
        raise InputError(f"Line {number} has a key nested past the limit of {_MOST_KEY_PARTS} parts. Check the file.")
    # In [0, 1,5, 3], TOML would see four whole numbers.
    is_alone = re.search(r"=\s*[-+]?[\d.]+,\d", line)
    if is_alone or (re.search(r"\d,\d", line) and re.search(r"\d(, |;) *[-+]?\d", line)):
        raise InputError(
            f"Line {number} seems to have a comma inside a number. Write 1.5 and 1500, and put a space after "
            "every comma of a list."
        )


def _lower_case(value: Any) -> Any:
    if isinstance(value, list):
        return [_lower_case(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    keys = [key.strip().lower().replace("-", "_") for key in value]
    if repeated := [key for key, count in collections.Counter(keys).items() if count > 1]:
        raise InputError(f"`{repeated[0]}` is given twice, in different spellings. Keep one.")
    return dict(zip(keys, map(_lower_case, value.values()), strict=True))


def checked(tables: dict[str, Any], schema: type[Schema]) -> Schema:
    try:
        return schema.model_validate(tables)
    except pydantic.ValidationError as failure:
        # A misspelt key is missing too, and the spelling is the cause.
        error = min(failure.errors(), key=lambda entry: entry["type"] != "extra_forbidden")
    place = _place(error["loc"])
    if error["type"] == "extra_forbidden":
        known, key = list(_section_at(schema, error["loc"][:-1]).model_fields), str(error["loc"][-1])[:60]
        meant = [name for name in known if name.startswith(f"{key}_")] or difflib.get_close_matches(key, known, n=1)
        hint = f"Did you mean `{meant[0]}`?" if meant else f"The keys there are {', '.join(known)}."
        raise InputError(f"{place} is not a key. {hint}")
    if error["type"] == "missing":
        raise InputError(f"{place} is missing. Add it.")
    if error["type"] == "model_type":
        raise InputError(f"{place} must be a table of keys.")
    reason = error["msg"].removeprefix("Value error, ")
    raise InputError(f"{place} is {error['input']!r:.60}: {reason[0].lower()}{reason[1:]}.")


def _place(location: tuple[int | str, ...]) -> str:
    return "`" + "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part:.60}" for part in location)[1:] + "`"


def _section_at(schema: type[Keys], location: tuple[int | str, ...]) -> type[Keys]:
    for key in (part for part in location if isinstance(part, str)):
        annotation: Any = schema.model_fields[key].annotation
        while typing.get_args(annotation):
            annotation = typing.get_args(annotation)[0]
        schema = annotation
    return schema


def beside(toml: Path, name: str) -> Path:
    """A file that `toml` names, relative to its own folder."""
    if re.search(r"[\x00-\x1f]", name):
        raise InputError(f"The path {name!r} holds a control character. Write / for each backslash.")
    return toml.parent / name.strip().replace("\\", "/")
