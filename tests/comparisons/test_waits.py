"""The benchmark against another checkout runs that checkout's code, and not ours twice."""

import pytest

from mrblat.comparisons import bench
from mrblat.models import InputError


def test_the_baseline_is_the_code_in_the_given_folder(tmp_path):
    for name in ("models", "inference", "comparisons", "cli"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("def main(): raise SystemExit('an older command')")
    with pytest.raises(InputError, match="an older command"):
        bench(["help"], baseline=tmp_path)
