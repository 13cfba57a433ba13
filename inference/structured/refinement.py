"""`structured`'s `refine`: short Hamiltonian chains that start at draws of the guide, and when they are needed."""

import jax
import numpy as np

from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.structured.hamiltonian import CHUNK, Bridge, Move, values_at
from mrblat.inference.structured.white_target import WhiteTarget
from mrblat.models.signals.geometry import range_and_sine
from mrblat.models.support.errors import Doubt
from mrblat.models.support.progress import progress_bar

_CHAINS = 2 * CHUNK
_LEAST_KEPT = 10  # moves of each chain, so that the moments are not those of a few draws
_LEAST_ACCEPTANCE = 0.5
_STRETCH = 40  # recorded pulses
_MOST_BLUR, _FAINT_SNR = 0.03, 6.0  # rad², and summed over channels and radars


def narrowness_doubts(problem: Problem, result: Result) -> tuple[str, ...]:
    """Where a faint track's uncertainty blurs the echo's phases, the posterior has tails that a normal lacks."""
    echoes, sensors, position = problem.echoes, problem.echoes.sensors, result.mean[:, None, :2]
    recorded = np.flatnonzero(echoes.present.any(1))
    if not np.isfinite(result.covariance).all():
        return ()
    spreads, axes = np.linalg.eigh(result.covariance[:, :2, :2])
    steps = np.moveaxis(axes * np.sqrt(np.abs(spreads))[:, None], -1, 0)[:, :, None]
    ends = [np.stack(range_and_sine(position + own, sensors.position, sensors.facing), -1) for own in (steps, -steps)]
    shift = (ends[0] - ends[1]) / 2
    blur = np.einsum("anki,nkij,ankj,nk->n", shift, echoes.slope_covariance, shift, echoes.present)[recorded]
    strength = np.median(result.draws["strength"], axis=(0, 1))
    distance = range_and_sine(position, sensors.position, sensors.facing)[0]
    snr = np.sum(strength**2 / distance**4 * echoes.channel_share.sum(-1), axis=1)[recorded]
    window = np.full(length := min(_STRETCH, len(recorded)), 1 / length)
    blur, snr = (np.convolve(own, window, "valid") for own in (blur / echoes.present.sum(1)[recorded], snr))
    if not len(firsts := np.flatnonzero((blur > _MOST_BLUR) & (snr < _FAINT_SNR))):
        return ()
    text = (
        f"Between pulses {recorded[firsts[0]]} and {recorded[firsts[-1] + length - 1]} the echo is so faint that the "
        "sds may be 10% or more too small. Set `refine=10`, or use `smc`."
    )
    return (Doubt("may-be-narrow", text),)


def refined(problem: Problem, target: WhiteTarget, moves: int, count: int) -> Result:
    """Each chain makes `moves` moves, which tune the step, and is then kept after every further move."""
    random, kept_moves = np.random.default_rng([problem.seed, 6]), max(-(-count // _CHAINS), _LEAST_KEPT)
    bridge = Bridge(jax.device_put(target), np.ones(target.size))
    particles, move = bridge.begin(_CHAINS, random), Move.first(target.size, 1.0)
    kept, acceptances = [], []
    with progress_bar("refine", moves + kept_moves, "move", problem.progress) as bar:
        for index in range(moves + kept_moves):
            particles, acceptance = bridge.move(particles, move, random)
            if index < moves:
                move = move.tuned(acceptance, particles, target.is_global)
            else:
                kept.append(particles.position)
                acceptances.append(acceptance)
            bar.update()
    # Chain after chain, so that batches of consecutive draws are independent.
    every = values_at(bridge.target, np.stack(kept, 1).reshape(-1, target.size))
    moments = Result.from_draws({name: values[None] for name, values in every.items()})
    chosen, acceptance = np.linspace(0, _CHAINS * kept_moves - 1, count).astype(int), float(np.mean(acceptances))
    text = f"The refining moves were mostly refused ({acceptance:.0%} accepted). Raise `refine`, or use `nuts`."
    return Result(
        mean=moments.mean,
        covariance=moments.covariance,
        draws={name: values[None, chosen] for name, values in every.items()},
        exact_moments=False,
        diagnostics={"refining_moves": moves, "refining_acceptance": acceptance},
        warnings=() if acceptance > _LEAST_ACCEPTANCE else (Doubt("not-converged", text),),
    )
