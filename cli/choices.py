"""The lists that the help shows. Their own modules take seconds to import, so a test keeps these copies equal."""

from typing import Literal

METHODS = (
    "mrblat",
    "mrblat-literal",
    "kalman",
    "detect-track",
    "network",
    "nuts",
    "structured",
    "linear-response",
    "svi-mrblat",
    "svi-meanfield",
    "svi-lowrank",
    "svi-fullrank",
    "laplace",
    "smc",
    "pathfinder",
    "mclmc",
    "dadvi",
    "svi-flow",
    "blocked",
    "jpda",
    "pathfinder-raw",
    "mclmc-raw",
    "dadvi-raw",
    "svi-flow-raw",
)
BENCHMARKS = ("mrblat", "nuts", "smoother", "scaling", "node", "frames", "targets")
WAITS = (
    *("help", "first-fit", "warm-mrblat", "warm-structured", "nuts-rate"),
    *("refit", "nuts-reference", "demo", "shortcuts", "reproduce"),
)
BOARDS = ("xwr1243", "xwr1443", "xwr1642", "xwr1843", "xwr2243", "xwr2944", "xwr6843isk", "xwr6843ods", "xwr6843aop")
SCENARIOS = ("track-a", "track-b", "climb", "doppler", "clutter", "crossing", "traffic")
RECORDING_SUFFIXES = (".nc", ".npz", ".mat")
Amplitude = Literal["constant", "fluctuating"]
