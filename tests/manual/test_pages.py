"""The manual's files, links, commands and tables match the code. Its neighbours run the examples."""

import importlib
import inspect
import re

import pytest
import typer
from pages import PAGES, ROOT, blocks, command_lines, text

from mrblat.cli.entry import app
from mrblat.comparisons import load_posterior
from mrblat.inference import method_names, methods
from mrblat.models import load_scenario, save_recording
from mrblat.models.formats.captures.description import Description, read_description

pytestmark = pytest.mark.quick


def test_file_examples(tmp_path, recording):
    legs, random, _, log = blocks(text("scenarios.md"), "toml")
    for scenario, step in ((legs, 0.05), (random, 0.1)):
        (tmp_path / "scenario.toml").write_text(scenario)
        assert load_scenario(tmp_path / "scenario.toml").time[1] == step
    (tmp_path / "log.csv").write_text(blocks(text("scenarios.md"), "csv")[0])
    (tmp_path / "log.toml").write_text(log)
    assert len(load_scenario(tmp_path / "log.toml").time) == 11
    (tmp_path / "board.toml").write_text(blocks(text("captures.md"), "toml")[0], encoding="utf-8")
    assert len(read_description(tmp_path / "board.toml").virtual_elements) == 8
    save_recording(recording, tmp_path / "flight.nc")
    (tmp_path / "own.toml").write_text(blocks(text("score-a-method.md"), "toml")[0])
    assert load_posterior(tmp_path / "own.toml").amplitude == "fluctuating"


@pytest.mark.parametrize("page", PAGES)
def test_commands_parse_and_links_resolve(page):
    commands = typer.main.get_command(app).commands
    for name, *arguments in command_lines(text(page)):
        commands[name].make_context(name, arguments)
    for source in re.findall(r"\b(?:models|inference|comparisons|cli|tests)/[\w/]+\.(?:py|txt)\b", text(page)):
        assert (ROOT / source).is_file(), source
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


def test_every_method_setting_and_key_is_documented():
    manual = "".join(map(text, ("methods.md", "paper.md", "captures.md")))
    manual += re.sub(r"(?m)^(\w+) =", r"`\1`", blocks(manual, "toml")[0])
    settings = {name for method in method_names() for name in methods.resolve_settings(method).model_dump()}
    assert not [name for name in (*method_names(), *settings, *Description.model_fields) if f"`{name}`" not in manual]
