"""The manual's commands run, page by page, with shorter tracks and fewer runs."""

import re
from pathlib import Path

import pytest
from capture_scenes import write_walk_through
from pages import PAGES, blocks, command_lines, text

from mrblat.models import save_recording

pytestmark = pytest.mark.slow

TURN = """radars = [{ position_m = [0, 0] }, { position_m = [50, 0] }, { position_m = [100, 0] }]
track = { start_m = [37, 204], heading_deg = 60, legs = [{ kind = "arc", radius_m = 170, turn_deg = 10 }] }
"""
SMALLER = {  # the last of a repeated option counts
    "study": "--runs 2 --workers 0",
    "calibrate": "--runs 20 --workers 0",
    "reproduce": "--runs 2 --workers 0",
    "faults": "--runs 1 --modelled-runs 2 --workers 0",
    "suite": "--posteriors clear-turn --workers 0",
    "references": "--posteriors clear-turn",
    "bench": "--quick --only help --baseline " + str(Path(__file__).parents[2]),
}


@pytest.mark.parametrize("page", [page for page in PAGES if command_lines(text(page))])
def test_a_pages_commands_run(run, recording, page):
    Path("turn.toml").write_text(TURN)
    Path("errors.toml").write_text(blocks(text("real-radars.md"), "toml")[0])
    write_walk_through()
    for name in {"a.nc", "clean.nc"} - set(re.findall(r"-o (\S+)", text(page))):
        save_recording(recording, name)
    for line in "".join(blocks(text(page), "sh")).replace("\\\n", "").splitlines():
        if written := re.fullmatch(r"echo '(.*)' > (\S+)", line):
            Path(written[2]).write_text(written[1])
        line = re.sub(r" --scheduler \S+", "", re.sub(r"\btrack-[ab]\b", "turn.toml", line))  # a cluster has its tests
        for command, *words in command_lines(f"```sh\n{line}\n```"):
            status, _, errors = run(" ".join([command, *words, SMALLER.get(command, "")]))
            assert status == 0, (line, errors)
