import re
from dataclasses import replace

import pytest

from mrblat.inference import Problem
from mrblat.inference.search import point_fit
from mrblat.models import simulate


@pytest.mark.parametrize("channels", [1, 2])
def test_a_point_target_leaves_as_much_as_the_noise_with_or_without_a_bearing(channels, scenario, monkeypatch, float64):
    monkeypatch.setattr(point_fit, "_MOST_EXCESS", 0.0)
    monkeypatch.setattr(point_fit, "FALSE_MISFIT_RATE", 2.0)  # 1 for each radar, so that every ratio is reported
    radars = tuple(replace(own, transmitters=(0.0,), receivers=(0.0, 0.5)[:channels]) for own in scenario.radars[:2])
    loud = replace(scenario, radars=radars, waveform=replace(scenario.waveform, power=1e3 * scenario.waveform.power))
    problems = [Problem.from_recording(simulate(loud, seed=seed)) for seed in range(10)]
    texts = [point_fit.misfit_doubts(problem.echoes, problem.peaks)[0] for problem in problems]
    ratios = [float(re.search(r"up to (\S+) times", text)[1]) for text in texts]
    assert 0.95 < sum(ratios) / len(ratios) < 1.25  # the larger of two ratios with a mean of 1 and an sd up to 0.15
