"""A program that was written against a release keeps working. The files in fixtures/ are never written again."""

import copy
import json

import pytest
import typer
from interface import interface
from pages import PAGES, RELEASES, blocks, command_lines, program, released_pages, text

from mrblat.cli.entry import app
from mrblat.models import InputError, import_captures, load_scenario

pytestmark = pytest.mark.quick
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)

# These lists grow, and a program that leaves them out asks for whatever the release shows.
GROWING_DEFAULTS = {("mrblat.comparisons.bench", "parts"), ("bench", "only")}


def broken_calls(name, old, new):
    """What a call that fitted the `old` parameters would meet."""
    present = {own[0]: (index, *own[1:]) for index, own in enumerate(new)}
    for index, (parameter, kind, default) in enumerate(old):
        place, new_kind, new_default = present.pop(parameter, (None, None, None))
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name}: `{parameter}` is gone"
        elif kind not in ("KEYWORD_ONLY", "VAR_KEYWORD") and place != index:
            yield f"{name}: `{parameter}` has moved"
        elif default not in (None, new_default) and (name, parameter) not in GROWING_DEFAULTS:
            yield f"{name}: `{parameter}` has another default"
    yield from (
        f"{name}: `{added}` is required" for added, own in present.items() if own[2] is None and "VAR" not in own[1]
    )


def broken_names(old, new):
    for name, entry in old.items():
        if name not in new:
            yield f"{name} is gone"
            continue
        for part in ("bases", "attributes"):
            yield from (f"{name} lost {lost}" for lost in entry.get(part, ()) if lost not in new[name][part])
        yield from broken_calls(name, entry.get("parameters", []), new[name].get("parameters", []))
        for method, parameters in entry.get("methods", {}).items():
            yield from broken_calls(f"{name}.{method}", parameters, new[name]["methods"].get(method, []))


def broken_flags(old, new):
    for command, flags in old.items():
        present = dict(new.get(command, {}))
        for name, flag in flags.items():
            now = present.pop(name, None)
            if now is None or not set(flag["spellings"]) <= set(now["spellings"]) or now["values"] != flag["values"]:
                yield f"{command} {name} is gone"
            elif not flag["required"] and now["default"] != flag["default"] and (command, name) not in GROWING_DEFAULTS:
                yield f"{command} {name} has another default"
            elif now["required"] > flag["required"]:
                yield f"{command} {name} is required"
        yield from (f"{command} {name} is required" for name, flag in present.items() if flag["required"])


def broken_settings(old, new):
    for method, settings in old.items():
        yield from (f"{method}.{key}" for key in settings if new.get(method, {}).get(key, ...) != settings[key])


def breaks(old, new):
    checks = {"names": broken_names, "commands": broken_flags, "settings": broken_settings}
    return [found for part, check in checks.items() for found in check(old[part], new[part])]


def recorded(release):
    return json.loads((release / "interface.json").read_text(encoding="utf-8"))


@each_release
def test_every_name_argument_flag_and_setting_is_still_there(release):
    assert breaks(recorded(release), interface()) == []


@pytest.mark.parametrize(
    "plant",
    [
        lambda new: new["names"].pop("mrblat.models.Prior"),
        lambda new: new["names"]["mrblat.inference.fit"]["parameters"].pop(),
        lambda new: new["names"]["mrblat.inference.fit"]["parameters"].reverse(),
        lambda new: new["names"]["mrblat.inference.fit"]["parameters"].append(["more", "KEYWORD_ONLY", None]),
        lambda new: new["names"]["mrblat.inference.Result"]["attributes"].remove("sd"),
        lambda new: new["names"]["mrblat.inference.RadarNode"]["methods"]["measure"].pop(),
        lambda new: new["commands"]["fit"]["out"]["spellings"].remove("-o"),
        lambda new: new["commands"]["fit"]["seed"].update(default="1"),
        lambda new: new["settings"]["nuts"].pop("rivals"),
    ],
)
def test_a_planted_break_is_found(plant):
    old = recorded(RELEASES[0])
    plant(new := copy.deepcopy(old))
    assert breaks(old, new)


@each_release
def test_the_manuals_commands_still_parse(release):
    commands, lines = typer.main.get_command(app).commands, command_lines("".join(released_pages(release).values()))
    assert len(lines) > 20
    for name, *arguments in lines:
        commands[name].make_context(name, arguments)


@each_release
def test_the_manuals_files_are_still_read(tmp_path, release):
    pages = released_pages(release)
    for page, pulses in (("scenarios.md", 152), ("faint-targets.md", 123)):
        (tmp_path / "legs.toml").write_text(blocks(pages[page], "toml")[0])
        assert len(load_scenario(tmp_path / "legs.toml").time) == pulses
    (tmp_path / "log.csv").write_text(blocks(pages.get("flight-logs.md", pages["scenarios.md"]), "csv")[0])
    (tmp_path / "log.toml").write_text('radars = [{ position_m = [0, 0] }]\ntrack.log = "log.csv"')
    assert load_scenario(tmp_path / "log.toml").states[-1, :2] == pytest.approx([47.75, 123.25])
    board = blocks(pages.get("captures.md", pages["measured-data.md"]), "toml")[0]
    (tmp_path / "board.toml").write_text(board, encoding="utf-8")
    (tmp_path / "short.bin").write_bytes(bytes(range(64)))
    with pytest.raises(InputError, match=r"short\.bin"):  # and not the description
        import_captures([tmp_path / "short.bin"], tmp_path / "board.toml")


def programs():
    """The released examples that are not part of today's manual, whose own tests run them."""
    today = [program(text(page)) for page in PAGES]
    released = {f"{path.name}-{page}": program(own) for path in RELEASES for page, own in released_pages(path).items()}
    return [
        pytest.param(code, id=name, marks=pytest.mark.slow if "compare(" in code else [])
        for name, code in released.items()
        if not any(code in own for own in today)
    ]


@pytest.mark.slow
@pytest.mark.usefixtures("own_registry")
@pytest.mark.parametrize("code", programs())
def test_the_python_examples_of_every_released_manual(tmp_path, monkeypatch, code):
    monkeypatch.chdir(tmp_path)
    exec(compile(code, "example", "exec"), {"__name__": "__main__"})
