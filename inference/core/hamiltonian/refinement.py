"""`structured`'s `refine`: short Hamiltonian chains that start at draws of the guide."""

import jax
import numpy as np

from mrblat.inference.core.hamiltonian.moves import Bridge, Move
from mrblat.inference.core.problem import MarkovProblem
from mrblat.inference.core.targets import CHUNK, WhiteTarget, values_at
from mrblat.inference.results.result import Result
from mrblat.models.support.errors import Doubt
from mrblat.models.support.progress import progress_bar

CHAINS = 2 * CHUNK
_LEAST_KEPT = 10  # moves of each chain, so that the moments are not those of a few draws
_LEAST_ACCEPTANCE = 0.5


def refined(problem: MarkovProblem, target: WhiteTarget, moves: int, count: int) -> Result:
    """Each chain makes `moves` moves, which tune the step, and is then kept after every further move."""
    random, kept_moves = np.random.default_rng([problem.seed, 6]), max(-(-count // CHAINS), _LEAST_KEPT)
    bridge = Bridge(jax.device_put(target), np.ones(target.size))
    particles, move = bridge.begin(CHAINS, random), Move.first(target.size, 1.0)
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
    chosen, acceptance = np.linspace(0, CHAINS * kept_moves - 1, count).astype(int), float(np.mean(acceptances))
    text = f"The refining moves were mostly refused ({acceptance:.0%} accepted). Raise `refine`, or use `nuts`."
    return Result(
        mean=moments.mean,
        covariance=moments.covariance,
        draws={name: values[None, chosen] for name, values in every.items()},
        exact_moments=False,
        diagnostics={"refining_moves": moves, "refining_acceptance": acceptance},
        warnings=() if acceptance > _LEAST_ACCEPTANCE else (Doubt("not-converged", text),),
    )
