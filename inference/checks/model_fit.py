"""Every check of a finished track, with the echo looked for where the model that made it looks."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mrblat.inference.checks.installation import installation_doubts
from mrblat.inference.checks.jitter import excursion_doubts, jitter_doubts
from mrblat.inference.checks.linearised import flat_sighting, flat_view, moved_to_match
from mrblat.inference.checks.second_target import second_target_doubts
from mrblat.inference.checks.track_check import leap_doubts, track_doubts
from mrblat.inference.core.checks.heaviest_mode import heaviest_mode
from mrblat.inference.core.density.centres import mean_of_draws
from mrblat.inference.core.importance import missing_latent
from mrblat.inference.core.problem import Checked
from mrblat.inference.results.result import Result
from mrblat.inference.search.point_fit import misfit_doubts
from mrblat.models.support.errors import Doubt, code_of
from mrblat.models.support.programs.program import program
from mrblat.models.terms.dynamics import ConstantVelocity
from mrblat.models.terms.kinematics import MarkovKinematics
from mrblat.models.terms.likelihood import RadarEcho
from mrblat.models.terms.sensor import Sighting

if TYPE_CHECKING:
    from mrblat.inference.radar.problem import Problem

_HIDES_FAULTS = {"diverged", "no-target", "lost", "stronger-echo", "noise-level", "static-echoes"}


class EchoFacts(NamedTuple):
    """What a model's site `echo` tells of itself. Each is None where it cannot."""

    power: Any = None
    """|c|² (pulse, radar) where it looks."""
    sighting: Sighting | None = None
    is_point: Any = False
    """Whether it is a `RadarEcho` that observes the data as they are."""
    has_papers_steps: Any = False
    """Whether the kinematics are the paper's."""


def check_result(problem: "Problem", result: Result, density: Any, is_near_exact: bool) -> Checked:
    """`density` is the model that the method worked on, and `result` is relative to the problem's origin."""
    echoes: Any = jax.device_get(problem.echoes)
    given, (result, of_mixture) = result.warnings, heaviest_mode(result, density.spec.names.scored)
    facts, apparent = EchoFacts(), result.mean
    if density.is_papers:
        facts = EchoFacts(None, flat_sighting(result.mean, echoes.sensors), True, True)
    elif not missing_latent(density, result.draws) and np.isfinite(result.mean).all():
        centre = mean_of_draws(density, result.draws) | {"state": result.mean}
        facts = jax.device_get(echo_facts(density, centre))
        if facts.sighting is not None:  # the paper's tests for a target need the track that its model would see
            view = np.stack(facts.sighting[1:3], -1)
            apparent = moved_to_match(result.mean, echoes, lambda state: flat_view(state, echoes.sensors) - view)
    of_track = track_doubts(problem, result.mean, result.covariance, apparent, facts.power)
    of_model = (*_misfit(problem, facts), *problem.static_echoes)
    is_held = not {"diverged", "no-target", "lost"} & set(map(code_of, of_track))
    if facts.is_point and is_held and problem.given_start is None and not problem.static_echoes:
        of_model = (*second_target_doubts(echoes, apparent[:, :2]), *of_model)
    found: dict[str, Any] = {"fault_p_values": None}
    if {"range_bias", "wander_sd"} <= set(density.spec.latents):
        text = (
            "An extended target's slow wander mimics the radars' range biases, so the whole track may be shifted by "
            "several of its sds. Its shape is not affected. Measure the biases with `mrblat clean --calibration`."
        )
        of_model += (Doubt("uncertain-shift", text),)
    if not _HIDES_FAULTS & set(map(code_of, (*problem.doubts, *of_track, *of_model))):
        if facts.is_point and facts.sighting is not None and "more-targets" not in map(code_of, of_model):
            found, faults = installation_doubts(echoes, result.mean, facts.sighting, density.spec.latents)
            of_model += faults
        if is_near_exact and facts.has_papers_steps:
            excursion = excursion_doubts(result.mean[:, :2], echoes.time, echoes.sensors.resolution.min())
            of_model += excursion or jitter_doubts(result.draws, echoes.time)
        if density.is_papers and "jitter" not in map(code_of, (*of_model, *result.warnings)):
            of_model += leap_doubts(problem, result.mean[:, :2])
    found["interfered_pulses"] = list(problem.interfered_pulses)
    found |= {name: list(doubts) for name, doubts in (("misfit", of_model), ("mixture", of_mixture)) if doubts}
    return Checked(found, (*problem.doubts, *given, *of_track), (*of_mixture, *of_model))


def _misfit(problem: "Problem", facts: EchoFacts) -> tuple[str, ...]:
    """The warning of a target that is no point, unless the model allows for what causes it."""
    if facts.power is not None and not facts.is_point:
        return ()
    if facts.sighting is None or facts.sighting.channel_phase is None:
        return problem.misfit
    profiles, phase = np.asarray(problem.echoes.profiles), np.deg2rad(facts.sighting.channel_phase)
    turned: Any = (profiles[..., 0, :] + 1j * profiles[..., 1, :]) * np.exp(-1j * phase)[:, None]
    turned = np.stack([turned.real, turned.imag], -2)
    return misfit_doubts(problem.echoes._replace(profiles=turned), problem.peaks)


@program
def echo_facts(density: Any, values: dict[str, Array]) -> EchoFacts:
    trace, profiles = density.trace(None, values), density.echoes.profiles
    site, kinematics = trace.get("echo", {}), trace["state"]["fn"]
    precision = trace.get("precision", {}).get("value")
    has_papers_steps = jnp.shape(precision if precision is not None else 0) == (4,) and _is_papers(
        kinematics, precision
    )
    if not hasattr(echo := site.get("fn"), "power") or jnp.shape(site["value"]) != profiles.shape:
        return EchoFacts(has_papers_steps=has_papers_steps)
    is_point = type(echo) is RadarEcho and site["value"] is profiles
    return EchoFacts(echo.power(site["value"]), echo.sighting, is_point, has_papers_steps)


def _is_papers(kinematics: Any, precision: Array) -> bool:
    if type(kinematics) is MarkovKinematics:
        return kinematics.step_scale is None and kinematics.precision is precision
    dynamics = getattr(kinematics, "dynamics", None)
    return type(getattr(dynamics, "dynamics", dynamics)) is ConstantVelocity  # a wander leaves the flight as it is
