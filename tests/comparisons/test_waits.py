"""The benchmark against another checkout runs that checkout's code, and not ours twice."""

import pytest

from mrblat.comparisons import bench
from mrblat.comparisons.benchmarks.waits import table_agreement
from mrblat.comparisons.reports.output import write_csv
from mrblat.models import InputError


def test_the_baseline_is_the_code_in_the_given_folder(tmp_path):
    for name in ("models", "inference", "comparisons", "cli"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("def main(): raise SystemExit('an older command')")
    with pytest.raises(InputError, match="an older command"):
        bench(["help"], baseline=tmp_path)


def test_two_tables_of_reproduce_are_compared_by_their_worst_rows(tmp_path):
    figures = {"theirs": {"a": (2.0, 0.95, 3), "b": (1.0, 0.5, 0)}, "ours": {"b": (0.9, 0.51, 2), "a": (2.1, 0.92, 0)}}
    for side, tracks in figures.items():
        rows = [
            {"track": track, "method": "mrblat", "figure": figure, "paper": None, "ours": value}
            for track, values in tracks.items()
            for figure, value in zip(("rmse", "coverage", "lost"), values, strict=True)
        ]
        write_csv(tmp_path / side, rows)
    found = table_agreement(tmp_path / "theirs", tmp_path / "ours")
    assert [own.value for own in found] == pytest.approx([10, 3, 2])
