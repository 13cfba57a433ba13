"""Every check of a finished track, with the echo looked for where the model that made it looks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mrblat.inference.checks.installation import installation_doubts
from mrblat.inference.checks.jitter import jitter_doubts
from mrblat.inference.checks.linearised import Seen
from mrblat.inference.checks.static_echoes import static_echo_doubts
from mrblat.inference.checks.track_check import track_doubts
from mrblat.inference.density.joint import JointDensity
from mrblat.inference.importance import missing_latent
from mrblat.inference.problem import Problem
from mrblat.inference.result import Result
from mrblat.inference.search.point_fit import misfit_doubts
from mrblat.models.likelihood import RadarEcho
from mrblat.models.signals.geometry import range_and_sine
from mrblat.models.support.errors import code_of

_HIDES_FAULTS = {"diverged", "no-target", "lost", "stronger-echo", "noise-level", "static-echoes"}


class Checked(NamedTuple):
    diagnostics: dict[str, Any]
    of_track: tuple[str, ...]
    of_model: tuple[str, ...]
    """These hold for the exact posterior too, so they do not keep a sampler from being the reference."""


def check_result(problem: Problem, result: Result, density: JointDensity, is_near_exact: bool) -> Checked:
    """`density` is the model that the method worked on, and `result` is relative to the problem's origin."""
    echoes: Any = jax.device_get(problem.echoes)
    seen: Seen | None = Seen(*range_and_sine(result.mean[:, None, :2], echoes.sensors.position, echoes.sensors.facing))
    power, misfit = None, problem.misfit
    if not density.spec.is_papers:
        seen, power, misfit = _as_the_model_sees(problem, result, density)
    of_track = track_doubts(problem, result.mean, result.covariance, power)
    found: dict[str, Any] = {}
    of_model = (*misfit, *static_echo_doubts(echoes))
    if not _HIDES_FAULTS & set(map(code_of, (*problem.doubts, *of_track, *of_model))):
        if seen is not None:
            found, faults = installation_doubts(echoes, result.mean, seen, density.spec.latents)
            of_model += faults
        if is_near_exact and density.spec.is_papers:
            of_model += jitter_doubts(result.draws, echoes.time)
    return Checked(found | ({"misfit": list(of_model)} if of_model else {}), of_track, of_model)


def _as_the_model_sees(
    problem: Problem, result: Result, density: JointDensity
) -> tuple[Seen | None, np.ndarray | None, tuple[str, ...]]:
    """Where it looks, |c|² there, and the warning of a target that is no point, as far as its `echo` tells."""
    if missing_latent(density, result.draws) or not np.isfinite(result.mean).all():
        return None, None, problem.misfit
    centre = {name: np.mean(result.draws[name], (0, 1)) for name in density.spec.latents} | {"state": result.mean}
    power, seen, is_plain = jax.device_get(_echo_at(density, centre))
    if power is None or seen is None:
        return None, power, problem.misfit if power is None else ()
    if np.ndim(seen.channel_phase) == 0:
        return seen if is_plain else None, power, problem.misfit
    profiles = np.asarray(problem.echoes.profiles)
    turned = (profiles[..., 0, :] + 1j * profiles[..., 1, :]) * np.exp(-1j * np.deg2rad(seen.channel_phase))[:, None]
    matched = problem.echoes._replace(profiles=np.stack([turned.real, turned.imag], -2))  # type: ignore[arg-type]
    return seen if is_plain else None, power, misfit_doubts(matched, problem.peaks)


@jax.jit
def _echo_at(density: JointDensity, values: dict[str, Array]) -> tuple[Array | None, Seen | None, bool]:
    """|c|² if the site `echo` can tell it, the place if it is a point, and whether it observes the data unchanged."""
    site = density.trace(None, values).get("echo", {})
    echo, profiles = site.get("fn"), density.echoes.profiles
    if not hasattr(echo, "power") or jnp.shape(site["value"]) != profiles.shape:
        return None, None, False
    if type(echo) is not RadarEcho:
        return echo.power(site["value"]), None, False
    phase = echo.installation.channel_phase
    return (
        echo.power(site["value"]),
        Seen(*echo.sighting[1:], 0.0 if phase is None else phase),
        site["value"] is profiles,
    )
