"""Where the core begins on another model of the track: at the paper's model's fit, and at the prior for what is new."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mrblat.inference.checks.linearised import flat_view, moved_to_match
from mrblat.inference.checks.model_fit import echo_facts
from mrblat.inference.conditionals.track import Sites
from mrblat.inference.core.density.centres import latents_at, prior_centre
from mrblat.inference.core.density.slips import check_slips
from mrblat.inference.core.fitter.expansion import Quadratic
from mrblat.inference.core.fitter.start import Guess
from mrblat.inference.core.targets import centre_of
from mrblat.inference.radar.cubature_fit import PaperFit
from mrblat.inference.radar.density import RadarDensity
from mrblat.models.support.programs.program import program
from mrblat.models.terms.kinematics import MarkovKinematics
from mrblat.models.terms.sensor import Sighting

if TYPE_CHECKING:
    from mrblat.inference.radar.problem import Problem

_MOVE = 0.01  # range cells


class PaperSteps(NamedTuple):
    """The paper's kinematics, which stand in for a model's own where those are not `GaussianSteps`."""

    precision: Any
    """None for that of the model's site `precision`."""

    @property
    def may_be_indefinite(self) -> bool:
        return False

    def __call__(self, density: Any, vector: Array, path: Array) -> Quadratic:
        precision, prior = self.precision, density.prior
        if precision is None:
            precision = density.trace(vector, {"state": path})["precision"]["value"]
        kinematics = MarkovKinematics(precision, jnp.diff(density.echoes.time), prior.initial_mean, prior.initial_sd)
        return Quadratic.of(kinematics.steps_near(path))


def guess_from(problem: "Problem", paper: PaperFit) -> Guess:
    density, known = problem.density, jax.device_get(centre_of(paper.surrogate))
    shared, further = density.shared_with_paper, density.state_shape[1] - known["state"].shape[1]
    known["state"] = np.pad(known["state"], ((0, 0), (0, further)))
    vector, reach = map(np.array, prior_centre(density, {name: known[name] for name in (*shared, "state")}))
    if density.may_slip:
        check_slips(density, latents_at(density, vector, known["state"]))
    state, sites = _aligned(problem, vector, known["state"], jax.device_get(paper.surrogate.sites))
    rest = (0, state.shape[1] - 2)  # the sites are on the positions
    information, shift = np.pad(sites.precision, ((0, 0), rest, rest)), np.pad(sites.shift, ((0, 0), rest))[..., None]
    stand_in = None if further else PaperSteps(None if "precision" in shared else known["precision"])
    return Guess(vector, reach, state, probe_size(problem), information, shift, stand_in=stand_in)


def probe_size(problem: "Problem") -> float:
    return _MOVE * float(problem.echoes.sensors.resolution.min())


def _aligned(problem: "Problem", vector: np.ndarray, state: np.ndarray, sites: Sites) -> tuple[np.ndarray, Sites]:
    """The paper's track and sites, moved to where this model sees the same echoes. A height can shift it by cells."""
    echoes: Any = jax.device_get(problem.echoes)

    def miss(track: np.ndarray) -> np.ndarray:
        seen = _seen(problem.density, vector, track)
        return (
            np.zeros(echoes.slope_mean.shape)
            if seen is None
            else np.stack(seen[1:3], -1) - flat_view(state, echoes.sensors)
        )

    moved = moved_to_match(state, echoes, miss)
    return moved, sites._replace(shift=sites.shift + np.einsum("nij,nj->ni", sites.precision, (moved - state)[:, :2]))


@program
def _seen(density: RadarDensity, vector: Array, state: Array) -> Sighting | None:
    return echo_facts(density, density.constrain(vector, {"state": state})[0]).sighting
