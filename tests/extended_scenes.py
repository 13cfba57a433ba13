"""A simulated walker among UWB radars. `python tests/extended_scenes.py` prints the manual's table."""

import sys
import warnings

import numpy as np

from mrblat.inference import fit
from mrblat.models import Faults, Radar, Scenario, Waveform, build_model, simulate

WAVEFORM = Waveform(carrier_frequency=4e9, bandwidth=1.5e9, duration=2e-8, sample_rate=2e9, power=2e-4, max_range=8.0)
CORNERS = tuple(Radar((x, y), np.rad2deg(np.arctan2(-x, -y)), (0.0,), (0.0,)) for x in (-2.0, 2.0) for y in (-2.0, 2.0))
ARRAYS = tuple(Radar((x, -2.0), 0.0, (0.0,), (0.0, 0.5, 1.0, 1.5)) for x in (-1.5, 1.5))
CASES = {
    "multipath": (CORNERS, Faults(extent_m=0.3, multipath_share=1.0, multipath_m=0.6), {}),
    "wander": (CORNERS, Faults(extent_m=0.3, multipath_share=1.0, multipath_m=0.6, wander_sd_m=0.08), {}),
    "bias": (
        CORNERS,
        Faults(extent_m=0.3, multipath_share=1.0, multipath_m=0.6, wander_sd_m=0.08, range_bias_sd_m=0.2),
        {"range_bias_sd_m": 0.2},
    ),
    "arrays": (ARRAYS, Faults(extent_m=0.3, multipath_share=1.0, multipath_m=0.6, wander_sd_m=0.08), {}),
}


def walk(radars, faults, seed, pulses=60):
    """At 0.7 m/s on a circle of 1 m, with 20 pulses a second."""
    time = np.arange(pulses) / 20
    place = np.exp(1j * (0.7 * time + seed))
    states = np.stack([place, 0.7j * place], 1).view(float)
    return simulate(Scenario(time, states, radars, WAVEFORM, 1.0, faults=faults), seed=seed)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or CASES:
        radars, faults, keys = CASES[name]
        errors, sds, converged = [], [], 0
        for seed in range(4):
            recording = walk(radars, faults, seed)
            result = fit(recording, "structured", amplitude="fluctuating", model=build_model(extent_m=0.3, **keys))
            errors.append((result.mean - recording.truth)[:, :2])
            sds.append(result.sd[:, :2])
            converged += result.diagnostics["converged"]
        error, sd = np.array(errors), np.array(sds)
        print(
            f"{name}: RMS error {np.sqrt(np.mean(error**2)):.3f} m, median sd {np.median(sd):.3f} m, "
            f"95% coverage {np.mean(abs(error) < 1.96 * sd):.0%}, {converged} of 4 converged",
            flush=True,
        )
