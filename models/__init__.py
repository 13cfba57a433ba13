"""Radar physics, tracks, recordings and the NumPyro model. The names below are the public ones."""

from mrblat.models.formats.captures.importer import import_captures
from mrblat.models.formats.recordings.recording_files import load_recording, save_recording
from mrblat.models.kinematics import MarkovKinematics
from mrblat.models.likelihood import RadarEcho
from mrblat.models.model import radar_model
from mrblat.models.prior import Prior
from mrblat.models.real_radars import build_model, load_model
from mrblat.models.signals.cleaning import calibrate_channels, gate_range, remove_background
from mrblat.models.signals.echoes import Echoes
from mrblat.models.signals.installation import Installation
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.reduction import reduce_recording
from mrblat.models.simulation.faults import Faults
from mrblat.models.simulation.scenario import Radar, Scenario, Waveform
from mrblat.models.simulation.scenario_files import load_prior, load_scenario
from mrblat.models.simulation.simulator import simulate
from mrblat.models.simulation.tracks import Arc, Stop, Straight, Track
from mrblat.models.support.errors import DoubtfulResultWarning, InputError

__all__ = [
    "Arc",
    "DoubtfulResultWarning",
    "Echoes",
    "Faults",
    "InputError",
    "Installation",
    "MarkovKinematics",
    "Prior",
    "Radar",
    "RadarEcho",
    "Recording",
    "Scenario",
    "Stop",
    "Straight",
    "Track",
    "Waveform",
    "build_model",
    "calibrate_channels",
    "gate_range",
    "import_captures",
    "load_model",
    "load_prior",
    "load_recording",
    "load_scenario",
    "radar_model",
    "reduce_recording",
    "remove_background",
    "save_recording",
    "simulate",
]
