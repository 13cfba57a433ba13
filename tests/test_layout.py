"""The tree stays readable, and all of it is installed. `make lint` checks the direction of the imports."""

import ast
import shutil
import subprocess
import sys
import zipfile

import pytest
from pages import ROOT

pytestmark = pytest.mark.quick
SOURCES = ("models", "inference", "comparisons", "cli")
MOST_MODULES = 14


def folders(*tops):
    return {path.parent for top in tops for path in (ROOT / top).rglob("*.py")}


def test_no_folder_is_crowded():
    assert not [folder for folder in folders(*SOURCES, "tests") if len(list(folder.glob("*.py"))) > MOST_MODULES]


def test_every_package_says_what_it_is_for_and_is_on_the_map():
    page = (ROOT / "docs" / "developing" / "architecture.md").read_text(encoding="utf-8")
    for folder in folders(*SOURCES):
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text(encoding="utf-8"))), folder
        assert f"{folder.name}/" in page, folder


@pytest.mark.slow
def test_the_wheel_holds_every_source_file_and_a_new_sub_package(tmp_path):
    for top in SOURCES:
        shutil.copytree(ROOT / top, tmp_path / top, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "inference" / "core" / "new").mkdir()
    (tmp_path / "inference" / "core" / "new" / "__init__.py").touch()
    expected = {
        f"mrblat/{path.relative_to(tmp_path).as_posix()}"
        for top in SOURCES
        for path in (tmp_path / top).rglob("*")
        if path.is_file()
    }
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info" not in name} == expected
