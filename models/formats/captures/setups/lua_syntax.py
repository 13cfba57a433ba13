"""The syntax tree of a Lua script, and the parts of its nodes."""

import time

import tree_sitter_lua
from tree_sitter import Language, Node, Parser, Point

from mrblat.models.support.errors import InputError

MOST_SECONDS = 1.0  # of CPU time. A long script takes a hundredth of that


def syntax_tree(text: str) -> Node:
    source = text.replace("\xa0", " ").encode(errors="replace")  # as copied from a web page
    parser = Parser(Language(tree_sitter_lua.language()))
    _check_parses_in_time(parser, source)
    root = parser.parse(source).root_node
    if root.has_error:
        while faulty := next((child for child in root.children if child.has_error), None):
            root = faulty
        raise InputError(f"Line {line_of(root)} is not valid Lua. Check its brackets, quotes and keywords.")
    return root


def _check_parses_in_time(parser: Parser, source: bytes) -> None:
    """The parser's recovery from errors is quadratic, and would take hours on a megabyte that is not Lua."""
    deadline = time.thread_time() + MOST_SECONDS

    def piece(offset: int, _: Point) -> bytes:
        return source[offset : offset + 256] if time.thread_time() < deadline else b""

    parser.parse(piece)
    if time.thread_time() >= deadline:
        raise InputError(
            f"It is not valid Lua, or takes over {MOST_SECONDS:g} s to parse. Check that it is the script."
        )


def line_of(node: Node) -> int:
    return node.start_point[0] + 1


def text_of(node: Node) -> str:
    return (node.text or b"").decode(errors="replace")


def parts_of(node: Node | None) -> list[Node]:
    return [child for child in (node.named_children if node else ()) if child.type not in ("comment", "attribute")]
