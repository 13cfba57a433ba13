"""Radar physics, tracks, recordings and the NumPyro model. The names below are the public ones."""

from mrblat.models.captures import import_captures
from mrblat.models.cleaning import calibrate_channels, gate_range, remove_background
from mrblat.models.echoes import Echoes
from mrblat.models.errors import DoubtfulResultWarning, InputError
from mrblat.models.model import radar_model
from mrblat.models.prior import Prior
from mrblat.models.recording import Recording
from mrblat.models.recording_files import load_recording, save_recording
from mrblat.models.reduction import reduce_recording
from mrblat.models.scenario import Radar, Scenario, Waveform
from mrblat.models.scenario_files import load_prior, load_scenario
from mrblat.models.simulator import simulate
from mrblat.models.tracks import Arc, Stop, Straight, Track

__all__ = [
    "Arc",
    "DoubtfulResultWarning",
    "Echoes",
    "InputError",
    "Prior",
    "Radar",
    "Recording",
    "Scenario",
    "Stop",
    "Straight",
    "Track",
    "Waveform",
    "calibrate_channels",
    "gate_range",
    "import_captures",
    "load_prior",
    "load_recording",
    "load_scenario",
    "radar_model",
    "reduce_recording",
    "remove_background",
    "save_recording",
    "simulate",
]
