"""How the shipped posteriors' data were made. The stored files define the benchmark, and not this code.

Run it as `python -m mrblat.comparisons.benchmark_suite.recipes DIR`.
"""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mrblat.models.formats.recordings.recording_files import version_needed
from mrblat.models.signals.recording import FIELDS, Recording
from mrblat.models.simulation.faults import Faults
from mrblat.models.simulation.scenario import PAPER_RADARS, Radar, Scenario, Waveform
from mrblat.models.simulation.scenario_files import load_scenario
from mrblat.models.simulation.simulator import simulate, target_strength
from mrblat.models.support.files import prepare_directory, write_text

# The paper's band and energy in a sixteenth of the time, which needs a fifth of the samples.
_WAVEFORM = Waveform(duration=Waveform.duration / 16, power=Waveform.power * 16)
_NOISE_SD = 8.0  # in the whole numbers that the samples are rounded to, which adds 0.3% to its variance
_RING = (*PAPER_RADARS, Radar((-120, 200), 90), Radar((60, 380), 180), Radar((240, 180), -90))
_ERRORS = {"boresight_sd_deg": 2.0, "range_bias_sd_m": 1.0, "clock_sd_s": 0.05}


class Recipe(NamedTuple):
    about: str
    snr_db: float | None
    """In one channel, as a mean in dB over pulses and radars. None is the paper's."""
    track: str = "track-a"
    pulses: slice = slice(330, 370)
    radars: tuple[Radar, ...] = PAPER_RADARS
    amplitude: str = "constant"
    errors: tuple[str, ...] = ()
    start: tuple[float, float, float] | None = None
    """The prior's x, y and sd in m. None is the nearest multiples of 10 m, and 20 m."""


RECIPES = {
    "clear-turn": Recipe("A steady turn, close to Gaussian.", 10, pulses=slice(180, 220)),
    "full-stop": Recipe("The target brakes, stops and leaves in another direction.", 0, pulses=slice(110, 150)),
    "faint-6db": Recipe("Single pulses are ambiguous.", -6),
    "faint-9db": Recipe("Only the track as a whole is clear.", -9),
    "mirror": Recipe(
        "The prior allows the track's mirror image behind the arrays: two modes.", -3, start=(50, 15, 100)
    ),
    "fluctuating": Recipe("The echo fades anew at each pulse and radar.", -3, amplitude="fluctuating"),
    "one-radar": Recipe("One radar, so the errors lie along an arc.", 0, radars=PAPER_RADARS[1:2]),
    "six-radars": Recipe("Six radars around a faint target.", -9, pulses=slice(180, 220), radars=_RING),
    "installation": Recipe(
        "Boresights, ranges and clocks are unknown.", 10, pulses=slice(180, 220), errors=tuple(_ERRORS)
    ),
    "track-a": Recipe("The paper's track A, with two stops.", None, pulses=slice(400)),
    "track-b": Recipe("The paper's track B, 6 dB fainter than there.", None, "track-b", slice(400)),
}
_OFFSETS = {"track-b": -6.0}
_SEEDS = (0, 1, 2, 3, 5, 6, 7, 8, 9, 10, 11)
# 40 pulses of the scenarios of these names, with fewer samples over the same ranges. Each is (about, changes, seed).
FRAME_RECIPES: dict[str, tuple[str, dict[str, Any], int]] = {
    "doppler": (
        "One radar with 16 chirps, and a range rate beyond the unambiguous one.",
        {"bandwidth": 125e6, "samples": 32, "chirps": 16},
        12,
    ),
    "climb": (
        "A climb before three planar arrays, with one chirp.",
        {"bandwidth": 50e6, "samples": 64, "chirps": 1, "transmitters_in_turn": False},
        13,
    ),
}
_FRAME_PULSES, _FRAME_SNR_DB = slice(40, 80), 20.0


def channel_snr_db(scenario: Scenario) -> float:
    power = _WAVEFORM.received_power(scenario.distances, scenario.cross_section)
    return float(np.mean(10 * np.log10(power * _WAVEFORM.duration * _WAVEFORM.sample_rate / _WAVEFORM.noise_variance)))


def write_posterior(directory: Path, name: str, seed: int) -> None:
    recipe = RECIPES[name]
    keys: dict[str, Any] = {key: _ERRORS[key] for key in recipe.errors}
    scenario = load_scenario(recipe.track).select(recipe.pulses)
    scenario = replace(scenario, radars=recipe.radars, waveform=_WAVEFORM, faults=Faults(**keys))
    offset = _OFFSETS.get(name, 0.0) if recipe.snr_db is None else recipe.snr_db - channel_snr_db(scenario)
    recording = simulate(scenario, seed=seed, snr_offset=offset)
    iq: Any = recording.iq
    if recipe.amplitude == "fluctuating":
        noise: Any = simulate(replace(scenario, cross_section=0), seed=seed).iq
        gain = np.random.default_rng([seed, 1]).standard_normal((*iq.shape[:2], 1, 2)).view(complex) / np.sqrt(2)
        iq = noise + gain * (iq - noise)
    _write_data(directory / f"{name}.npz", recording, iq)
    *start, sd = recipe.start or (*np.round(scenario.states[0, :2], -1), 20)
    about = f"{recipe.about} {channel_snr_db(scenario) + offset:+.0f} dB a channel.".replace(" -0 ", " +0 ")
    _write_keys(directory / f"{name}.toml", about, recipe.amplitude, start, sd, keys)


def write_frame_posterior(directory: Path, name: str) -> None:
    about, changes, seed = FRAME_RECIPES[name]
    scenario = load_scenario(name).select(_FRAME_PULSES)
    scenario = replace(scenario, waveform=replace(scenario.waveform, **changes))
    offset = _FRAME_SNR_DB - float(np.mean(20 * np.log10(target_strength(scenario) / scenario.distances**2)))
    recording = simulate(scenario, seed=seed, snr_offset=offset)
    _write_data(directory / f"{name}.npz", recording, recording.iq)
    start = np.round(scenario.states[0, : scenario.dimensions], -1).tolist()
    _write_keys(directory / f"{name}.toml", f"{about} {_FRAME_SNR_DB:+.0f} dB a pulse.", "constant", start, 20, {})


def write_crossing(directory: Path) -> None:
    recording = simulate(replace(load_scenario("crossing"), waveform=_WAVEFORM), seed=14)
    _write_data(directory / "crossing.npz", recording, recording.iq)
    about = "Two targets cross within one beam and one range cell."
    _write_keys(directory / "crossing.toml", about, "fluctuating", [30, 230], 20, {"targets": 2})


def _write_data(path: Path, recording: Recording, iq: np.ndarray) -> None:
    assert recording.noise_variance is not None
    scale = _NOISE_SD / np.sqrt(recording.noise_variance)
    fields: dict[str, Any] = {field: value for field in FIELDS if (value := getattr(recording, field)) is not None} | {
        "iq": (np.round(iq * scale.reshape(len(scale), *[1] * (iq.ndim - 3), -1)) + 0).astype(np.complex64),
        "noise_variance": np.full(scale.shape, _NOISE_SD**2 + 1 / 6),
    }
    fields |= {} if recording.template is None else {"template": recording.template * scale}
    np.savez_compressed(path, format_version=version_needed(recording), **fields)


def _write_keys(path: Path, about: str, amplitude: str, start: list[float], sd: float, keys: dict[str, Any]) -> None:
    lines = [
        "format_version = 1",
        f'about = "{about}"',
        f'recording = "{path.stem}.npz"',
        f'amplitude = "{amplitude}"',
        "\n[prior]",
        f"initial_position_m = [{', '.join(f'{value:g}' for value in start)}]\ninitial_position_sd_m = {sd:g}",
        f"initial_velocity_m_s = {[0] * len(start)}\ninitial_velocity_sd_m_s = 10",
        *(["\n[model]", *(f"{key} = {value:g}" for key, value in keys.items())] if keys else []),
    ]
    write_text(path, "\n".join(lines) + "\n")


if __name__ == "__main__":
    folder = prepare_directory(sys.argv[1])
    for chosen, recipe_seed in zip(RECIPES, _SEEDS, strict=True):
        write_posterior(folder, chosen, recipe_seed)
    for chosen in FRAME_RECIPES:
        write_frame_posterior(folder, chosen)
    write_crossing(folder)
