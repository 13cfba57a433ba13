"""Where a fit begins. A model supplies a `Guess`, and the core works out how to treat each of its terms."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from mrblat.inference.core.cost import count_gradients
from mrblat.inference.core.density.centres import with_angles_at_mode
from mrblat.inference.core.density.joint import JointDensity
from mrblat.inference.core.fitter.expansion import Curvature, DeclaredSteps, Expansion, StepKind
from mrblat.inference.core.fitter.surrogate import PRODUCTS, Correction, Sites, Surrogate, features
from mrblat.inference.core.fitter.terms import Terms, probe_terms
from mrblat.inference.core.gaussian import small_matrices as sm
from mrblat.inference.core.gaussian.quantile_map import identity_map
from mrblat.inference.core.targets import centre_of
from mrblat.models.support.errors import InputError
from mrblat.models.support.programs.program import program

_STRAYED = 1.0  # of an unconstrained angle, which is then a quarter turn from its zero
FIRST_WIDTH = 0.03  # of a prior sd; the fit widens it as it learns how the state follows


class Guess(NamedTuple):
    vector: Float[np.ndarray, " global"]
    """The unconstrained globals."""
    reach: Float[np.ndarray, " global"]
    """How far each may move in one step: about its prior's sd."""
    state: Float[np.ndarray, "step component"]
    scale: float
    """A move of the state that the model can take."""
    information: Float[np.ndarray, "step row column"] | None = None
    """With `shift`, first sites. Without them, the guess counts as rough: the state settles before θ moves."""
    shift: Float[np.ndarray, "step row regressor"] | None = None
    """Along its last axis: at `vector`, and then any slopes in the globals."""
    root: Float[np.ndarray, "global global"] | None = None
    """Of a first covariance of the globals."""
    stand_in: Expansion | None = None
    """Steps that are near the model's, if it declares none. Only with them may the model be other than Markov."""


class Start(NamedTuple):
    surrogate: Surrogate
    reach: np.ndarray
    local: tuple[str, ...]
    """The model's terms that the sites stand for."""
    is_rough: bool
    has_gaussian_steps: bool


def start_at(density: JointDensity, guess: Guess, random: np.random.Generator) -> Start:
    state, (steps, size) = guess.state, guess.state.shape
    density, vector, gradients = with_angles_at_mode(density, guess.vector, state)
    count_gradients(gradients)
    probed = vector + FIRST_WIDTH * guess.reach * random.standard_normal(len(vector))  # a zero could hide a term
    terms = probe_terms(density, probed, state, guess.scale, random)
    kind = StepKind.of(density, vector, state)
    expansion, local = _shared_out(density, guess, terms, kind)
    links = {name: terms.by_site[name] for name in terms.reaching(1, 2)}
    is_gaussian = expansion is not guess.stand_in and all(
        term.reach == 1 and (kind.is_declared or kind.is_normal or term.is_quadratic)
        if name == density.spec.names.site
        else term.is_quadratic and not kind.is_declared
        for name, term in links.items()
    )
    bend, precision, _ = jax.device_get(_at_start(expansion, density, probed, state, terms.move))
    pivot = np.asarray(_at_start(expansion, density, vector, state, terms.move)[2])
    others = [term for name, term in terms.by_site.items() if name not in local]
    is_exact = all(term.is_quadratic and term.reach < 2 for term in others) and np.isclose(
        bend, sum(term.second_difference for term in others), rtol=1e-6, atol=1e-6
    )

    information, shift = guess.information, guess.shift
    if information is None or shift is None:  # each state is held where it is, as firmly as its neighbours hold it
        information = np.where(precision > 1e-90, precision, guess.scale**-2)[..., None] * np.eye(size)
        shift = information @ state[..., None]
    shift = np.pad(shift, ((0, 0), (0, 0), (0, 1 + len(pivot) + PRODUCTS - shift.shape[-1])))
    identity = np.tile(np.eye(size), (steps, 1, 1))
    root = np.diag(FIRST_WIDTH * guess.reach) if guess.root is None else guess.root
    parts: Any = (
        *(density, vector, root, np.linalg.slogdet(root)[1], identity_map(len(vector))),
        *(pivot, np.zeros((2, len(pivot))), expansion, state),
        Sites(information, shift, np.zeros(shift.shape[-1])),  # type: ignore[arg-type]
        None if is_exact else Correction(0 * identity, identity, 0 * shift),  # type: ignore[arg-type]
    )
    return Start(Surrogate(*parts), guess.reach, local, guess.information is None, is_gaussian)


def _shared_out(density: JointDensity, guess: Guess, terms: Terms, kind: StepKind) -> tuple[Expansion, tuple[str, ...]]:
    """The expansion, and the terms that are left to the sites."""
    state, local = density.spec.names.site, terms.reaching(0)
    if guess.stand_in is None and (far := terms.reaching(2)):
        raise InputError(
            f"The model `{density.spec.name}` is not Markov: the site `{far[0]}` ties together steps of `{state}` that "
            "are not neighbours. Put all that a step remembers into its state, as further components with a little "
            "noise of their own, or make it a latent of its own."
        )
    if kind.is_declared:
        return DeclaredSteps(), tuple(name for name in local if name != state)
    if guess.stand_in is not None and not all(
        term.reach == 1 and (term.is_quadratic or (kind.is_normal and name == state))
        for name, term in terms.by_site.items()
        if term.reach
    ):
        return guess.stand_in, local
    local = tuple(name for name in local if not terms.by_site[name].is_quadratic)
    is_bent = kind.is_located and state not in local and not terms.by_site[state].is_quadratic
    return Curvature(tuple(name for name in terms.by_site if name not in (*local, *[state] * is_bent)), is_bent), local


@program
def _at_start(expansion: Expansion, density: JointDensity, vector: Array, state: Array, move: Array) -> Any:
    quadratic = expansion(density, vector, state)
    return quadratic.second_difference(move), abs(sm.diagonal(quadratic.blocks())).T, features(density, vector)


def turned_start(start: Start, fitted: Surrogate) -> Start | None:
    """A better start, if an angle has strayed towards its cut as the other latents moved."""
    turns, places = fitted.density.turns, fitted.density.spec.places
    centre = np.asarray(fitted.centre)
    if not any((np.abs(centre[places[name]])[np.ravel(turn) != 0] > _STRAYED).any() for name, turn in turns.items()):
        return None
    density, vector, gradients = with_angles_at_mode(fitted.density, centre, centre_of(fitted)["state"])
    count_gradients(gradients)
    moved: Any = {"density": density, "centre": vector, "pivot": np.asarray(program(features)(density, vector))}
    return start._replace(surrogate=start.surrogate._replace(**moved))
