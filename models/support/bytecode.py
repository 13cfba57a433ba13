"""What a code object does and names, apart from its layout on the page."""

import bisect
import dis
import functools
import itertools
from types import CodeType
from typing import Any, NamedTuple

_JUMPS = frozenset(dis.hasjrel + dis.hasjabs)
_GLOBAL = dis.opmap["LOAD_GLOBAL"]


class Reading(NamedTuple):
    steps: str
    """The signature, instructions and exception handlers."""
    constants: tuple[Any, ...]
    """Those that it loads, so no docstring. Nested code is among them."""
    names: tuple[tuple[str, ...], ...]
    """Each global with the attributes taken from it, such as ("config", "GAIN"), in nested code too."""
    imports: tuple[tuple[str, int, tuple[str, ...]], ...]
    """The module, level and names of each import statement, in nested code too."""


@functools.lru_cache(maxsize=4096)
def skim_code(code: CodeType) -> Reading:
    """Ten times faster than `read_code`, but a new layout or docstring counts, and attributes and imports do not."""
    if len(code.co_names) > 127:  # the place of a name then takes a second byte
        return read_code(code)
    raw = code.co_code
    names: list[tuple[str, ...]] = [
        (code.co_names[place >> 1],) for step, place in zip(raw[::2], raw[1::2], strict=True) if step == _GLOBAL
    ]
    names += [name for nested in code.co_consts if isinstance(nested, CodeType) for name in skim_code(nested).names]
    return Reading(repr((raw, code.co_names, code.co_varnames)), code.co_consts, tuple(dict.fromkeys(names)), ())


@functools.lru_cache(maxsize=4096)
def read_code(code: CodeType) -> Reading:
    bytecode = dis.Bytecode(code)
    # Line breaks decide where the compiler leaves a NOP, so jumps count in the other instructions.
    kept = [step for step in bytecode if step.opname not in ("NOP", "EXTENDED_ARG")]
    place = functools.partial(bisect.bisect_left, [step.offset for step in kept])
    steps: list[Any] = [code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_varnames]
    steps += [code.co_flags & 0x2C]  # *args, **kwargs and generator
    constants, names, imports = [], [], []
    for index, step in enumerate(kept):
        if step.opcode in dis.hasconst:
            constants.append(code.co_consts[step.arg or 0])
            steps.append(step.opname)
        else:
            steps.append((step.opname, place(step.argval) if step.opcode in _JUMPS else (step.arg, step.argrepr)))
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            taken = itertools.takewhile(lambda later: later.opname in ("LOAD_ATTR", "LOAD_METHOD"), kept[index + 1 :])
            names.append((step.argval, *(load.argval for load in taken)))
        elif step.opname == "IMPORT_NAME":
            imports.append((step.argval, kept[index - 2].argval, kept[index - 1].argval or ()))
    steps += [(place(entry.start), place(entry.end), place(entry.target)) for entry in bytecode.exception_entries]  # type: ignore[attr-defined]
    for nested in (read_code(constant) for constant in constants if isinstance(constant, CodeType)):
        names += nested.names
        imports += nested.imports
    return Reading(repr(steps), tuple(constants), tuple(dict.fromkeys(names)), tuple(dict.fromkeys(imports)))
