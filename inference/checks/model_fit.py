"""Every check of a finished track, with the echo looked for where the model that made it looks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mrblat.inference.checks.heaviest_mode import heaviest_mode
from mrblat.inference.checks.installation import installation_doubts
from mrblat.inference.checks.jitter import excursion_doubts, jitter_doubts
from mrblat.inference.checks.linearised import Seen, flat_view, moved_to_match
from mrblat.inference.checks.track_check import leap_doubts, track_doubts
from mrblat.inference.density.centres import mean_of_draws
from mrblat.inference.density.joint import JointDensity
from mrblat.inference.importance import missing_latent
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.search.point_fit import misfit_doubts
from mrblat.models.kinematics import MarkovKinematics
from mrblat.models.likelihood import RadarEcho
from mrblat.models.signals.installation import Installation
from mrblat.models.support.errors import Doubt, code_of
from mrblat.models.support.programs.program import program

_HIDES_FAULTS = {"diverged", "no-target", "lost", "stronger-echo", "noise-level", "static-echoes"}


class Checked(NamedTuple):
    diagnostics: dict[str, Any]
    of_track: tuple[str, ...]
    of_model: tuple[str, ...]
    """These hold for the exact posterior too, so they do not keep a sampler from being the reference."""


class Look(NamedTuple):
    """What a model's site `echo` tells of itself. Each is None where it cannot."""

    power: Any = None
    """|c|² (pulse, radar) where it looks."""
    seen: Seen | None = None
    is_point: Any = False
    """Whether it is a `RadarEcho` that observes the data as they are."""
    is_markov: Any = False
    """Whether the kinematics are the paper's."""


def check_result(problem: Problem, result: Result, density: JointDensity, is_near_exact: bool) -> Checked:
    """`density` is the model that the method worked on, and `result` is relative to the problem's origin."""
    echoes: Any = jax.device_get(problem.echoes)
    result, of_mixture = heaviest_mode(result)
    look, apparent = Look(), result.mean
    if density.spec.is_papers:
        look = Look(None, Seen(*np.moveaxis(flat_view(result.mean, echoes.sensors), -1, 0)), True, True)
    elif not missing_latent(density, result.draws) and np.isfinite(result.mean).all():
        centre = mean_of_draws(density, result.draws) | {"state": result.mean}
        look = jax.device_get(look_of(density, centre))
        if look.seen is not None:  # the paper's tests for a target need the track that its model would see
            view = np.stack(look.seen[:2], -1)
            apparent = moved_to_match(result.mean, echoes, lambda own: flat_view(own, echoes.sensors) - view)
    of_track = track_doubts(problem, result.mean, result.covariance, apparent, look.power)
    of_model = (*_misfit(problem, look), *problem.static_echoes)
    found: dict[str, Any] = {"fault_p_values": None}
    if {"range_bias", "wander"} <= set(density.spec.latents):
        text = (
            "An extended target's slow wander mimics the radars' range biases, so the whole track may be shifted by "
            "several of its sds. Its shape is not affected. Measure the biases with `mrblat clean --calibration`."
        )
        of_model += (Doubt("uncertain-shift", text),)
    if not _HIDES_FAULTS & set(map(code_of, (*problem.doubts, *of_track, *of_model))):
        if look.is_point and look.seen is not None:
            found, faults = installation_doubts(echoes, result.mean, look.seen, density.spec.latents)
            of_model += faults
        if is_near_exact and look.is_markov:
            excursion = excursion_doubts(result.mean[:, :2], echoes.time, echoes.sensors.resolution.min())
            of_model += excursion or jitter_doubts(result.draws, echoes.time)
        if density.spec.is_papers and "jitter" not in map(code_of, (*of_model, *result.warnings)):
            of_model += leap_doubts(problem, result.mean[:, :2])
    found |= {name: list(own) for name, own in (("misfit", of_model), ("mixture", of_mixture)) if own}
    return Checked(found, of_track, (*of_mixture, *of_model))


def _misfit(problem: Problem, look: Look) -> tuple[str, ...]:
    """The warning of a target that is no point, unless the model allows for what causes it."""
    if look.power is not None and not look.is_point:
        return ()
    if look.seen is None or np.ndim(look.seen.channel_phase) == 0:
        return problem.misfit
    profiles, phase = np.asarray(problem.echoes.profiles), np.deg2rad(look.seen.channel_phase)
    turned: Any = (profiles[..., 0, :] + 1j * profiles[..., 1, :]) * np.exp(-1j * phase)[:, None]
    turned = np.stack([turned.real, turned.imag], -2)
    return misfit_doubts(problem.echoes._replace(profiles=turned), problem.peaks)


@program
def look_of(density: JointDensity, values: dict[str, Array]) -> Look:
    trace, profiles = density.trace(None, values), density.echoes.profiles
    site, kinematics = trace.get("echo", {}), trace["state"]["fn"]
    is_markov = type(kinematics) is MarkovKinematics and kinematics.step_scale is None
    is_markov = (
        is_markov
        and kinematics.precision is trace.get("precision", {}).get("value")
        and kinematics.precision.shape == (4,)
    )
    if not hasattr(echo := site.get("fn"), "power") or jnp.shape(site["value"]) != profiles.shape:
        return Look(is_markov=is_markov)
    errors = getattr(echo, "installation", Installation())
    phase, height = (0.0 if own is None else own for own in (errors.channel_phase, errors.height))
    is_point = type(echo) is RadarEcho and site["value"] is profiles
    return Look(
        echo.power(site["value"]),
        Seen(echo.sighting.measured_range, echo.sighting.sine, phase, height),
        is_point,
        is_markov,
    )
