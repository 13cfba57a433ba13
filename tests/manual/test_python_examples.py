"""The Python of every page and notebook runs."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from pages import PAGES, program, run_example, text

pytestmark = pytest.mark.usefixtures("own_registry")

# Other tests run these pages' examples, and then check what they found.
TESTED_IN_DEPTH = ("replace-a-part.md", "change-the-model.md", "use-numpyro.md", "score-a-method.md")
PLAIN = [page for page in PAGES if page.endswith(".md") and page not in TESTED_IN_DEPTH and program(text(page))]


@pytest.fixture
def no_windows(monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: plt.close("all"))


@pytest.mark.parametrize("page", PLAIN)
def test_a_page_runs(tmp_path, page):
    run_example(page, tmp_path)
    plt.close("all")


@pytest.mark.usefixtures("no_windows")
def test_the_papers_notebook_finds_the_drone_and_the_lost_coverage(tmp_path):
    found = run_example("paper-experiment.ipynb", tmp_path)
    recording = found["recording"]
    distance = np.linalg.norm(recording.truth[0, :2] - recording.radar_position[0])
    assert found["ranges"][found["power"].argmax()] == pytest.approx(distance, abs=3.75)  # half a range cell
    assert found["comparison"].metrics["reference"] == "nuts"
    mean_field, structured = found["done"].rows
    assert mean_field["coverage_high"] < structured["coverage_low"]


@pytest.mark.usefixtures("no_windows")
def test_the_notebook_with_no_radar_agrees_with_its_closed_form(tmp_path):
    found = run_example("no-radar.ipynb", tmp_path)
    for method, sd in (("mrblat", "mean_field_sd"), ("structured", "exact_sd")):
        np.testing.assert_allclose(found["comparison"].results[method].sd[:, 0], found[sd], rtol=0.01)
    coverage = [row["coverage"] for row in found["done"].rows]
    assert coverage == sorted(coverage) and coverage[0] < 0.8
