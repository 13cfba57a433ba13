"""Where the fit of a `BorderedSurrogate` begins: at the paper's model's track, and at the prior for what is new."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mrblat.inference.checks.linearised import Seen, flat_view, moved_to_match
from mrblat.inference.checks.model_fit import look_of
from mrblat.inference.conditionals.quantile_map import identity_map
from mrblat.inference.cost import count_gradients
from mrblat.inference.density.centres import latents_at, prior_centre, with_angles_at_mode
from mrblat.inference.density.joint import JointDensity
from mrblat.inference.density.slips import check_slips
from mrblat.inference.gaussian.gauss_markov import Sites, state_information
from mrblat.inference.problem import Problem
from mrblat.inference.structured.bordered import BorderedSurrogate, features
from mrblat.inference.structured.natural_gradient import SurrogateFit
from mrblat.models.kinematics import MarkovKinematics
from mrblat.models.support.errors import InputError
from mrblat.models.support.programs.program import program

_STRAYED = 1.0  # of an unconstrained angle, which is then a quarter turn from its zero
_FIRST_WIDTH = 0.03  # of a prior sd; the fit widens it as it learns how the track follows


class BorderedStart(NamedTuple):
    surrogate: BorderedSurrogate
    reach: np.ndarray
    """How far each global may move in one step: about its prior's sd."""
    coupling_sites: tuple[str, ...]
    """Those whose density is no sum over pulses: the kinematics, and whatever else ties pulses together."""
    is_markov: bool
    """Whether the model's kinematics are `MarkovKinematics`."""


class RoughFit(NamedTuple):
    """What a model's own search finds, where the paper's model is too far from it to serve."""

    sites: Sites
    log_precision: np.ndarray
    state: np.ndarray
    vector: np.ndarray
    """The unconstrained globals."""
    reach: np.ndarray
    moves_track: np.ndarray
    """Which globals the two fields below concern."""
    root: np.ndarray
    """Of their covariance."""
    border: np.ndarray
    """(pulse, 2, global): the slope in them of each site's shift."""


def start_from(problem: Problem, first: SurrogateFit | RoughFit) -> BorderedStart:
    density, pulses = problem.density, len(problem.echoes.time)
    shared = density.spec.shared_with_paper(len(problem.echoes.sensors.position))
    if isinstance(first, RoughFit):
        known, sites, vector, reach = {"state": first.state}, first.sites, first.vector, first.reach
    else:
        known, sites = jax.device_get(centre_of(first.surrogate)), first.surrogate.sites
        vector, reach = map(np.array, prior_centre(density, {name: known[name] for name in (*shared, "state")}))
        if not density.spec.is_built_in:
            check_slips(density, latents_at(density, vector, known["state"]))
        known["state"], sites = _aligned(problem, vector, known["state"], sites)
        density, vector, gradients = with_angles_at_mode(density, vector, known["state"])
        count_gradients(gradients)
    terms = _coupling(density, vector, known["state"], problem.random)

    kinematics = []
    jax.eval_shape(
        lambda own: kinematics.append(type(own.trace(vector, {"state": known["state"]})["state"]["fn"])), density
    )
    is_markov = issubclass(kinematics[0], MarkovKinematics)
    information, shift = jax.device_get(program(state_information)(sites, problem.prior))
    pivot = np.asarray(jax.jit(features)(density, vector))
    terms_shape = (pulses, 4, 1 + len(pivot))
    root, shifts = np.diag(_FIRST_WIDTH * reach), np.pad(shift.T[..., None], ((0, 0), (0, 0), (0, len(pivot))))
    if isinstance(first, RoughFit):
        root[np.ix_(first.moves_track, first.moves_track)] = first.root
        shifts[:, :2, 1 + first.moves_track] = first.border
    surrogate: Any = (
        density,
        vector,
        root,
        np.zeros(()),
        identity_map(len(vector)),
        pivot,
        np.moveaxis(information, -1, 0),
        shifts,
        np.ones((pulses - 1, 4)) * (1 if is_markov or "precision" in shared else known["precision"]),
        None if is_markov and terms == ("state",) else np.zeros(terms_shape),
    )
    return BorderedStart(BorderedSurrogate(*surrogate), reach, terms, is_markov)


def turned_start(start: BorderedStart, fitted: BorderedSurrogate) -> BorderedStart | None:
    """A better start, if an angle has strayed towards its cut as the other latents moved."""
    turns, places = fitted.density.turns, fitted.density.spec.places
    centre = np.asarray(fitted.centre)
    if not any((np.abs(centre[places[name]])[np.ravel(own) != 0] > _STRAYED).any() for name, own in turns.items()):
        return None
    density, vector, gradients = with_angles_at_mode(fitted.density, centre, centre_of(fitted)["state"])
    count_gradients(gradients)
    moved: Any = {"density": density, "centre": vector, "pivot": np.asarray(jax.jit(features)(density, vector))}
    return start._replace(surrogate=start.surrogate._replace(**moved))


def _aligned(problem: Problem, vector: np.ndarray, state: np.ndarray, sites: Sites) -> tuple[np.ndarray, Sites]:
    """The paper's track and sites, moved to where this model sees the same echoes. A height can shift it by cells."""
    echoes: Any = jax.device_get(problem.echoes)

    def miss(track: np.ndarray) -> np.ndarray:
        seen = _seen(problem.density, vector, track)
        return (
            np.zeros(echoes.slope_mean.shape)
            if seen is None
            else np.stack(seen[:2], -1) - flat_view(state, echoes.sensors)
        )

    moved = moved_to_match(state, echoes, miss)
    return moved, sites._replace(shift=sites.shift + np.einsum("nij,nj->ni", sites.precision, (moved - state)[:, :2]))


@program
def _seen(density: JointDensity, vector: Array, state: Array) -> Seen | None:
    return look_of(density, density.constrain(vector, {"state": state})[0]).seen


@program
def centre_of(surrogate: Any) -> dict[str, Array]:
    """The latent sites at the middle of either kind of surrogate."""
    return surrogate.transport({site: jnp.zeros(shape) for site, shape in surrogate.shapes.items()})[0]


@program
def _site_terms(density: JointDensity, vector: Array, states: Array) -> dict[str, Array]:
    def terms(state: Array) -> dict[str, Array]:
        return jax.tree.map(jnp.sum, density.log_probs(density.constrain(vector, {"state": state})[0]))

    return jax.lax.map(terms, states)


def _coupling(
    density: JointDensity, vector: np.ndarray, state: np.ndarray, random: np.random.Generator
) -> tuple[str, ...]:
    """The sites for which moving two sets of pulses together differs from moving each alone."""
    move = 0.01 * float(density.echoes.sensors.resolution.min()) * random.standard_normal(state.shape)
    bits = (len(state) - 1).bit_length()  # any two pulses differ in one
    in_first = ((np.arange(len(state)) >> np.arange(bits)[:, None]) & 1).astype(bool)[..., None]
    terms = jax.device_get(
        _site_terms(density, vector, state + np.r_[[0 * move, move], move * in_first, move * ~in_first])
    )
    for name, values in terms.items():
        if not np.isfinite(values).all():
            check_slips(density, latents_at(density, vector, state), has_failed=True)
            raise InputError(
                f"The model `{density.spec.name}`: the site `{name}` has the log density "
                f"{values[~np.isfinite(values)][0]} near the track that the paper's model finds. Check its "
                "parameters, its support and its units."
            )
    return tuple(
        name
        for name, (neither, both, *alone) in terms.items()
        if name == "state"
        or np.abs(np.add(alone[:bits], alone[bits:]) - neither - both).max() > 1e-9 + 1e-11 * abs(both)
    )
