"""The code blocks of today's manual, and of each released one."""

import contextlib
import json
import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
RELEASES = sorted(FIXTURES.glob("release-*"))
PATHS = (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("docs/*/*.ipynb")))
PAGES = {path.name: path for path in PATHS}
assert len(PAGES) == len(PATHS), "two pages have one name"


def text(page):
    content = PAGES[page].read_text(encoding="utf-8")
    if not page.endswith(".ipynb"):
        return content
    cells = ((cell["cell_type"], "".join(cell["source"])) for cell in json.loads(content)["cells"])
    return "\n".join(f"```python\n{source}\n```" if kind == "code" else source for kind, source in cells)


def released_pages(release):
    """By the page's name: its code blocks, as the release had them."""
    parts = re.split(r"^# (\S+\.md)$", (release / "examples.txt").read_text(encoding="utf-8"), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def blocks(markdown, language):
    return re.findall(rf"^```{language}\n(.*?)^```", markdown, re.DOTALL | re.MULTILINE)


def program(markdown):
    return "\n".join(blocks(markdown, "python"))


def command_lines(markdown):
    """The arguments of each `mrblat` command."""
    lines = "".join(blocks(markdown, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("mrblat ")]


def run_example(page, folder):
    """The variables that the page's Python blocks leave behind."""
    found = {"__name__": "__main__"}
    with contextlib.chdir(folder):
        exec(compile(program(text(page)), page, "exec"), found)
    return found
