"""From DCA1000 captures to one recording: a frame becomes a pulse, and a capture becomes a radar."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mrblat.models.formats.captures.antennas import HEIGHTS
from mrblat.models.formats.captures.dca1000 import Capture
from mrblat.models.formats.captures.description import Placement, Setup, read_description
from mrblat.models.formats.captures.motion import Motion, at_start, strongest_motion
from mrblat.models.formats.captures.setups.setup_files import log_beside
from mrblat.models.formats.captures.streams import first_parts
from mrblat.models.signals.geometry import SPEED_OF_LIGHT
from mrblat.models.signals.overview import evenly
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.reduction.bands import unambiguous_range
from mrblat.models.signals.sample_file import gather
from mrblat.models.support import limits
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike, existing_file, naming
from mrblat.models.support.progress import progress_bar

_HEIGHT_KEYS = " and ".join(f"`{key}`" for key in HEIGHTS)
_SAME_TIME = 1e-3  # of a frame period
_STRONGEST = (
    "The target is the strongest echo, at whose speed the loops are added. If it moves and walls are stronger, that "
    "can cancel it: give --remove-background."
)


class Import(NamedTuple):
    recording: Recording
    config: Path
    stated: Setup
    sources: list[Capture]
    motions: list[Motion]
    """One for each capture, if the loops were added at its strongest echo's speed."""

    @property
    def assumed(self) -> list[str]:
        """What neither the user nor the setup file stated."""
        found = [f"{source.paths[0].name}: {text}" for source in self.sources for text in source.assumed]
        return self.stated.assumed + found + self._about_heights() + self._about_motion()

    def _about_heights(self) -> list[str]:
        level = "The target is level with the board, whose antennas stand at different heights."
        if self.stated.lacks_heights:
            return [f"{level} If it is not, give {_HEIGHT_KEYS}."]
        if not np.ptp(self.stated.virtual_heights) or self.recording.radar_position.shape[1] == 3:
            return []
        return [level if self.recording.element_height is None else f"{level} If it is not, fit in three dimensions."]

    def _about_motion(self) -> list[str]:
        stated = self.stated
        if self.recording.chirp_time is not None:
            return []
        if not self.motions:
            return [f"The target stands still within a frame, since `combine_loops` is {stated.combine_loops}."]
        assumed = [_STRONGEST] * (stated.loops > 1 and not stated.remove_background)
        if stated.untimed:
            assumed.append(
                f"{stated.untimed}, so the target is taken to be slow. For a fast one, give `chirp_period_s`."
            )
        return assumed + [
            f"{source.paths[0].name}: In {motion.is_doubtful.sum()} of {len(motion.turns)} frames the strongest echo "
            "is taken to be slow, since the frames around them do not show its speed. If it is fast, give --chirps."
            for source, motion in zip(self.sources, self.motions, strict=True)
            if motion.is_doubtful.any()
        ]


def import_captures(
    captures: PathLike | Sequence[PathLike],
    config: PathLike | None = None,
    *,
    board: str | None = None,
    remove_background: bool = False,
    chirps: bool = False,
    progress: bool = False,
) -> Recording:
    """Read the raw captures of Texas Instruments' (TI's) DCA1000 capture card into one recording.

    Each capture becomes a radar, and each of its frames becomes a pulse. A frame consists of loops, in each of which
    every transmitter sends one chirp.

    Args:
        captures: the `.bin` file of each radar. Several radars need a TOML description that places them.
        config: a mmWave SDK `.cfg`, a Lua script, JSON export or `LogFile.txt` of mmWave Studio, or a TOML description.
            None reads the `LogFile.txt` beside the first capture.
        board: the name of TI's board, such as `xwr1843`.
        remove_background: whether to subtract what stands still before the loops are added, so that they add up for
            what moves.
        chirps: whether to keep each loop as a chirp, with the samples' times and the antennas' heights, so that a fit
            uses Doppler. A pulse's time is then the middle of its frame. Otherwise a frame's loops are added into one
            sweep, which shows the target at the frame's start.
        progress: whether to show a progress bar.

    Note: Adding the loops
        With `chirps`, the setup must give the chirp period, and the recording is twice the size of a capture of complex
        samples. Without it, only the strongest echo's motion is corrected, and that echo must stand out in one frame.
        So keep the chirps for a faint target, or for one among stronger echoes. With no chirp period, the correction
        can fail beyond the unambiguous speed.

        In a planar fit, antennas at different heights give the right bearing only for a target that is level with the
        board.

    Note: The sign of x
        x is positive to the right, as seen from behind the radar. On an upright TI board RX1 is then the rightmost
        receiver, so the places fall with the antenna's number. Places that you state keep their meaning: `[0, 1, 2]`
        mirrors an upright board. For a board that is upside down, state the places and the heights with their signs
        reversed.

        If `mrblat inspect` lists rising places for a recording of an upright board, its x is mirrored. Import the
        capture again. Without the capture, negate `element_position` in the uncalibrated recording. That does not
        repair an ODS board that was read as an ISK.

    Note: What is read and refused
        - Setups of low-power devices, cascades, advanced frames or chirps, the continuous mode, several profiles in a
          frame, chirps that vary, simultaneous transmitters, phase codes, and streams with more than ADC samples are
          refused.
        - A Lua script is parsed and never run. A setting that only a run could tell is refused, and files that the
          script loads are not read. In a `LogFile.txt`, the last setup that was started counts.
        - `NAME_Raw_0.bin` and its later parts are read as one. `NAME_0.bin`, `NAME_1.bin` and so on are only if the
          first cannot be a whole capture.
        - Chirps of another length than the setup's, and more frames than it asks for, are refused. A last frame that is
          not whole is dropped, with a warning.
        - The checks of the layout need echoes that stand out in single chirps, and a wrong `interleaved` does not
          always show. Another capture's setup may show only in the number of frames, so state `frames`. A loss of whole
          chirps shows only in the size.
    """
    check_arguments(import_captures, locals())
    return read_captures(captures, config, board, remove_background, progress, chirps=chirps).recording


def read_captures(
    captures: PathLike | Sequence[PathLike],
    config: PathLike | None,
    board: str | None,
    remove_background: bool,
    progress: bool,
    most_pulses: int | None = None,
    chirps: bool = False,
) -> Import:
    """With `most_pulses`, the recording holds evenly spaced frames only."""
    names = [captures] if isinstance(captures, str | os.PathLike) else list(captures)
    if not (paths := [existing_file(name, "a raw capture (.bin)") for name in names]):
        raise InputError("Give at least one raw capture (.bin).")
    config = existing_file(config or log_beside(paths[0]), "the board's setup file, or a TOML description")
    stated = read_description(config, board)
    stated = stated.model_copy(update={"remove_background": True}) if remove_background else stated
    placements = stated.radars or [Placement(position_m=[0, 0])]
    with naming(config):
        fields = _geometry(stated, placements, chirps) | (_frame_times(stated) if chirps else {})
    firsts, sources = paths if len(paths) == len(placements) else first_parts(paths), []
    for path in firsts if len(firsts) == len(placements) else ():
        with naming(path):
            sources.append(Capture(path, stated, others=[file for file in firsts if file != path], progress=progress))
    if not set(paths) <= {part for source in sources for part in source.paths}:
        raise InputError(
            f"{config} places {len(placements)} radars, and there are {len(paths)} captures. In a TOML description, "
            "give one [[radars]] table for each capture, in their order."
        )
    limits.check_count("pulses", max(source.frames for source in sources))
    time, frames = _shared_clock(sources, placements, stated.frame_period_s)
    if most_pulses is not None:
        shown = np.unique(np.concatenate([evenly(np.flatnonzero(column >= 0), most_pulses) for column in frames.T]))
        time, frames = time[shown], frames[shown]
    frequency = stated.frequency
    shape = (len(time), len(sources), *[stated.loops] * chirps, len(stated.virtual_elements), len(frequency))
    limits.check_iq_size(shape, 8)
    has_mirror = stated.image_band or stated.real_samples
    max_range = np.array(unambiguous_range(frequency) / 2) if has_mirror else None
    iq, motions = _samples(sources, frames, shape, progress)
    if chirps:  # the signal model has one bearing for a pulse, and the samples show that of the frame's middle
        middle = fields["chirp_time"].mean() + fields["channel_time"].mean()
        time, fields["chirp_time"] = time + middle, fields["chirp_time"] - middle
    return Import(Recording(iq, time, frequency, max_range=max_range, **fields), config, stated, sources, motions)


def _shared_clock(sources: list[Capture], placements: list[Placement], period: float) -> tuple[np.ndarray, np.ndarray]:
    """Every time at which a radar has a frame, and each radar's frame (pulse, radar) then, or −1."""
    times = [
        place.start_time_s + period * np.arange(source.frames)
        for source, place in zip(sources, placements, strict=True)
    ]
    merged = np.sort(np.concatenate(times))
    merged = merged[np.diff(merged, prepend=-np.inf) > _SAME_TIME * period]
    frames = np.full((len(merged), len(sources)), -1)
    for radar, radar_time in enumerate(times):
        frames[np.searchsorted(merged, radar_time, "right") - 1, radar] = np.arange(len(radar_time))
    return merged, frames


def _geometry(stated: Setup, placements: list[Placement], chirps: bool) -> dict[str, Any]:
    """The recording's fields that say where the antennas are."""
    has_heights = chirps or stated.places_in_space
    if stated.places_in_space and stated.lacks_heights:
        raise InputError(
            "The board's antennas stand at different heights, and their places are stated without those. "
            f"Give {_HEIGHT_KEYS} too, or leave the places to the board."
        )
    axes = max(len(place.position_m) for place in placements)
    tilts = [place.tilt_deg for place in placements]
    return {
        "radar_position": np.array([[*place.position_m, 0][:axes] for place in placements]),
        "boresight": np.array([place.boresight_deg for place in placements]),
        "tilt": None if set(tilts) == {None} else np.array([tilt or 0 for tilt in tilts]),
        "element_position": stated.virtual_elements * SPEED_OF_LIGHT / stated.frequency.mean(),
        "element_height": stated.virtual_heights * SPEED_OF_LIGHT / stated.frequency.mean() if has_heights else None,
    }


def _frame_times(stated: Setup) -> dict[str, Any]:
    """The recording's fields that say when each sample was taken. A loop is one of its chirps."""
    if (period := stated.chirp_period_s) is None:
        raise InputError(
            f"{stated.untimed}, so the chirps have no times. Give the idle time plus the ramp's end time as "
            "`chirp_period_s` in a TOML description, or import without --chirps."
        )
    loops, turns, receivers, _ = stated.frame_shape
    return {
        "chirp_time": period * turns * np.arange(loops),
        "channel_time": period * np.arange(turns).repeat(receivers),
        "sample_time": stated.sample_time,
    }


class _Frames:
    """One capture's frames, without their background if that is asked for, and with no receiver inverted."""

    def __init__(self, source: Capture, tick: Callable[[], object]) -> None:
        self.source, self.tick, stated = source, tick, source.stated
        self.signs = np.array(stated.receiver_signs or [1] * 4, np.float32)[np.array(stated.receivers) - 1, None]
        summed, count = np.zeros(stated.frame_shape[1:], complex), np.zeros(stated.frame_shape[1:])
        for frame in map(source.frame, range(source.frames * stated.remove_background)):
            summed, count = summed + np.nansum(frame, axis=0), count + np.sum(~np.isnan(frame), axis=0)
            tick()
        self.background = (summed / np.maximum(count, 1)).astype(np.complex64)

    def __call__(self, index: int) -> np.ndarray:
        self.tick()
        return (self.source.frame(index) - self.background) * self.signs


def _samples(
    sources: list[Capture], frames: np.ndarray, shape: tuple[int, ...], progress: bool
) -> tuple[Any, list[Motion]]:
    """`iq` of that `shape`, and each radar's motion if the loops are added along it."""
    stated, keeps_chirps = sources[0].stated, len(shape) == 5
    follows = not keeps_chirps and stated.combine_loops == "doppler"
    total = (1 + follows) * int(np.sum(frames >= 0)) + sum(own.frames for own in sources) * stated.remove_background
    with progress_bar("import", total, "frame", progress) as bar:
        readers, used = [_Frames(source, bar.update) for source in sources], [own[own >= 0] for own in frames.T]
        motions = [
            strongest_motion(map(read, indices), stated.frame_period_s * indices, stated)
            for read, indices in zip(readers, used, strict=True)
            if follows
        ]

        def pulse(row: np.ndarray) -> np.ndarray:
            samples = np.full((1, *shape[1:]), np.nan, np.complex64)
            for radar in np.flatnonzero(row >= 0):
                frame = readers[radar](row[radar])
                if follows:
                    place = np.searchsorted(used[radar], row[radar])
                    frame = at_start(frame, motions[radar].turns[place], motions[radar].velocity[place], stated)
                elif not keeps_chirps:  # a sample that any loop lost is missing
                    frame = frame[0] if stated.combine_loops == "first" else frame.mean(0)
                # The board mixes the chirp with the conjugate of its echo, so its phase grows with the delay.
                samples[0, radar] = frame.reshape(shape[2:]).conj()
            return samples

        return gather(map(pulse, frames), shape, np.complex64), motions
