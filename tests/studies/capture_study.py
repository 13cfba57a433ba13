"""Coverage through `import_captures`, on captures that share no code with the simulator. It is a command, not a test.

PYTHONPATH=tests python tests/studies/capture_study.py RUNS RUNS_WITH_NUTS
"""

import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from capture_scenes import write_moving_capture
from scipy.stats import chi2

from mrblat.comparisons.scoring.cramer_rao import frame_cramer_rao_rmse
from mrblat.inference import fit
from mrblat.models import import_captures, load_scenario

SNR_DB, PERIOD = 22.0, 0.025


def run(seed, with_nuts):
    """The scenario `doppler`, as a board would record it."""
    states = load_scenario("doppler").flown(seed).states
    with tempfile.TemporaryDirectory() as folder:
        files = write_moving_capture(Path(folder), states, SNR_DB, seed, frame_period=PERIOD, chirp_period=100e-6)
        recording = import_captures(*files, chirps=True)
    truth = states + recording.time[0] * np.pad(states[:, 2:], ((0, 0), (0, 2)))
    result = fit(recording, "structured", seed=seed)
    error = (result.mean - truth)[:, :2]
    distance = np.einsum("ni,nij,nj->n", error, np.linalg.inv(result.covariance[:, :2, :2]), error)
    strength = [10 ** (SNR_DB / 20) * np.sum(states[0, :2] ** 2)]
    bound = frame_cramer_rao_rmse(replace(recording, truth=truth), strength)
    if with_nuts:
        exact = fit(recording, "nuts", seed=seed, settings={"draws": 250})
        ratio = np.exp(np.log(result.sd / exact.sd)[:, :2].mean())
        print(f"run {seed}: sd ratio {ratio:.3f}, reference {exact.is_reference}", flush=True)
    return np.mean(distance < chi2.ppf(0.95, 2)), np.mean(np.sum(error**2, 1)), np.mean(bound**2), result.doubtful


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    runs, with_nuts = map(int, sys.argv[1:])
    coverage, squares, bound, flagged = np.mean([run(seed, seed < with_nuts) for seed in range(runs)], 0)
    print(f"coverage {coverage:.1%}, RMSE {squares**0.5:.4f} m, bound {bound**0.5:.4f} m, flagged {flagged * runs:.0f}")
