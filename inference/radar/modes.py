"""The posterior's best mode, and whether another one competes with it."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from mrblat.inference.checks.bayes_factor import BayesFactor, prepared_weighing, target_bayes_factor
from mrblat.inference.checks.track_check import FALSE_TARGET_RATE
from mrblat.inference.core.fitter.search import COMPETING_NATS, DISTINCT_SDS, NEGLIGIBLE_NATS
from mrblat.inference.core.importance import log_weights
from mrblat.inference.core.problem import ModeSearch
from mrblat.inference.radar.cubature_fit import PaperFit, extrapolated, fit_near
from mrblat.inference.radar.paper_surrogate import PaperSurrogate
from mrblat.inference.search.clear_peaks import missed_peaks, onto_peaks
from mrblat.inference.search.fast_targets import PACES, fast_path, is_fast, is_outrun
from mrblat.inference.search.track_search import search_track
from mrblat.models.signals.geometry import range_and_sine, to_global, to_local
from mrblat.models.support.errors import Doubt
from mrblat.models.support.threads import one_blas_thread, side_by_side

if TYPE_CHECKING:
    from mrblat.inference.radar.problem import Problem

_FAINT_SNR = 6.0  # summed over channels and radars
_STRAY_SHARE = 0.1  # of the pulses, with a clear peak off the track
_END_PULSES = 15  # where a search can lock on to noise, since the track is held from one side only
_SECOND_TARGET_SHARE = 0.5  # of the best track's log Bayes factor; sidelobes and ghosts of one radar stay below it
_ELBO_DRAWS = 32
_FAST_STEPS = 5  # more than the way to a flash of interference and back
_LEAST_LOG_BAYES_FACTOR = -np.log(FALSE_TARGET_RATE)


class Mode(NamedTuple):
    fit: PaperFit
    diagnostics: dict[str, Any]
    warnings: tuple[str, ...]
    others: tuple[PaperFit, ...] = ()
    """The other modes that were found and may hold some mass."""
    beyond: tuple[str, ...] = ()
    """The warning of a track that is none of these, such as a second target."""


class Candidate(NamedTuple):
    fit: PaperFit
    evidence: BayesFactor
    pace: float
    """At which the search finds this track."""


def first_mode(problem: "Problem", keeps_start: bool = False) -> Candidate:
    """The track of the search for slow targets, or that of a faster search if it leaves an echo unexplained.

    With `keeps_start`, a faster track must begin at the problem's hint, if there is one. The target at the caller's
    start comes before any stronger one.
    """
    if (named := problem.named_path) is not None:
        fit = fit_near(problem, named.positions, named.pace)
        return Candidate(fit, target_bayes_factor(problem, fit.mean), named.pace)
    hint, peaks = problem.hint, problem.peaks
    fit, _ = side_by_side(
        lambda: fit_near(problem, search_track(problem.echoes, hint, problem.seed, peaks=peaks)),
        lambda: prepared_weighing(problem, np.zeros((len(problem.time), 2))),
    )
    echoes, best = problem.echoes, Candidate(fit, target_bayes_factor(problem, fit.mean), 1.0)
    for attempt, pace in enumerate(PACES):
        # A track that is faster than its search's prior was followed by luck, and may have slipped somewhere.
        if _explains_echoes(problem, best) and not (best.pace == 1 and is_fast(echoes, best.fit.mean, _FAST_STEPS)):
            break
        path = fast_path(echoes, problem.peaks, problem.hint, [problem.seed, 4, attempt], pace, best.fit.mean)
        if path is None:
            continue
        if _has_mirror_image(problem):  # a fast particle can cross the arrays' line in one step
            path = _on_side_of(_expected_side(problem), path, problem)
        if not (keeps_start and problem.leaves_hint(path)):
            best = _better_of(problem, best, path, min(pace, PACES[0]))
    if best.pace > 1 and missed_peaks(problem.peaks, best.evidence.power).any():
        path = onto_peaks(echoes, problem.peaks, best.fit.mean, best.pace)
        best = _better_of(problem, best, path, best.pace)
    return best


def _explains_echoes(problem: "Problem", found: Candidate) -> bool:
    has_target = found.evidence.log_bayes_factor > _LEAST_LOG_BAYES_FACTOR
    return has_target and not is_outrun(problem.peaks, found.evidence.power, problem.echoes.present.any(1))


def _better_of(problem: "Problem", found: Candidate, path: np.ndarray, pace: float) -> Candidate:
    """`found`, or the fit from `path` if that holds a target and has the higher ELBO."""
    if target_bayes_factor(problem, path).log_bayes_factor <= _LEAST_LOG_BAYES_FACTOR:
        return found
    fit = fit_near(problem, path, pace, on_peaks=True)
    if _elbo(problem, fit) > _elbo(problem, found.fit):
        return Candidate(fit, target_bayes_factor(problem, fit.mean), pace)
    return found


@one_blas_thread()
def best_mode(problem: "Problem", mode_search: ModeSearch) -> Mode:
    """Search, fit, and then look for others: by two more searches, at both ends, and in the mirror image."""
    first = first_mode(problem, keeps_start=mode_search == "never")
    best, evidence, _ = first
    searches = mode_search == "always" or (mode_search == "if-doubtful" and _is_doubtful(problem, best, evidence))
    searches &= problem.named_path is None  # they would find the stronger target, which the caller has ruled out
    found = {"rivals_searched": searches, "mirror_image": _has_mirror_image(problem)}
    fits = [best, *_other_modes(problem, first)] if searches else [best]
    if mode_search != "never":
        fits += [fit_near(problem, path, first.pace) for path in _allowed_mirror_images(problem, fits)]
    if len(fits) == 1:
        return Mode(best, found, ())

    elbos = np.array([_elbo(problem, fit) for fit in fits])
    ranked = np.argsort(-elbos, kind="stable")
    modes = [fits[ranked[0]]]
    for index in ranked[1:]:
        if elbos[index] > elbos.max() - NEGLIGIBLE_NATS and all(_apart(mode, fits[index]).any() for mode in modes):
            modes.append(fits[index])
    outside = [ranked[0], *np.flatnonzero(elbos <= elbos.max() - NEGLIGIBLE_NATS)]
    beyond = _competition(modes[0], [fits[index] for index in outside], elbos[outside])
    return Mode(modes[0], found, _competition(modes[0], fits, elbos), tuple(modes[1:]), beyond)


def has_other_mode_near(problem: "Problem", best: PaperFit, values: dict[str, np.ndarray]) -> bool:
    """Whether the mode that is nearest to a track is another than `best`, and may hold some mass."""
    path = values["state"][:, :2]
    if not (_strays(problem, best, path) and target_bayes_factor(problem, path).log_bayes_factor > COMPETING_NATS):
        return False
    other = fit_near(problem, path)
    return bool(_apart(best, other).any() and _elbo(problem, other) > _elbo(problem, best) - COMPETING_NATS)


def _other_modes(problem: "Problem", first: Candidate) -> list[PaperFit]:
    """Searches with other random numbers and with the track's echo hidden, and the track with each end let go."""
    best, evidence, pace = first
    least = max(_SECOND_TARGET_SHARE * evidence.log_bayes_factor, _LEAST_LOG_BAYES_FACTOR)
    others = []
    for attempt in (1, 2):
        hidden = best.mean if attempt == 2 else None
        path = search_track(problem.echoes, problem.hint, [problem.seed, 0, attempt], hidden, pace)
        if on_peaks := pace > 1 and hidden is None:
            path = onto_peaks(problem.echoes, problem.peaks, path, pace)
        if _has_mirror_image(problem):
            path = _on_side_of(best.mean, path, problem)
        if _strays(problem, best, path) and target_bayes_factor(problem, path).log_bayes_factor > least:
            others.append(fit_near(problem, path, pace, on_peaks))
    recorded = np.flatnonzero(problem.echoes.present.any(1))
    if pace == 1 and best.converged and (count := min(_END_PULSES, len(recorded) // 3)):
        for end in (recorded[:count], recorded[-count:]):
            path = extrapolated(problem, best, np.isin(np.arange(len(best.mean)), end))
            if _strays(problem, best, path):
                others.append(fit_near(problem, path))
    return [fit for fit in others if _apart(best, fit).any()]


def _allowed_mirror_images(problem: "Problem", fits: list[PaperFit]) -> list[np.ndarray]:
    """Those to which a proper prior gives mass. A flat prior, or the caller's start, settles the side by convention."""
    prior = problem.prior
    if prior.initial_mean is None or problem.given_start is not None or not _has_mirror_image(problem):
        return []
    images = []
    for fit in fits:
        image = _reflected(fit.mean, problem)
        # The fit's own uncertainty keeps a tight prior from ruling out what it could still pull into place.
        spread = prior.initial_sd[:2] ** 2 + np.trace(fit.covariance[0])
        of_fit, other = (np.sum((path[0] - prior.initial_mean[:2]) ** 2 / spread) / 2 for path in (fit.mean, image))
        if other < of_fit + NEGLIGIBLE_NATS:
            images.append(image)
    return images


def _competition(best: PaperFit, fits: list[PaperFit], elbos: np.ndarray) -> tuple[str, ...]:
    doubts = []
    for fit, elbo in zip(fits, elbos, strict=True):
        pulses, gap = np.flatnonzero(_apart(best, fit)), elbos.max() - elbo
        distance = np.linalg.norm(fit.mean - best.mean, axis=1).max()
        if len(pulses) and gap < COMPETING_NATS:
            doubts.append(
                Doubt(
                    "competing-modes",
                    f"There are competing modes: between pulses {pulses[0]} and {pulses[-1]}, a track up to "
                    f"{distance:.3g} m away fits within {gap:.1f} nats. This result describes the better one only.",
                )
            )
        elif len(pulses) > len(fit.mean) / 2 and elbo > _SECOND_TARGET_SHARE * elbos.max() > 0:
            doubts.append(
                Doubt(
                    "competing-modes",
                    f"There are competing modes: a separate track up to {distance:.3g} m away has "
                    f"{elbo / elbos.max():.0%} of this one's evidence. It is a second target, or an alias "
                    "of the array or the waveform.",
                )
            )
    return tuple(doubts[:1])


def _elbo(problem: "Problem", fit: PaperFit) -> float:
    guide = Partial(PaperSurrogate.guide, fit.surrogate)
    elbo = float(log_weights(guide, problem.key, _ELBO_DRAWS, problem.paper_density).mean())
    return -np.inf if np.isnan(elbo) else elbo


def _expected_side(problem: "Problem") -> np.ndarray:
    """A point on the side of the arrays' line where the target is taken to be."""
    radar, sensors = np.argmax(problem.echoes.present.any(0)), problem.echoes.sensors
    return np.asarray(sensors.position[radar] + sensors.facing[radar]) if problem.hint is None else problem.hint


def _is_doubtful(problem: "Problem", fit: PaperFit, evidence: BayesFactor) -> bool:
    """Whether the echo is faint somewhere, or clear peaks lie off the track."""
    echoes, peaks, sensors = problem.echoes, problem.peaks, problem.echoes.sensors
    distance, sine = range_and_sine(fit.mean[:, None], sensors.position, sensors.facing)
    off = (abs(peaks.distance - distance) > sensors.resolution) | (
        abs(peaks.sine - sine) * np.ptp(sensors.elements, 1) > 1
    )
    recorded = echoes.present.any(1)
    strays = (off & (peaks.power > peaks.threshold)).any(1)[recorded].mean() > _STRAY_SHARE
    return bool(strays or not fit.converged or evidence.local_snr.sum(1)[recorded].min() < _FAINT_SNR)


def _strays(problem: "Problem", fit: PaperFit, path: np.ndarray) -> bool:
    """Whether a rough path leaves the fitted track by more than its own roughness."""
    reach = problem.echoes.sensors.resolution.min() + DISTINCT_SDS * np.sqrt(np.einsum("nii->n", fit.covariance))
    return bool((np.linalg.norm(path - fit.mean, axis=1) > reach).any())


def _apart(one: PaperFit, other: PaperFit) -> np.ndarray:
    offset = one.mean - other.mean
    solved = np.asarray(jax.numpy.linalg.solve((one.covariance + other.covariance) / 2, offset[..., None]))
    return np.sum(offset * solved[..., 0], axis=1) > DISTINCT_SDS**2


def _on_side_of(track: np.ndarray, path: np.ndarray, problem: "Problem") -> np.ndarray:
    """`path`, reflected in the line of the arrays wherever `track` is on the other side."""
    radar = np.argmax(problem.echoes.present.any(0))
    position, facing = problem.echoes.sensors.position[radar], problem.echoes.sensors.facing[radar]
    right, ahead = to_local(path, position, facing)
    return to_global(right, np.copysign(ahead, to_local(track, position, facing)[1]), position, facing)


def _reflected(path: np.ndarray, problem: "Problem") -> np.ndarray:
    radar = np.argmax(problem.echoes.present.any(0))
    position, facing = problem.echoes.sensors.position[radar], problem.echoes.sensors.facing[radar]
    right, ahead = to_local(path, position, facing)
    return to_global(right, -ahead, position, facing)


def _has_mirror_image(problem: "Problem") -> bool:
    """Whether all arrays lie on one line, so that the track's reflection in it fits exactly as well."""
    sensors, used = problem.echoes.sensors, problem.echoes.present.any(0)
    position, facing = sensors.position[used], sensors.facing[used]
    in_line = abs(to_local(position, position[0], facing[0])[1]) < 0.01 * sensors.resolution.min()
    return bool(np.all(in_line & (abs(facing @ facing[0]) > 1 - 1e-6)))
