# The public names. Each is imported when it is first used; lazy_loader reads this file to find it.

from .formats.captures.importer import import_captures
from .formats.recordings.recording_files import load_recording, save_recording
from .kinematics import MarkovKinematics
from .likelihood import RadarEcho
from .model import radar_model
from .prior import Prior
from .real_radars import build_model, load_model
from .signals.cleaning import calibrate_channels, gate_range, remove_background
from .signals.echoes import Echoes
from .signals.installation import Installation
from .signals.recording import Recording
from .signals.reduction import reduce_recording
from .simulation.faults import Faults
from .simulation.scenario import Radar, Scenario, Waveform
from .simulation.scenario_files import load_prior, load_scenario
from .simulation.simulator import simulate
from .simulation.tracks import Arc, Stop, Straight, Track
from .support.errors import DoubtfulResultWarning, InputError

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
