"""The recording that a scenario's radars would make."""

import numpy as np

from mrblat.models.signals.recording import Recording
from mrblat.models.simulation.receivers import padded, receiver_of
from mrblat.models.simulation.scenario import Scenario
from mrblat.models.simulation.scenario_files import load_scenario
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike
from mrblat.models.support.limits import MOST_ARRAY_BYTES, check_iq_size
from mrblat.models.support.progress import progress_bar
from mrblat.models.terms.likelihood import Amplitude


def simulate(
    scenario: Scenario | PathLike,
    *,
    seed: int = 0,
    snr_offset: float = 0.0,
    time_domain: bool = False,
    progress: bool = False,
) -> Recording:
    """Simulate the recording that a scenario's radars would make.

    A `Waveform` gives Z, the matched filter's output on the chirp's band. An `Fmcw` gives each chirp's samples.

    Args:
        scenario: a `Scenario`, or a name or path that `load_scenario` takes.
        seed: the seed of the noise, of any random faults and of the track's random accelerations.
        snr_offset: a change of the signal-to-noise ratio, in dB. It scales the echo and leaves the noise as it is.
        time_domain: whether to generate and transform every delayed chirp and noise sample, as in the paper's (1). That
            is slower than drawing the spectrum directly, as in its (2), and gives the same distribution. An `Fmcw` is
            always sampled in time.
        progress: whether to show a progress bar.

    Returns:
        The recording in the scenario's frame, with the true states as `truth`.
    """
    check_arguments(simulate, locals())
    scenario = (scenario if isinstance(scenario, Scenario) else load_scenario(scenario)).flown(seed)
    return record(scenario, seed, snr_offset, time_domain=time_domain, progress=progress)


def record(
    scenario: Scenario,
    seed: int,
    snr_offset: float = 0.0,
    target_gain: np.ndarray | float = 1.0,
    *,
    time_domain: bool = False,
    progress: bool = False,
) -> Recording:
    """Of the scenario's `states` as they are. `target_gain` (pulse, radar[, target]) multiplies the amplitudes."""
    if not abs(snr_offset) <= 200:
        raise InputError(f"The SNR offset is {snr_offset}. Give it in dB, between -200 and 200.")
    radars, waveform, random = scenario.radars, scenario.waveform, np.random.default_rng(seed)
    receiver = receiver_of(scenario, time_domain)
    check_iq_size(shape := (len(scenario.time), *receiver.shape), 8, MOST_ARRAY_BYTES)
    scenario.check_ranges(scenario.distances)
    points, iq = scenario.scatterers(seed).scaled(target_gain), np.empty(shape, np.complex64)
    with progress_bar("simulate", len(iq), "pulse", progress) as bar:
        for pulse in range(len(iq)):
            iq[pulse] = receiver.sample(points, pulse, 10 ** (snr_offset / 20), random)
            bar.update()

    elements = padded([radar.virtual_elements for radar in radars])
    heights = np.nan_to_num(padded([radar.virtual_heights for radar in radars]))
    for radar, channel in np.argwhere(np.isnan(elements)):
        iq[:, radar, ..., channel, :] = np.nan
    return Recording(
        iq=iq,
        time=scenario.time,
        radar_position=scenario.radar_positions,
        boresight=np.array([radar.boresight for radar in radars]),
        element_position=np.nan_to_num(elements) * waveform.wavelength,
        element_height=heights * waveform.wavelength if heights.any() else None,
        tilt=tilt if (tilt := np.array([radar.tilt for radar in radars])).any() else None,
        carrier_frequency=np.array(waveform.carrier_frequency),
        truth=scenario.states,
        **receiver.fields,
    )


def fading(scenario: Scenario, seed: int, amplitude: Amplitude) -> np.ndarray | float:
    """The `target_gain` of an echo with this `amplitude`."""
    if amplitude == "constant":
        return 1.0
    shape = (len(scenario.time), len(scenario.radars), *scenario.states.shape[1:-1], 2)
    return np.random.default_rng([seed, 7]).normal(0, 0.5**0.5, shape).view(complex)[..., 0]


def target_strength(scenario: Scenario, snr_offset: float = 0.0) -> np.ndarray:
    """κ (radar) of the largest target in m²: the SNR of all of a pulse's samples together is κ²/r⁴."""
    channels = np.array([len(radar.virtual_elements) for radar in scenario.radars])
    power = scenario.waveform.received_power(np.array(1.0), float(np.max(scenario.cross_section))) * 10 ** (
        snr_offset / 10
    )
    return np.sqrt(power * channels * receiver_of(scenario).snr_per_watt)
