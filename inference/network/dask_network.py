"""The radar network with one process for each radar. This process relays their messages."""

import functools
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from mrblat.inference.cluster import dask_client
from mrblat.inference.core.density.joint import Model
from mrblat.inference.core.running import Method, check_draws, run_estimator, warn_if_doubtful
from mrblat.inference.frames.problem import FrameProblem
from mrblat.inference.network.stations import NetworkSettings, RadarProblem, Station, exchange, node_options
from mrblat.inference.radar.problem import Problem
from mrblat.inference.results.result import Result
from mrblat.models.signals.recording import Recording
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import InputError
from mrblat.models.terms.prior import Prior
from mrblat.models.track_model import dimensions_of, has_plane_snapshots, is_papers

_SECONDS_FOR_WORKERS = 30


def run_network(
    recording: Recording,
    *,
    scheduler: str | None = None,
    seed: int = 0,
    start: ArrayLike | None = None,
    prior: Prior | None = None,
    settings: Mapping[str, Any] | None = None,
    progress: bool = False,
    model: Model | None = None,
) -> Result:
    """Track a target with one process for each radar, passing only messages between them.

    Each radar's part of the recording goes to a `RadarNode` on a Dask worker of its own. This process relays the
    messages. If a worker dies, the others carry on, and the result has the warning `node-ended`. The method `network`
    of `fit` runs the same nodes in one process.

    The result's `diagnostics` include these keys:

    | key | meaning |
    |---|---|
    | `shown_radar` | the node whose track is returned, which is the first that held the most pulses |
    | `message_bytes`, `bytes_sent` | the size of one message, and of all that were sent |
    | `received` | each node's `counts` |
    | `largest_disagreement` | the largest distance in m from any node's position to the returned node's |
    | `unsettled_pulses` | the pulses whose last live estimate still had the errors of a start |

    Args:
        recording: the data of all radars, in whose frame every position is given and returned.
        scheduler: the address of a Dask scheduler with a worker for each radar. None starts a cluster on loopback.
        seed: the seed of the draws, and of any simulated faults of the link.
        start: the target's position in m at the first pulse. None lets each node find its own.
        prior: as in `fit`.
        settings: changes to the defaults of the method `network`, such as `lag`, `calibrated` and `loss`.
        progress: whether to show a progress bar.
        model: one from `build_model`, which may set `dimensions` and `clutter`.
    """
    check_arguments(run_network, locals())
    chosen = NetworkSettings().changed(settings or {}, "network")
    check_draws(chosen, len(recording.time), 2 * dimensions_of(recording, model), "pulse")
    kind = Problem if has_plane_snapshots(recording, model) else FrameProblem
    if kind is Problem and not is_papers(model):
        raise InputError("On range profiles in a plane, the network has the paper's model. Leave `model` out.")
    problem = kind.from_recording(recording, seed=seed, start=start, prior=prior, progress=progress, model=model)
    method = Method(functools.partial(_on_dask, recording, scheduler), chosen, libraries=("dask", "distributed"))
    result = run_estimator(problem, "network", method)
    warn_if_doubtful(result)
    return result


def _on_dask(recording: Recording, scheduler: str | None, problem: RadarProblem, settings: NetworkSettings) -> Result:
    radars, options = len(recording.boresight), node_options(problem, settings, problem.origin)
    # An actor finds its client as the current one.
    with dask_client(radars, scheduler) as client, client.as_current():
        try:
            client.wait_for_workers(radars, timeout=_SECONDS_FOR_WORKERS)
        except TimeoutError:
            raise InputError(
                f"The scheduler has {len(client.nthreads())} workers for {radars} radars. Start one for each."
            ) from None
        started = []
        for radar, address in zip(range(radars), sorted(client.nthreads()), strict=False):
            (of_radar,) = client.scatter([recording.select_radars([radar])], workers=[address], hash=False)
            started.append(client.submit(Station, of_radar, radar, radars, actor=True, workers=[address], **options))
        stations = {radar: future.result() for radar, future in enumerate(started)}
        return exchange(problem, settings, functools.partial(_ask, stations), problem.origin)


def _ask(stations: dict[int, Any], method: str, arguments: dict[int, tuple[Any, ...]]) -> dict[int, Any]:
    calls, replies = {}, {}
    for radar in sorted(arguments.keys() & stations.keys()):
        try:
            calls[radar] = getattr(stations[radar], method)(*arguments[radar])
        except RuntimeError:  # Dask knows already that the worker is gone
            del stations[radar]
    for radar, call in calls.items():
        try:
            replies[radar] = call.result()
        except OSError:
            del stations[radar]
    if not stations:
        raise InputError("Every radar's worker has ended. See the workers' logs, and run it again.")
    return replies
