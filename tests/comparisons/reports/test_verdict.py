import pytest

from mrblat.comparisons.reports.verdict import findings

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("ratio", "spread", "error", "lost", "expected"),
    [
        (1.0, 0.02, 0.02, False, ["close"]),
        (0.5, 0.02, 0.02, False, ["narrow"]),
        (1.3, 0.02, 0.02, False, ["wide"]),
        (1.0, 0.3, 0.02, False, ["uneven"]),
        (1.0, 0.02, 0.6, False, ["biased"]),
        (0.5, 0.02, 0.6, False, ["narrow", "biased"]),
        (30.0, 0.02, 200.0, True, ["lost"]),
    ],
)
def test_lost_biased_narrow_and_wide_are_different_findings(ratio, spread, error, lost, expected):
    quantiles = {"5%": ratio - spread, "95%": ratio + spread}
    assert findings({"sd_ratio": ratio, "mean_error": error, "lost": lost, "sd_ratio_quantiles": quantiles}) == expected
