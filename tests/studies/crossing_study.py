"""Two findings on close targets. It is a command, not a test.

python tests/studies/crossing_study.py probability RUNS    whether the probability of "crossed" is calibrated
python tests/studies/crossing_study.py factorising RUNS    what a mean field over the targets loses
"""

import sys
import warnings

import numpy as np

from mrblat.inference import fit
from mrblat.models import Prior, Scenario, build_model, simulate
from mrblat.models.simulation.simulator import fading, record, target_strength
from mrblat.models.simulation.tracks import random_departure

TIME, MODEL, CELL = np.arange(40) / 10, build_model(targets=2), 7.5


def probability(runs):
    """Both tracks come from the fit's prior, until they pass within a third of a cell and part by over half one."""
    mean, sd, found = np.array([50.0, 230.0, 0.0, 0.0]), np.array([3.0, 3.0, 2.0, 2.0]), []
    strength = target_strength(Scenario(TIME, np.tile(mean, (40, 1))))
    prior, random = Prior(10.0, 90.0, mean, sd, strength, 0.2), np.random.default_rng(0)
    for seed in range(runs):
        while True:
            first, precision = mean + sd * random.standard_normal((2, 4)), random.gamma(5, 1 / 45, (2, 4))
            states = first + TIME[:, None, None] * np.pad(first[:, 2:], ((0, 0), (0, 2)))
            states += random_departure(TIME, random.standard_normal((39, 2, 4)) / np.sqrt(precision))
            offset = states[:, 0, :2] - states[:, 1, :2]
            if (distance := np.linalg.norm(offset, axis=1)).min() < CELL / 3 and distance[[0, -1]].min() > CELL / 2:
                break
        scenario, sizes = Scenario(TIME, states), np.exp(0.2 * random.standard_normal((3, 2)))
        recording = record(scenario, seed, 0.0, sizes * fading(scenario, seed, "fluctuating"))
        result = fit(recording, "structured", seed=seed, prior=prior, model=MODEL)
        for own in (crossings := result.diagnostics["crossings"]):
            shown = (result.mean[:, :2] - result.mean[:, 2:4])[own["between"]]
            is_right = np.sum(shown * offset[own["between"]], 1).prod() > 0
            found.append((own["crossed"], is_right == (own["shown"] == "crossed")))
        print(seed, np.round(found[len(found) - len(crossings) :], 3).tolist(), result.warning_codes, flush=True)
    stated, crossed = np.transpose(found)
    for low, high in ((0, 0.1), (0.1, 0.5), (0.5, 0.9), (0.9, 0.99), (0.99, 1.01)):
        inside = (stated >= low) & (stated < high)
        counts = f"{stated[inside].sum():.1f} expected to cross, {crossed[inside].sum():.0f} did"
        print(f"{low} to {high}: {inside.sum()} approaches, {counts}")


def factorising(runs):
    """Two targets fly side by side, one behind the other as the radars see them."""
    settings = {"block": len(TIME), "factorise_globals": False, "factorise_targets": True}
    for cells in (1.25, 1.0, 0.75, 0.33):
        first = np.array([[30.0, 230.0, 10.0, 0.0], [30.0, 230.0 + cells * CELL, 10.0, 0.0]])
        scenario, ratios = Scenario(TIME, first + TIME[:, None, None] * np.pad(first[:, 2:], ((0, 0), (0, 2)))), []
        for seed in range(runs):
            recording = simulate(scenario, seed=seed)
            joint, apart = (
                fit(recording, method, seed=seed, model=MODEL, settings=own)
                for method, own in (("structured", None), ("blocked", settings))
            )
            ratios.append(np.log(apart.sd / joint.sd)[:, :4].reshape(-1, 2).mean(0))
        print(f"{cells} cells apart: sd ratio in x and y {np.exp(np.mean(ratios, 0)).round(2)}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"probability": probability, "factorising": factorising}[sys.argv[1]](int(sys.argv[2]))
