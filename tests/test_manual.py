"""The manual's files, links, commands and tables match the code. promises/ runs its Python examples."""

import importlib
import inspect
import re

import pytest
import typer
from pages import PAGES, blocks, command_lines, text

from mrblat.cli.entry import app
from mrblat.inference import method_names, methods
from mrblat.models import load_scenario
from mrblat.models.formats.captures.description import Description, read_description

pytestmark = pytest.mark.quick


def test_file_examples(tmp_path):
    (tmp_path / "legs.toml").write_text(blocks(text("scenarios.md"), "toml")[0])
    assert load_scenario(tmp_path / "legs.toml").time[1] == 0.05
    (tmp_path / "log.csv").write_text(blocks(text("flight-logs.md"), "csv")[0])
    (tmp_path / "log.toml").write_text('radars = [{ position_m = [0, 0] }]\ntrack.log = "log.csv"')
    assert len(load_scenario(tmp_path / "log.toml").time) == 11
    (tmp_path / "board.toml").write_text(blocks(text("captures.md"), "toml")[0], encoding="utf-8")
    assert len(read_description(tmp_path / "board.toml").virtual_elements) == 8


@pytest.mark.parametrize("page", PAGES)
def test_commands_parse_and_links_resolve(page):
    commands = typer.main.get_command(app).commands
    for name, *arguments in command_lines(text(page)):
        commands[name].make_context(name, arguments)
    for target, heading in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text(page)):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_every_public_function_documents_its_arguments():
    for package in (importlib.import_module(f"mrblat.{name}") for name in ("models", "inference", "comparisons")):
        for function in filter(inspect.isfunction, (getattr(package, name) for name in package.__all__)):
            for argument in inspect.signature(function).parameters:
                assert re.search(rf"`{argument}`|\b{argument}:", function.__doc__), (function.__name__, argument)


def test_every_public_name_and_setting_is_documented():
    for package in ("models", "inference", "comparisons"):
        for name in importlib.import_module(f"mrblat.{package}").__all__:
            assert re.search(rf"`{name}\b", text("api.md")), name
    manual = "".join(map(text, ("methods.md", "departures.md", "network.md", "captures.md")))
    settings = {name for method in method_names() for name in methods.resolve_settings(method).model_dump()}
    assert not [name for name in (*method_names(), *settings, *Description.model_fields) if f"`{name}`" not in manual]
