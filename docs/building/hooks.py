"""What MkDocs adds to the written pages: the API, the commands, the notebooks, and equations that need no script."""

import ast
import contextlib
import html
import io
import json
import re
from pathlib import Path

import typer
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

from mrblat.cli.entry import app

_ROOT = Path(__file__).parents[2]
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


class _Notebook(File):
    def is_documentation_page(self) -> bool:
        return True


def on_files(files: Files, config: MkDocsConfig) -> None:
    for file in [file for file in files if file.src_uri.endswith(".ipynb")]:
        files.remove(file)
        files.append(_Notebook(file.src_uri, file.src_dir, file.dest_dir, file.use_directory_urls))
        files.append(File.generated(config, f"downloads/{Path(file.src_uri).name}", abs_src_path=file.abs_src_path))


def on_page_read_source(page: Page, config: MkDocsConfig) -> str | None:
    if not isinstance(page.file, _Notebook):
        return None
    cells = [(cell["cell_type"], "".join(cell["source"])) for cell in json.loads(page.file.content_string)["cells"]]
    opening, *rest = (f"```python\n{text}\n```" if kind == "code" else text for kind, text in cells)
    link = f"[Download this notebook](../downloads/{Path(page.file.src_uri).name}), and run it in Jupyter."
    return "\n\n".join([opening, link, *rest])


def on_page_markdown(markdown: str, **_: object) -> str:
    markdown = re.sub(r"<!-- api mrblat\.(\w+) -->", lambda found: _api(found[1]), markdown)
    return re.sub("<!-- commands -->", lambda _: _commands(), markdown)


def on_page_content(content: str, **_: object) -> str:
    def as_mathml(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]).strip(), display="block" if found[1] == "div" else "inline")

    return _EQUATION.sub(as_mathml, content)


def _api(package: str) -> str:
    """The names that the package's stub makes public: the functions, and then the classes."""
    stub = ast.parse((_ROOT / package / "__init__.pyi").read_text(encoding="utf-8"))
    imports = (line for line in stub.body if isinstance(line, ast.ImportFrom))
    modules = {name.name: line.module for line in imports for name in line.names}
    names = sorted(modules, key=lambda name: (name[0].isupper(), name))
    return "\n\n".join(f"::: mrblat.{package}.{modules[name]}.{name}" for name in names)


def _commands() -> str:
    group, sections = typer.main.get_command(app), []
    for name in group.commands:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            group.main([name, "--help"], "mrblat", standalone_mode=False)
        sections.append(f"## `{name}`\n\n```text\n{printed.getvalue()}```")
    return "\n\n".join(sections)
