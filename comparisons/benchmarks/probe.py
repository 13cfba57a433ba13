"""The program that times fits inside one checkout. It uses only names that commit bfa2e6a has.

For each line of JSON on its input it does one job, and answers with a line of JSON.
"""

import functools
import gc
import json
import sys
import time
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
import psutil

from mrblat import comparisons, models
from mrblat.inference import fit


def _with_fixes(fixes: np.ndarray, echoes: Any, *arguments: Any, **options: Any) -> None:
    """A user's model. Each row of `fixes` is a pulse and a position, which has an unknown offset."""
    state = models.radar_model(echoes, *arguments, **options)
    offset = numpyro.sample("offset", dist.Normal(np.zeros(2), 1.0).to_event(1))
    seen = state[fixes[:, 0].astype(int), :2] + offset
    numpyro.sample("fixes", dist.Normal(seen, 0.7).to_event(2), obs=fixes[:, 1:])


def timed_fit(source: str, method: str, settings: dict[str, Any]) -> dict[str, Any]:
    """From samples in memory to a checked result. `source` is a recording's path or a posterior's name."""
    if source.endswith(".nc"):
        recording, options = models.load_recording(source), {}
    else:
        recording, options = (posterior := comparisons.load_posterior(source)).recording, posterior.options
    if "fixes" in settings:
        options = {"model": functools.partial(_with_fixes, np.array(settings.pop("fixes")))}
    began, used = time.perf_counter(), time.process_time()
    result = fit(recording, method, settings=settings, **options)
    seconds, used = time.perf_counter() - began, time.process_time() - used
    gc.collect()
    return {
        "seconds": seconds,
        "cpu": used,
        "megabytes": psutil.Process().memory_info().rss / 2**20,
        **{kind: float(result.diagnostics.get(f"min_{kind}_ess", np.nan)) for kind in ("bulk", "tail")},
        "mean": result.mean.tolist(),
        "sd": result.sd.tolist(),
        "warnings": list(result.warnings),
        "is_reference": result.is_reference,
        "source": fit.__code__.co_filename,
    }


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(timed_fit(*json.loads(line))))
        sys.stdout.flush()
