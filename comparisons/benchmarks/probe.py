"""The program that times fits inside one checkout. It uses only the names that every release has.

For each line of JSON on its input it does one job, and answers with a line of JSON.
"""

import json
import sys
import time
from typing import Any

import numpy as np

from mrblat.inference import fit
from mrblat.models import load_recording


def timed_fit(path: str, method: str, settings: dict[str, Any]) -> dict[str, Any]:
    """From samples in memory to a checked result."""
    recording = load_recording(path)
    began = time.perf_counter()
    result = fit(recording, method, settings=settings)
    return {
        "seconds": time.perf_counter() - began,
        **{kind: float(result.diagnostics.get(f"min_{kind}_ess", np.nan)) for kind in ("bulk", "tail")},
        "mean": result.mean.tolist(),
        "sd": result.sd.tolist(),
        "warnings": list(result.warnings),
        "source": fit.__code__.co_filename,
    }


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(timed_fit(*json.loads(line))))
        sys.stdout.flush()
