"""The commands that make a recording, and look into one."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from mrblat import models
from mrblat.cli.choices import BOARDS, RECORDING_SUFFIXES
from mrblat.cli.options import Quiet, RecordingOut, RecordingPath, ScenarioName, Seed, SnrOffset
from mrblat.models.support.files import existing_file, prepare_file

_CONFIG_HELP = (
    "The file that set the radar up: a .cfg, a TOML description, or mmWave Studio's .lua, .json or LogFile.txt. "
    "Default: the log beside the capture."
)
Config = Annotated[Path | None, typer.Option(metavar="FILE", help=_CONFIG_HELP)]
BoardName = Annotated[
    str | None,
    typer.Option(metavar="NAME", help=f"The radar board, which gives the antennas' places: {', '.join(BOARDS)}."),
]
Chirps = Annotated[
    bool,
    typer.Option(
        "--chirps", help="Keep each chirp (frequency sweep) and the antennas' heights, to measure speed and height."
    ),
]
Gate = Annotated[
    tuple[float, float] | None, typer.Option(metavar="NEAR FAR", help="Keep only the ranges from NEAR to FAR, in m.")
]


def _saver(command: str, out: Path) -> Callable[["models.Recording"], None]:
    """Checks the name at once, and saves later."""
    from mrblat.comparisons.reports.destination import Destination

    destination = Destination(command, prepare_file(out, RECORDING_SUFFIXES).parent, [out.name])

    def save(recording: "models.Recording") -> None:
        with destination.staged() as stage:
            models.save_recording(recording, stage / out.name)
        print(f"Wrote {out}: {recording}")

    return save


def simulate(
    scenario: ScenarioName,
    out: RecordingOut,
    seed: Seed = 0,
    snr_offset: SnrOffset = 0.0,
    time_domain: Annotated[
        bool,
        typer.Option(
            "--time-domain", help="Simulate every time sample. It is slower, and gives the same distribution."
        ),
    ] = False,
    quiet: Quiet = False,
) -> None:
    """Simulate radar data, and save them as a recording.

    A scenario describes the radars and the target's path. The paper's scenarios are track-a and track-b.

    It writes one recording, which holds the raw samples and the true track.

    Example: mrblat simulate track-a -o a.nc
    """
    save = _saver("simulate", out)
    save(models.simulate(scenario, seed=seed, snr_offset=snr_offset, time_domain=time_domain, progress=not quiet))


def import_(
    captures: Annotated[list[Path], typer.Argument(metavar="CAPTURE...", help="One raw .bin for each radar.")],
    out: RecordingOut,
    config: Config = None,
    board: BoardName = None,
    remove_background: Annotated[
        bool, typer.Option("--remove-background", help="Subtract the echoes of things that stand still.")
    ] = False,
    chirps: Chirps = False,
    quiet: Quiet = False,
) -> None:
    """Convert raw captures from a TI radar board to a recording.

    It reads the .bin files of Texas Instruments' DCA1000 capture card, and the file that set the radar up.

    It writes one recording, and prints what it had to assume.

    Example: mrblat import adc.bin --config board.cfg --board xwr1843 -o raw.nc
    """
    from mrblat.models.formats.captures.importer import read_captures

    save = _saver("import", out)
    imported = read_captures(captures, config, board, remove_background, progress=not quiet, chirps=chirps)
    save(imported.recording)
    for assumption in imported.assumed:
        print(f"Assumed: {assumption}")


def inspect(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="A recording, or a raw .bin for each radar.")],
    out: Annotated[
        Path | None,
        typer.Option(
            "-o",
            "--out",
            metavar="PICTURE.png",
            help="The picture to write. Default: NAME-inspect.png, in the current folder.",
        ),
    ] = None,
    config: Config = None,
    board: BoardName = None,
    remove_background: Annotated[
        bool, typer.Option("--remove-background", help="Show only the echoes that change.")
    ] = False,
    gate: Gate = None,
    chirps: Chirps = False,
    quiet: Quiet = False,
) -> None:
    """Describe and draw a recording or a raw capture.

    Use it before a fit, to check that the data are read as you expect.

    It prints what the file holds and what is assumed. It writes one picture of the echoes' range and bearing. If the
    data keep their chirps, the picture also shows the speed along the range (Doppler).

    Example: mrblat inspect a.nc -o look.png
    """
    from mrblat.comparisons.reports.destination import Destination
    from mrblat.comparisons.reports.inspection import inspect_files
    from mrblat.comparisons.reports.output import write_figure

    out = prepare_file(out or f"{files[0].stem}-inspect.png", (".png",))
    destination = Destination("inspect", out.parent, [out.name])
    text, figure = inspect_files(files, config, board, remove_background, gate, chirps, progress=not quiet)
    with destination.staged() as stage:
        write_figure(stage / out.name, figure)
    print(f"{text}\nWrote {out}")


def clean(
    recording: RecordingPath,
    out: RecordingOut,
    remove_background: Annotated[
        bool, typer.Option("--remove-background", help="Subtract the recording's own mean over time.")
    ] = False,
    background: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Subtract the mean of this recording of the empty scene.")
    ] = None,
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Calibrate the channels with this recording of one reflector.")
    ] = None,
    reflector: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="X Y", help="The position of the reflector in --calibration, in m."),
    ] = None,
    gate: Gate = None,
    reflector_height: Annotated[float | None, typer.Option(metavar="Z", help="That reflector's height, in m.")] = None,
) -> None:
    """Remove static echoes and channel errors from a recording.

    It can subtract the echoes of things that stand still, calibrate the antenna channels against a reflector, and limit
    the range. Give at least one of --remove-background, --background, --calibration and --gate.

    It writes a new recording, and leaves its inputs as they are.

    Example: mrblat clean raw.nc --remove-background --gate 0.3 4 -o clean.nc
    """
    if (calibration is None) != (reflector is None) or (reflector is None and reflector_height is not None):
        raise models.InputError("Give --calibration and --reflector together.")
    if not (remove_background or background or calibration or gate):
        raise models.InputError("Give at least one of --remove-background, --background, --calibration and --gate.")
    sources = [existing_file(path, "a recording file") for path in (recording, background, calibration) if path]
    if prepare_file(out, RECORDING_SUFFIXES).exists() and any(map(out.samefile, sources)):
        raise models.InputError(f"{out} is one of the inputs, and would be lost. Choose another name.")
    save = _saver("clean", out)
    cleaned = models.load_recording(recording)
    empty = None if background is None else models.load_recording(background)
    if empty is not None:
        cleaned = models.remove_background(cleaned, empty)
    if remove_background:
        cleaned = models.remove_background(cleaned)
    if calibration is not None and reflector is not None:
        reference = models.load_recording(calibration)
        reference = reference if empty is None else models.remove_background(reference, empty)
        place = reflector if reflector_height is None else (*reflector, reflector_height)
        cleaned = models.calibrate_channels(cleaned, reference, place)
    save(cleaned if gate is None else models.gate_range(cleaned, *gate))
