# The public names. Each is imported when it is first used; lazy_loader reads this file to find it.

from .formats.captures.importer import import_captures
from .formats.recordings.recording_files import load_recording, save_recording
from .model import radar_model
from .signals.cleaning import calibrate_channels, gate_range, remove_background
from .signals.echoes import Echoes
from .signals.recording import Recording
from .signals.reduction import reduce_recording
from .simulation.faults import Faults
from .simulation.fmcw import Fmcw
from .simulation.random_track import RandomTrack
from .simulation.scenario import Radar, Scenario, Waveform
from .simulation.scenario_files import load_prior, load_scenario
from .simulation.simulator import simulate
from .simulation.tracks import Arc, Stop, Straight, Track, Waypoints
from .state_space import StateSpaceModel
from .support.errors import DoubtfulResultWarning, InputError
from .terms.dynamics import Component, ConstantVelocity, Dynamics
from .terms.kinematics import MarkovKinematics
from .terms.likelihood import Echo, RadarEcho
from .terms.prior import Prior
from .terms.sensor import Installation, LineArray, Sensor, Sighting
from .track_model import build_model, load_model

__all__ = [
    "Arc",
    "Component",
    "ConstantVelocity",
    "DoubtfulResultWarning",
    "Dynamics",
    "Echo",
    "Echoes",
    "Faults",
    "Fmcw",
    "InputError",
    "Installation",
    "LineArray",
    "MarkovKinematics",
    "Prior",
    "Radar",
    "RadarEcho",
    "RandomTrack",
    "Recording",
    "Scenario",
    "Sensor",
    "Sighting",
    "StateSpaceModel",
    "Stop",
    "Straight",
    "Track",
    "Waveform",
    "Waypoints",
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
