"""How each site of a model depends on the state, found by evaluating its log density at moved states.

Two sets of steps interact if moving them together changes a term by more than the sum of moving each alone.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mrblat.inference.core.density.centres import latents_at
from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.core.density.slips import check_slips
from mrblat.inference.core.importance import in_chunks
from mrblat.models.support.errors import InputError
from mrblat.models.support.programs.program import program

_LINE = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])
_DIFFERENCES = np.array([[0, 1, -2, 1, 0], [-1, 2, 0, -2, 1], [1, -4, 6, -4, 1]])  # second to fourth, along _LINE
_FAR = 1000.0  # a bend that a small move cannot see shows in one this much larger
_MOST_BEND = 1e-7  # of the second difference
_SHRINKINGS, _CHUNK = 6, 8


class Term(NamedTuple):
    reach: int
    """0 for a sum over steps, 1 where neighbours interact, and 2 where steps further apart do."""
    is_quadratic: bool
    second_difference: float
    """Along the move."""


class Terms(NamedTuple):
    by_site: dict[str, Term]
    """Of the sites that depend on the state."""
    move: Float[np.ndarray, "step component"]

    def reaching(self, *reaches: int) -> tuple[str, ...]:
        return tuple(name for name, term in self.by_site.items() if term.reach in reaches)


def probe_terms(
    density: JointDensity, vector: np.ndarray, state: np.ndarray, scale: float, random: np.random.Generator
) -> Terms:
    """Near `state` and the globals `vector`, with moves of about `scale`, or less where the density needs that."""
    move, splits = scale * random.standard_normal(state.shape), _splits(len(state))
    weights = np.concatenate([np.r_[_LINE, _FAR * _LINE][:, None] * np.ones(len(state)), *splits])
    is_near = ~np.isin(np.arange(len(weights)), len(_LINE) + np.arange(len(_LINE)))
    for _ in range(_SHRINKINGS):
        values = site_terms(density, vector, state + weights[..., None] * move)
        if not (broken := [name for name, terms in values.items() if not np.isfinite(terms[is_near]).all()]):
            break
        move = move / 100
    else:
        check_slips(density, latents_at(density, vector, state), has_failed=True)
        lp = values[broken[0]][is_near]
        raise InputError(
            f"The model `{density.spec.name}`: the site `{broken[0]}` has the log density {lp[~np.isfinite(lp)][0]} "
            "near the state that the fit starts from. Check its parameters, its support and its units, or give `start`."
        )
    ends = np.cumsum([len(_LINE), len(_LINE), len(splits[0])])
    with np.errstate(all="ignore"):
        found = {name: _term(*np.split(terms, ends)) for name, terms in values.items() if not (terms == terms[0]).all()}
    return Terms(found, move)


def _splits(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Masks (test, step), in threes of a set, another, and both. Any two steps lie in the two sets of one test.

    In the second array no set touches the other, and that holds for any two steps that are not neighbours.
    """

    def tests(labels: np.ndarray, kept: np.ndarray) -> np.ndarray:
        first = (labels >> np.arange(max(int(labels.max()).bit_length(), 1))[:, None]) & 1
        return (np.stack([first, 1 - first, np.ones_like(first)], 1) * kept).reshape(-1, steps)

    index = np.arange(steps)
    apart = [tests((index + gap) // 3, (index + gap) % 3 > 0) for gap in range(3)]
    return tests(index, np.ones(steps)), np.concatenate(apart)


def _term(line: np.ndarray, far_line: np.ndarray, any_two: np.ndarray, apart: np.ndarray) -> Term:
    def rounding(values: np.ndarray) -> float:
        return 1e-9 + 1e-11 * np.abs(values).max()

    def interact(values: np.ndarray) -> bool:
        return bool(np.abs(values.reshape(-1, 3) @ [1, 1, -1] - line[2]).max() > rounding(np.r_[values, line]))

    def is_parabola(values: np.ndarray) -> bool:
        second, *higher = np.abs(_DIFFERENCES @ values)
        return bool(np.isfinite(values).all() and max(higher) <= _MOST_BEND * second + rounding(values))

    reach = 2 if interact(apart) else int(interact(any_two))
    return Term(reach, is_parabola(line) and is_parabola(far_line), float(_DIFFERENCES[0] @ line))


def site_terms(density: JointDensity, vector: np.ndarray, states: np.ndarray) -> dict[str, np.ndarray]:
    """Each site's log density at each of `states`."""
    return in_chunks(functools.partial(_site_terms, jax.device_put(density), vector), states, _CHUNK)


@program
def _site_terms(density: JointDensity, vector: Array, states: Array) -> dict[str, Array]:
    def terms(state: Array) -> dict[str, Array]:
        return jax.tree.map(jnp.sum, density.log_probs(density.constrain(vector, {"state": state})[0]))

    return jax.lax.map(terms, states)
