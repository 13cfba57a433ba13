"""The calls that a Lua script would make to mmWave Studio, found by folding the constants of its syntax tree.

Nothing is run. Whatever only a run could tell, such as a register, a file or a library's result, is `Unknown`, and so
is every variable that is assigned under a condition of that kind.
"""

import math
import operator
from collections import ChainMap
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from tree_sitter import Node

from mrblat.models.formats.captures.setups.lua_syntax import line_of, parts_of, syntax_tree, text_of
from mrblat.models.support.errors import InputError

MOST_STEPS = 100_000
MOST_DEPTH = 100
USE_THE_LOG = "Give the LogFile.txt that Studio wrote beside the capture."
_LONGEST_TEXT = 1000
_OPERATORS: dict[str, Callable[[float, float], Any]] = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "//": operator.floordiv},
    **{"%": operator.mod, "^": math.pow, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
}
_PURE_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{"math.floor": math.floor, "math.ceil": math.ceil, "math.abs": abs, "math.min": min, "math.max": max},
    "tonumber": float,
}
_Scope = ChainMap[str, Any]


@dataclass(frozen=True)
class Unknown:
    name: str
    """The variable or call that it stems from."""
    complaint: str | None = None
    """Why it is refused if a setting depends on it, where that is not for lack of a run."""


class Call(NamedTuple):
    line: int
    name: str
    arguments: list[Any]
    depends_on: Unknown | None
    """What decides whether the call is made at all."""


class _Table:
    def __init__(self) -> None:
        self.entries: dict[Any, Any] = {}
        self.spoilt: Unknown | None = None

    def get(self, key: Any) -> Any:
        return self.spoilt or (key if isinstance(key, Unknown) else self.entries.get(key))

    def sequence(self) -> Iterator[tuple[float, Any]]:
        index = 1.0
        while self.entries.get(index) is not None:
            yield index, self.entries[index]
            index += 1


@dataclass(frozen=True, eq=False)
class _Function:
    node: Node
    scope: _Scope


class _Jump(NamedTuple):
    kind: str
    value: Any = None


def studio_calls(text: str, known: dict[str, float]) -> list[Call]:
    """Every `ar1.NAME(...)` and `dofile` in order. `known` stands in for what the script reads from the hardware."""
    folder = _Folder(known)
    folder.block(syntax_tree(text), ChainMap())
    return folder.calls


def _field(node: Node, name: str) -> Any:
    return node.child_by_field_name(name)


def _is_true(value: Any) -> bool:
    return value is not None and value is not False


class _Folder:
    def __init__(self, known: dict[str, float]) -> None:
        self.known = known
        self.calls: list[Call] = []
        self.steps = self.depth = 0
        self.condition: Unknown | None = None
        self.doubtful_break: Unknown | None = None
        self.doubtful_return: Unknown | None = None

    @property
    def doubt(self) -> Unknown | None:
        """What decides whether the present statement is reached."""
        return self.condition or self.doubtful_break

    def count(self, node: Node, steps: int = 1) -> None:
        self.steps += steps
        if self.steps > MOST_STEPS or self.depth > MOST_DEPTH:
            raise InputError(
                f"Line {line_of(node)} passes the limit of {MOST_STEPS:,} steps or {MOST_DEPTH} levels of nesting. "
                + USE_THE_LOG
            )

    @contextmanager
    def doubting(self, doubt: Unknown | None) -> Iterator[None]:
        before, self.condition = self.condition, self.condition or doubt
        yield
        self.condition = before

    def block(self, node: Node | None, outer: _Scope, /, **names: Any) -> _Jump | None:
        scope, jump = outer.new_child(names), None
        self.depth += 1
        if node:
            self.count(node, node.child_count // 8)  # comments take time too
        for statement in parts_of(node):
            self.count(statement)
            if jump := self.statement(statement, scope):
                break
        self.depth -= 1
        return jump

    def perhaps(self, node: Node | None, scope: _Scope, doubt: Unknown, /, **names: Any) -> None:
        """A block that may or may not run. A return in it is taken for an exit on a failure that did not happen."""
        with self.doubting(doubt):
            jump = self.block(node, scope, **names)
        if jump and jump.kind == "return":
            self.doubtful_return = doubt
        elif jump:
            self.doubtful_break = doubt

    def statement(self, node: Node, scope: _Scope) -> _Jump | None:
        match node.type:
            case "variable_declaration":
                self.assignment(parts_of(node)[0], scope, is_local=True)
            case "assignment_statement":
                self.assignment(node, scope, is_local=False)
            case "function_declaration":
                self.assign(_field(node, "name"), _Function(node, scope), scope, node.children[0].type == "local")
            case "function_call":
                self.call(node, scope)
            case "do_statement":
                return self.block(_field(node, "body"), scope)
            case "if_statement":
                return self.choice([node, *node.children_by_field_name("alternative")], scope)
            case "for_statement" | "while_statement" | "repeat_statement":
                before = self.doubtful_break
                jump, self.doubtful_break = self.loop(node, scope), before
                return jump
            case "return_statement":
                values = [self.value(part, scope) for listed in parts_of(node) for part in parts_of(listed)]
                return _Jump("return", values[0] if values else None)
            case "break_statement":
                return _Jump("break")
            case "goto_statement":
                raise InputError(f"Line {line_of(node)} has a goto, which is not followed. {USE_THE_LOG}")
        return None

    def assignment(self, node: Node, scope: _Scope, is_local: bool) -> None:
        targets, sources = (node, None) if node.type == "variable_list" else parts_of(node)
        names, values = parts_of(targets), [self.value(part, scope) for part in parts_of(sources)]
        if len(values) > len(names):
            complaint = f"Line {line_of(node)} seems to have a comma inside a number. Write 1.5 and 1500."
            values = [Unknown(text_of(name), complaint) for name in names]
        for index, name in enumerate(names):
            absent = Unknown(text_of(name)) if values else None  # a call can return several values
            self.assign(name, values[index] if index < len(values) else absent, scope, is_local)

    def assign(self, target: Node, value: Any, scope: _Scope, is_local: bool) -> None:
        if target.type == "identifier":
            name = text_of(target)
            owner = scope.maps[0] if is_local else next((env for env in scope.maps if name in env), scope.maps[-1])
            is_certain = is_local or not self.doubt or (isinstance(value, float) and owner.get(name) == value)
            owner[name] = value if is_certain else Unknown(name)
        elif isinstance(table := self.value(_field(target, "table"), scope), _Table):
            key = self.key(target, scope)
            if isinstance(key, Unknown):
                table.spoilt = key
            elif self.doubt and key not in table.entries:  # so its length is in doubt too
                table.spoilt = self.doubt if isinstance(key, float) else table.spoilt
            table.entries[key] = self.doubt or value

    def key(self, node: Node, scope: _Scope) -> Any:
        name = _field(node, "field") or _field(node, "method")
        return self.value(name, scope) if node.type == "bracket_index_expression" else text_of(name)

    def choice(self, branches: list[Node], scope: _Scope) -> _Jump | None:
        doubt = None
        for branch in branches:
            with self.doubting(doubt):
                holds = branch.type == "else_statement" or self.value(_field(branch, "condition"), scope)
            if not _is_true(holds):
                continue
            body = _field(branch, "consequence") or _field(branch, "body")
            if (doubt := doubt or (holds if isinstance(holds, Unknown) else None)) is None:
                return self.block(body, scope)
            self.perhaps(body, scope, doubt)
            if not isinstance(holds, Unknown):
                break
        return None

    def loop(self, node: Node, scope: _Scope) -> _Jump | None:
        body, clause = _field(node, "body"), _field(node, "clause")
        names = [] if clause is None else [text_of(name) for name in self.loop_names(clause)]
        rounds = Unknown(f"the loop of line {line_of(node)}") if clause is None else self.rounds(clause, scope)
        if isinstance(rounds, Unknown):
            with self.doubting(rounds):
                if clause is None:
                    self.value(_field(node, "condition"), scope)
                for _ in range(2):  # the second round sees what the first has changed
                    self.perhaps(body, scope, rounds, **dict.fromkeys(names, rounds))
            return None
        for values in rounds:
            self.count(node)
            if jump := self.block(body, scope, **dict(zip(names, values, strict=False))):
                return jump if jump.kind == "return" else None
        return None

    def loop_names(self, clause: Node) -> list[Node]:
        return [_field(clause, "name")] if clause.type == "for_numeric_clause" else parts_of(parts_of(clause)[0])

    def rounds(self, clause: Node, scope: _Scope) -> Iterator[tuple[Any, ...]] | Unknown:
        unknown = Unknown(f"the loop of line {line_of(clause)}")
        if clause.type == "for_generic_clause":
            source = parts_of(parts_of(clause)[1])[0]
            is_list = source.type == "function_call" and text_of(_field(source, "name")) == "ipairs"
            tables = [self.value(part, scope) for part in parts_of(_field(source, "arguments"))] if is_list else []
            return tables[0].spoilt or tables[0].sequence() if tables and isinstance(tables[0], _Table) else unknown
        first, last, step = (*(self.value(part, scope) for part in parts_of(clause)[1:]), 1.0)[:3]
        if not all(isinstance(limit, float) for limit in (first, last, step)) or not step:
            return unknown
        count = (last - first) / step
        # A long loop repeats a capture or waits. A frame has at most 512 chirps to define.
        return ((first + index * step,) for index in range(math.floor(count) + 1)) if abs(count) < 512 else unknown

    def value(self, node: Node, scope: _Scope) -> Any:
        self.count(node, 1 + (node.end_byte - node.start_byte) // _LONGEST_TEXT)
        self.depth += 1
        value = self.expression(node, scope)
        self.depth -= 1
        return value

    def expression(self, node: Node, scope: _Scope) -> Any:
        match node.type:
            case "number":
                try:
                    return float.fromhex(text_of(node)) if text_of(node)[:2].lower() == "0x" else float(text_of(node))
                except (ValueError, OverflowError):
                    return Unknown(text_of(node)[:40])
            case "string":
                return "".join(map(text_of, parts_of(node)))[:_LONGEST_TEXT]
            case "true" | "false" | "nil":
                return {"true": True, "false": False, "nil": None}[node.type]
            case "identifier":
                value = scope.get(name := text_of(node), Unknown(name))
                is_open = isinstance(value, Unknown) and not value.complaint
                return self.known.get(name, Unknown(name)) if is_open else value
            case "parenthesized_expression":
                return self.value(parts_of(node)[0], scope)
            case "dot_index_expression" | "bracket_index_expression" | "method_index_expression":
                table, key, name = self.value(_field(node, "table"), scope), self.key(node, scope), text_of(node)[:40]
                return table.get(key) if isinstance(table, _Table) else Unknown(name)
            case "table_constructor":
                return self.table(node, scope)
            case "function_definition":
                return _Function(node, scope)
            case "function_call":
                return self.call(node, scope)
            case "unary_expression":
                return self.unary(node, self.value(_field(node, "operand"), scope))
            case "binary_expression":
                return self.binary(node, scope)
        return Unknown(text_of(node)[:40])

    def table(self, node: Node, scope: _Scope) -> _Table:
        table, index = _Table(), 0.0
        for entry in parts_of(node):
            if (name := _field(entry, "name")) is None:
                key: Any = (index := index + 1)
            else:
                key = self.value(name, scope) if entry.children[0].type == "[" else text_of(name)
            if isinstance(key, Unknown):
                table.spoilt = key
            table.entries[key] = self.value(_field(entry, "value"), scope)
        return table

    def unary(self, node: Node, operand: Any) -> Any:
        match node.children[0].type, operand:
            case _, Unknown():
                return operand
            case "not", _:
                return not _is_true(operand)
            case "-", float():
                return -operand
            case "#", _Table():
                self.count(node, len(operand.entries))
                return operand.spoilt or float(len(list(operand.sequence())))
        return Unknown(text_of(node)[:40])

    def binary(self, node: Node, scope: _Scope) -> Any:
        sign = next(child.type for child in node.children if not child.is_named)
        left = self.value(_field(node, "left"), scope)
        if sign in ("and", "or") and not isinstance(left, Unknown):
            return left if _is_true(left) == (sign == "or") else self.value(_field(node, "right"), scope)
        with self.doubting(left if sign in ("and", "or") else None):
            right = self.value(_field(node, "right"), scope)
        if sign == ".." and isinstance(left, str) and isinstance(right, str) and len(left + right) < _LONGEST_TEXT:
            return left + right
        if unknown := next((side for side in (left, right) if isinstance(side, Unknown)), None):
            return unknown
        if sign in ("==", "~="):
            return (type(left) is type(right) and left == right) == (sign == "==")
        if sign in _OPERATORS and isinstance(left, float) and isinstance(right, float):
            with suppress(ArithmeticError, ValueError):
                return _OPERATORS[sign](left, right)
        return Unknown(text_of(node)[:40])

    def call(self, node: Node, scope: _Scope) -> Any:
        name = "".join(text_of(_field(node, "name"))[:80].split())
        arguments = [self.value(part, scope) for part in parts_of(_field(node, "arguments"))]
        if name.lower().startswith("ar1."):
            self.calls.append(Call(line_of(node), name[4:], arguments, self.doubt))
            # A command returns 0 when it succeeds, and there would be no capture if it had not.
            is_query = name[4:].lower().startswith(("read", "get", "is", "calling"))
            return Unknown(name) if is_query else 0.0
        if name == "dofile":
            self.calls.append(Call(line_of(node), name, arguments, self.doubt))
        if isinstance(function := self.value(_field(node, "name"), scope), _Function):
            is_method = _field(node, "name").type == "method_index_expression"
            owner = [self.value(_field(_field(node, "name"), "table"), scope)] if is_method else []
            return self.inlined(function, owner + arguments)
        if name in _PURE_FUNCTIONS and all(isinstance(argument, float) for argument in arguments):
            with suppress(TypeError, ValueError, OverflowError):
                return float(_PURE_FUNCTIONS[name](*arguments))
        with self.doubting(Unknown(name)):  # an unknown function may call or change what it is given
            for argument in arguments:
                if isinstance(argument, _Table):
                    argument.spoilt = Unknown(name)
                elif isinstance(argument, _Function):
                    self.inlined(argument, [], Unknown(name))
        return Unknown(name)

    def inlined(self, function: _Function, arguments: list[Any], absent: Unknown | None = None) -> Any:
        names = [text_of(name) for name in parts_of(_field(function.node, "parameters"))]
        if (name_node := _field(function.node, "name")) is not None and name_node.type == "method_index_expression":
            names.insert(0, "self")
        given = dict.fromkeys(names, absent) | dict(zip(names, arguments, strict=False))
        before, self.doubtful_return = self.doubtful_return, None
        jump = self.block(_field(function.node, "body"), function.scope, **given)
        result, self.doubtful_return = self.doubtful_return or (jump.value if jump else None), before
        return result
