"""GOSPA against Stone Soup's, and the matching of labels."""

import datetime

import numpy as np
import pytest

from mrblat.comparisons.scoring.targets import gospa, target_scores, with_labels_of
from mrblat.inference import Result
from mrblat.models.targets_model import side_by_side
from mrblat.models.terms.kinematics import targets_names

pytestmark = pytest.mark.quick
TRUTH = np.arange(20.0)[:, None, None] * [1, 0, 0, 0] + [[0, 100, 10, 0], [0, 200, 10, 0]]


def result_at(states, exists):
    mean = side_by_side(states)
    draws = {"state": mean[None, None], "strength": np.arange(states.shape[1])[None, None, :, None]}
    covariance, names = np.tile(np.eye(mean.shape[1]), (len(mean), 1, 1)), targets_names(2, states.shape[1])
    return Result(mean=mean, covariance=covariance, draws=draws, names=names, exists=exists)


@pytest.mark.parametrize(("estimates", "truths"), [(3, 3), (4, 2), (1, 4), (0, 2), (2, 0)])
def test_gospa_is_stone_soups(estimates, truths):
    metric = pytest.importorskip("stonesoup.metricgenerator.ospametric").GOSPAMetric(c=6, p=2)
    state, now = pytest.importorskip("stonesoup.types.state").State, datetime.datetime(2000, 1, 1)
    sets = [np.random.default_rng(seed).uniform(0, 15, (count, 2)) for seed, count in enumerate((estimates, truths))]
    expected = metric.compute_gospa_metric(*([state(place, now) for place in places] for places in sets))[0]
    assert gospa(*sets, 6) == pytest.approx(expected.value["distance"])


def test_labels_are_matched_and_a_late_entry_and_a_false_target_are_counted():
    truth, exists = TRUTH.copy(), np.ones((20, 3))
    truth[:5, 1], exists[:8, 0], exists[2:, 2] = np.nan, 0.2, 0
    states = np.stack([TRUTH[:, 1] + [3, 0, 0, 0], TRUTH[:, 0], TRUTH[:, 0] + 50], 1)
    scores = target_scores(result_at(states, exists), truth, 5.0)
    assert (scores["worst_delay"], scores["false_targets"], scores["right_count"]) == (3, 1, 0.75)
    assert scores["rmse"] == pytest.approx(np.sqrt((9 * 12 + 3 * 10.01**2) / 35))
    assert scores["coverage"] == pytest.approx(20 / 35)
    assert scores["gospa"] == pytest.approx((5 * 50**0.5 + 12 * 3) / 20)
    assert target_scores(result_at(states[:, 1:2], exists[:, 1:2]), truth, 5.0)["lost"] and not scores["lost"]


def test_a_result_takes_the_labels_of_a_reference():
    relabelled = with_labels_of(result_at(TRUTH[:, ::-1], np.tile([0.0, 1.0], (20, 1))), side_by_side(TRUTH), 2)
    np.testing.assert_array_equal(relabelled.target(1).draws["state"][0, 0], TRUTH[:, 1])
    assert relabelled.exists[0].tolist() == relabelled.draws["strength"].ravel().tolist() == [1, 0]
