"""Help and usage errors load none of the numerical libraries, and still tell the truth."""

import ast
import importlib
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from mrblat.cli import choices
from mrblat.cli.entry import app
from mrblat.comparisons.benchmarks.parts import PARTS, WAITS
from mrblat.inference import method_names
from mrblat.models.formats.captures.boards import BOARDS
from mrblat.models.formats.recordings.recording_files import SUFFIXES
from mrblat.models.simulation.scenario_files import BUILT_IN
from mrblat.models.terms.likelihood import Amplitude

pytestmark = pytest.mark.quick

EVERY_HELP = """
import sys
import typer
from mrblat.cli.entry import app, main

helps = [[name, "--help"] for name in typer.main.get_command(app).commands]
for arguments, status in [(["--help"], 0), (["fit"], 2), (["fti"], 2), *((own, 0) for own in helps)]:
    try:
        main(arguments)
    except SystemExit as stopped:
        assert stopped.code == status, arguments
print("loaded:", [name for name in ("numpy", "jax") if name in sys.modules])
"""


def test_help_and_usage_errors_import_no_numerical_library(tmp_path):
    done = subprocess.run([sys.executable, "-c", EVERY_HELP], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "loaded: []"


def test_the_lists_in_the_help_are_the_librarys():
    assert method_names() == choices.METHODS
    assert tuple(PARTS) == choices.BENCHMARKS
    assert tuple(WAITS) == choices.WAITS
    assert choices.RECORDING_SUFFIXES == SUFFIXES
    assert tuple(BOARDS) == choices.BOARDS
    assert choices.Amplitude == Amplitude
    assert choices.SCENARIOS == BUILT_IN


@pytest.mark.parametrize("width", [50, 80])
def test_no_summary_is_cut_off(width):
    group = typer.main.get_command(app)
    assert "..." not in group.get_help(typer.Context(group, terminal_width=width)).partition("Commands:")[2]


def test_each_command_says_what_it_writes_and_has_an_example_that_parses():
    for name, command in typer.main.get_command(app).commands.items():
        program, called, *arguments = shlex.split(command.help.partition("Example: ")[2])
        assert (program, called) == ("mrblat", name) and "writes" in command.help
        command.make_context(name, arguments)
        assert all(parameter.help for parameter in command.params), name


@pytest.mark.parametrize("name", ["models", "inference", "comparisons"])
def test_type_checkers_see_the_names_that_load(name):
    package = importlib.import_module(f"mrblat.{name}")
    listed = ast.parse(Path(package.__file__).with_suffix(".pyi").read_text(encoding="utf-8")).body[-1].value
    assert sorted(ast.literal_eval(listed)) == sorted(package.__all__)
