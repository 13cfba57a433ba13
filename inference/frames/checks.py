"""Whether a track lies on a point target, and whether the radars could see all of it. The tests read the data only."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mrblat.inference.checks.track_check import (
    FALSE_LOSS_RATE,
    FALSE_TARGET_RATE,
    FOR_SEVERAL,
    MAY_LEAVE,
    silent_stretches,
)
from mrblat.inference.core.fitter.search import COMPETING_NATS
from mrblat.inference.frames.search import Found
from mrblat.models.signals.frames.receiver import Receiver
from mrblat.models.signals.frames.rig import View
from mrblat.models.signals.frames.windows import Windows
from mrblat.models.support.errors import Doubt
from mrblat.models.support.programs.program import program
from mrblat.models.terms.frame_sensors import FrameSensor, steered

if TYPE_CHECKING:
    from mrblat.inference.frames.problem import FrameProblem

_ASIDE = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])  # cells, in the apparent range and the rate
_CLEAR = 12.0  # over the log of the cells, which noise does not reach
_FAR_ABOVE = 4.0  # times the track's power
_SECOND_ECHO = 0.1  # of the first one's power; its sidelobes stay below that
_DEEP_FADE = 20.0  # times weaker than it should be
_MOST_LEFT = 2.0  # times the noise, of what a point leaves
_MOST_BLINDED, _MOST_MISSING = 0.03, 0.25  # shares of an echo, in a pulse that can show its shape
_UNSEEN_SHARE = 0.1  # of the range
_WINDOW = 20  # recorded pulses


class Heard(NamedTuple):
    """Along a track. Each is (pulse, radar), behind any other axis."""

    view: View
    outputs: Any
    """(aside, pulse, radar, channel), steered, at the track and a cell to each side of it."""
    energy: Any
    offset: Any
    """From the window's centre, where 1 is its edge."""


def track_doubts(problem: "FrameProblem", state: np.ndarray) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Those of the track, and those that hold for the exact posterior too."""
    found, windows, sensor, receivers = problem.found, problem.windows, problem.sensor, problem.receivers
    cells = np.array([[each.range_cell, each.rate_cell if np.isfinite(each.rate_cell) else 0] for each in receivers])
    heard = jax.device_get(_heard(sensor, problem.density.windows, state, _ASIDE[:, None] * cells))
    view, here, is_heard = heard.view, heard.outputs[0], heard.energy > 1e-6
    summed = np.abs(here.sum(-1)) ** 2 if sensor.has_bearing else _added_powers(here, heard.energy, windows)
    power = np.where(is_heard & (heard.offset <= 1), summed / np.maximum(heard.energy, 1e-6), 1)
    reach = heard.energy / view.distance**4
    strength = np.maximum(np.sum((power - 1) * reach, 0), 0) / np.maximum(np.sum(reach**2, 0), 1e-300)
    recorded = np.flatnonzero(windows.channel_share.any((1, 2)))
    has_target = found.has_target and np.sum(power - 1) > -np.log(FALSE_TARGET_RATE)
    stronger, is_static = _other_echoes(found, receivers, view, power)
    has_keys = problem.recording.is_planar_snapshot
    window = np.ones(min(_WINDOW, len(recorded)))
    outshone = np.convolve(np.convolve(stronger[recorded], window, "valid") > len(window) / 2, window) > 0
    at_end = ((view.distance > windows.max_range - cells[:, 0] / 2) | ~windows.channel_share.any(-1)).all(1)

    is_lost = silent_stretches(power[recorded], (strength * reach)[recorded])
    if receivers[0].removes_static and problem.amplitude == "constant":  # the echo's size then measures the rate
        is_lost |= (strength * reach > _DEEP_FADE * (power + 3)).any(1)[recorded]

    doubts = []
    if not has_target:
        text = "There is no target on this track: it is absent, too faint, or was never found."
        doubts.append(Doubt("no-target", f"{text} The means and sds describe noise."))
    for code, failed, finding in (
        (
            "lost",
            has_target & is_lost,
            f"the echo is missing there, so the target is lost (false-alarm rate {FALSE_LOSS_RATE:g})"
            + f". {MAY_LEAVE}" * has_keys,
        ),
        (
            "stronger-echo",
            outshone,
            "a much stronger echo lies elsewhere, so it is off the target or there is a second one",
        ),
        (
            "end-of-gate",
            has_target & at_end[recorded],
            "it reaches the end of every radar's gate or unambiguous range, which is the farthest that the radar "
            "measures. Past it, an echo is lost or appears at a wrong range. Raise `max_range` if you set it, or leave "
            "those pulses out",
        ),
    ):
        if len(pulses := recorded[failed]):
            stretch = f"{len(pulses)} of {len(recorded)} recorded pulses, between pulses {pulses[0]} and {pulses[-1]}"
            doubts.append(Doubt(code, f"The track is doubtful in {stretch}: {finding}."))
    of_model = _misfit(receivers, heard, windows.channel_share, sensor.has_bearing) if has_target else ()
    if is_static:
        text = 'Something that stands still echoes beside the target. Give the model `clutter = "static"`.'
        of_model += (Doubt("static-echoes", text),)
    elif has_target and problem.given_start is None and _has_second_echo(found, receivers):
        advice = FOR_SEVERAL if has_keys else "Choose one by `start`, or by a range gate"
        of_model += (
            Doubt("more-targets", f"A second target echoes, and can pull the track or take it over. {advice}."),
        )
    return (*doubts, *_conflicts(problem, state)), of_model


def _added_powers(outputs: np.ndarray, energy: np.ndarray, windows: Windows) -> np.ndarray:
    """Over channels that share no phase, with the noise of one."""
    count = np.maximum((windows.channel_share > 0).sum(-1), 1)
    return np.maximum(count * np.sum(np.abs(outputs) ** 2, -1) - (count - 1) * energy, 0)


def _heard_at(sensor: FrameSensor, windows: Windows, state: Array, aside: Array) -> Heard:
    view = sensor.view(windows.rig, state)

    def at(move: Array) -> tuple[Array, Array]:
        distance = view.distance + move[:, 0] - windows.lead * move[:, 1]
        outputs, energy, _ = windows.at(view._replace(distance=distance, rate=view.rate + move[:, 1]))
        return steered(windows.rig, view, outputs), energy

    outputs, energy = jax.lax.map(at, aside)
    return Heard(view, outputs, energy[0], jnp.maximum(*map(jnp.abs, windows.offsets(view))))


_heard = program(_heard_at, "sensor")


def _other_echoes(found: Found, receivers: list[Receiver], view: View, power: np.ndarray) -> tuple[np.ndarray, bool]:
    """The pulses in which a peak far outshines the track, and whether an echo stands still beside another."""
    stronger, is_static = np.zeros(len(power), bool), False
    for radar, (peaks, receiver) in enumerate(zip(found.peaks, receivers, strict=True)):
        strongest = peaks.power.max(-1)
        is_clear = strongest > np.log(found.cells[radar]) + _CLEAR
        stronger |= (is_clear & (strongest > _FAR_ABOVE * power[:, radar, None])).any(1)
        if np.isfinite(receiver.rate_cell) and not receiver.removes_static:
            speed = np.abs(peaks.rate).min(-1) / receiver.rate_cell
            # A sidelobe in Doppler lies at its echo's range, and one in range has its echo's rate.
            first = strongest.argmax(1)[:, None]
            gap = np.abs(peaks.apparent_range - np.take_along_axis(peaks.apparent_range, first, 1))
            is_own = is_clear & ((gap > 2 * receiver.range_cell) | (np.arange(gap.shape[1]) == first))
            is_own &= strongest > 1e-3 * strongest.max(1, keepdims=True)
            still, moving = ((is_own & chosen).any(1) for chosen in (speed < 0.3, speed > 1.5))
            second = is_own & (speed < 0.3) & (strongest > _SECOND_ECHO * strongest.max(1, keepdims=True))
            is_static |= ((still & moving) | (second.sum(1) > 1)).sum() > max(2, (peaks.floor > 0).sum() / 4)
    return stronger, is_static


def _has_second_echo(found: Found, receivers: list[Receiver]) -> bool:
    """At another range than the strongest, in a good share of some radar's pulses."""
    for cells, peaks, receiver in zip(found.cells, found.peaks, receivers, strict=True):
        power = peaks.power.max(-1)
        gap = np.abs(peaks.apparent_range - np.take_along_axis(peaks.apparent_range, power.argmax(1)[:, None], 1))
        least = np.maximum(np.log(cells) + _CLEAR, _SECOND_ECHO * power.max(1, keepdims=True))
        if np.sum(((power > least) & (gap > 2 * receiver.range_cell)).any(1)) > max(2, np.sum(peaks.floor > 0) / 20):
            return True
    return False


def _misfit(receivers: list[Receiver], heard: Heard, share: Any, has_bearing: bool) -> tuple[str, ...]:
    """What a point leaves beside it in range and in Doppler, and across the channels, against the noise."""
    worst = (0.0, "", 0)
    for radar, receiver in enumerate(receivers):
        live = np.sum(share[:, radar] > 0, -1)
        missing = 1 - heard.energy[:, radar] * share.shape[-1] / np.maximum(live, 1)  # of the live channels' echo
        # Where static clutter's removal has taken much of the echo, it has changed its shape too.
        turns = np.exp(1j * receiver.centre_wavenumber * heard.view.rate[:, radar, None] * receiver.chirp_time)
        is_whole = receiver.removes_static * np.abs(turns.mean(1)) ** 2 < _MOST_BLINDED
        usable = (missing < _MOST_MISSING) & is_whole & (heard.offset[:, radar] < 0.5)
        outputs = heard.outputs[:, usable, radar] / np.sqrt(heard.energy[usable, radar, None])
        left = {}
        for name, places, is_seen in (("in range", (1, 2), True), ("in Doppler", (3, 4), receiver.shape[0] > 2)):
            if is_seen:
                left[name] = _beside(receiver, outputs[[0, *places]], missing[usable], name == "in range", has_bearing)
        if has_bearing:
            shares, freedom = share[usable, radar], live[usable] - 1
            squares = np.abs(outputs[0] - shares * outputs[0].sum(-1, keepdims=True)) ** 2 / np.maximum(shares, 1e-9)
            left["across the channels"] = squares.sum(-1)[freedom > 0] / freedom[freedom > 0]
        for name, ratios in left.items():
            if len(ratios) > 4 and np.median(ratios) / np.log(2) > _MOST_LEFT + 6 / np.sqrt(len(ratios)):
                worst = max(worst, (float(np.mean(ratios)), name, radar))
    if not worst[1]:
        return ()
    text = (
        f"At radar {worst[2]}, a point target on this track leaves a residual of {worst[0]:.3g} times the noise "
        f"{worst[1]}, so the sds are too small. The target is extended or has moving parts, or the radar's place, aim "
        "or channels are not as stated."
    )
    return (Doubt("not-a-point", text),)


def _beside(receiver: Receiver, outputs: np.ndarray, missing: np.ndarray, is_range: bool, has_bearing: bool) -> Any:
    """The power a cell to either side, less a point's own. Only its size is known there, so this is a lower bound."""
    slopes, energy = (receiver.band.wavenumber * receiver.range_cell, receiver.band.spectrum)
    if not is_range:
        slopes = receiver.centre_wavenumber * receiver.rate_cell * receiver.chirp_time
        energy = np.full(len(slopes), 1 / len(slopes))
    own = abs(np.exp(1j * slopes) @ energy)
    sizes = abs(outputs.sum(-1)) if has_bearing else np.linalg.norm(outputs, axis=-1)
    beyond = abs(sizes[1:] - own * sizes[0]) - sizes[0] * missing / (1 - missing)  # gaps change a point's own shape
    return np.mean(np.maximum(beyond, 0) ** 2, 0) / (1 - own**2)


def _conflicts(problem: "FrameProblem", state: np.ndarray) -> tuple[str, ...]:
    prior, start = problem.prior, problem.given_start
    if prior.initial_mean is not None:
        far = np.abs((state[0, : len(prior.zeta)] - prior.initial_mean) / prior.initial_sd).max()
        if far > 6:
            text = f"The first state is {far:.0f} prior sds from `initial_mean`: the prior and the data disagree."
            return (Doubt("prior-conflict", text),)
    if start is not None:
        first = state[np.argmax(problem.windows.channel_share.any((1, 2)))]
        ranges = problem.sensor.view(
            problem.rig, np.stack([np.pad(start, (0, len(first) - len(start))), first])
        ).distance
        if (np.ptp(ranges, axis=0) > 4 * np.array([receiver.range_cell for receiver in problem.receivers])).all():
            text = (
                f"The track begins {np.linalg.norm(first[: len(start)] - start):.3g} m from `start`, where no echo "
                "could be followed. Check `start`, which is the place at the first recorded pulse."
            )
            return (Doubt("prior-conflict", text),)
    return ()


def height_is_unseen(found: Found, distance: float) -> bool:
    """Whether all pulses together leave even a constant height open. The kinematics do not count."""
    position = found.track.information[:, :3, :3]
    if found.track.state.shape[1] < 6:
        return False
    ridge = 1e-9 * np.trace(position, axis1=1, axis2=2)[:, None, None] + 1e-12
    level = (
        position[:, 2, 2]
        - (position[:, 2:, :2] @ np.linalg.solve(position[:, :2, :2] + ridge * np.eye(2), position[:, :2, 2:]))[:, 0, 0]
    )
    return bool(
        np.median(level[position[:, 2, 2] > 0].tolist() or 0) * (_UNSEEN_SHARE * distance) ** 2 * np.sqrt(len(level))
        < 1
    )


def rival_doubts(found: Found) -> tuple[str, ...]:
    if found.rival is None or found.rival.cost > found.track.cost + COMPETING_NATS:
        return ()
    offset = found.rival.state - found.track.state
    gap, in_velocity = np.split(np.median(np.abs(offset), 0), 2)
    if gap.argmax() == 2 and gap[2] > 3 * np.linalg.norm(gap[:2]):
        text = (
            f"The arrays cannot tell up from down: a track {gap[2]:.3g} m "
            f"{'higher' if np.median(offset[:, 2]) > 0 else 'lower'} fits as well, and this result leaves it out. "
            "Planar arrays, or radars at several heights, would settle it."
        )
        return (Doubt("height-unseen", text),)
    text = (
        f"There are competing modes: a track {np.linalg.norm(gap):.3g} m and {np.linalg.norm(in_velocity):.3g} m/s "
        "away fits as well, such as an alias of the bearing or the Doppler. This result describes one of them only."
    )
    return (Doubt("competing-modes", text),)
