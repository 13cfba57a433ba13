"""Every warning that the source can give has a code, and the manual lists it."""

import ast
import re

import pytest
from pages import ROOT, text

pytestmark = pytest.mark.quick


def calls(node, name):
    return isinstance(node, ast.Call) and ast.unparse(node.func) == name


def test_every_code_in_the_source_is_on_the_page():
    codes = set()
    for path in (path for top in ("models", "inference", "comparisons", "cli") for path in (ROOT / top).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if calls(node, "Doubt") and isinstance(node.args[0], ast.Constant):
                codes.add(node.args[0].value)
            elif isinstance(node, ast.For) and ast.unparse(node.target).startswith("(code,"):  # a table of checks
                codes |= {row.elts[0].value for row in node.iter.elts}
            elif calls(node, "warnings.warn"):
                assert not isinstance(node.args[0], ast.Constant | ast.JoinedStr), f"{path}:{node.lineno} has no code"
    assert {"no-target", "endfire", "capture-cut-off"} <= codes
    assert not codes - set(re.findall(r"^\| `([\w-]+)` \|", text("warnings.md"), re.MULTILINE))
