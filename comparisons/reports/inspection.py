"""What `mrblat inspect` says and draws: a capture or recording as it was understood, before any fit."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mrblat.comparisons.scoring.truth import in_space
from mrblat.models.formats.captures.importer import Import, read_captures
from mrblat.models.formats.captures.streams import Packets
from mrblat.models.formats.recordings.recording_files import SUFFIXES, load_recording
from mrblat.models.signals.cleaning import gate_range
from mrblat.models.signals.frames.rig import Rig
from mrblat.models.signals.geometry import facing_vector
from mrblat.models.signals.overview import BEARINGS_DEG, MOST_PULSES, Doppler, Overview, evenly, overview
from mrblat.models.signals.recording import Recording
from mrblat.models.support.display import as_text
from mrblat.models.support.errors import InputError
from mrblat.models.support.progress import progress_bar

MOST_RADARS = 8
_SHOWN_DB = 40
_DOPPLER_DB = 60  # walls are often 30 dB above what moves
_PEAKS = {"color": "#d55e00", "marker": ".", "markersize": 3, "linestyle": "none"}


def inspect_files(
    files: Sequence[Path],
    config: Path | None,
    board: str | None,
    remove_background: bool,
    gate: tuple[float, float] | None,
    chirps: bool,
    progress: bool,
) -> tuple[str, Figure]:
    """`files` are one recording, or the raw captures that `import_captures` takes."""
    if any(path.suffix.lower() in SUFFIXES for path in files):
        if len(files) > 1 or config or board or chirps:
            raise InputError("A recording describes itself. Give one alone, without --config, --board or --chirps.")
        recording = load_recording(files[0])
        sections, assumed = [f"{files[0]}: {recording}"], _recording_defaults(recording)
    else:
        imported = read_captures(files, config, board, remove_background, progress, MOST_PULSES, chirps)
        recording, sections, assumed = imported.recording, _capture_sections(imported), imported.assumed
        assumed += ["The radar is at (0, 0) and faces +y."] * (not imported.stated.radars)
        remove_background = False  # it is gone, and the mean of what moves would be drawn as a ghost
    recording = recording if gate is None else gate_range(recording, *gate)
    radars, views = recording.iq.shape[1], []
    with progress_bar("inspect", min(radars, MOST_RADARS), "radar", progress) as bar:
        for radar in range(min(radars, MOST_RADARS)):
            views.append(overview(recording, radar, remove_background))
            sections.append(as_text(f"Radar {radar}", _radar_facts(recording, radar, views[-1])))
            bar.update()
    sections += [f"Only the first {MOST_RADARS} of {radars} radars are shown."] * (radars > MOST_RADARS)
    return "\n".join([*sections, *(f"Assumed: {text}" for text in assumed)]), _figure(recording, views)


def _recording_defaults(recording: Recording) -> list[str]:
    defaults = {
        "template": "The echo's spectrum is flat, since there is no `template`.",
        "carrier_frequency": "The wavelength is that of the mean `frequency`, since there is no `carrier_frequency`.",
        "max_range": "A fit looks out to the unambiguous range, since there is no `max_range`.",
    }
    return [text for name, text in defaults.items() if getattr(recording, name) is None]


def _capture_sections(imported: Import) -> list[str]:
    stated = imported.stated
    setup = {
        "board": stated.board or "not named",
        "chirp": f"from {stated.start_frequency_hz / 1e9:.6g} GHz at {stated.slope_hz_s / 1e12:.5g} MHz/µs",
        "samples": f"{stated.samples} at {stated.sample_rate_hz / 1e6:.5g} MHz",
        "first sample": f"after {stated.adc_start_time_s * 1e6:g} µs",
        "loop": f"TX {_listed(stated.transmitter_order)} in turn, into RX {_listed(stated.receivers)}",
        "chirp period": f"{stated.chirp_period_s * 1e6:.6g} µs" if stated.chirp_period_s else "not known",
        "frame": f"{stated.loops} loops, every {stated.frame_period_s * 1e3:.6g} ms",
    }
    sections = [as_text(f"Setup {imported.config}", setup)]
    for source in imported.sources:
        headers = [f"{source.stream.header} bytes a packet"] if isinstance(source.stream, Packets) else []
        headers += [f"{2 * source.header_words} bytes a chirp"] * bool(source.header_words)
        facts = {
            "parts": ", ".join(path.name for path in source.paths),
            "layout": source.layout.spelt(stated) + ", samples 0, 1, 4, 5, … only" * stated.half_lanes,
            "headers": " and ".join(headers) or "none",
            "frames": f"{source.frames}, over {source.frames * stated.frame_period_s:.6g} s",
        }
        sections.append(as_text(f"Capture {source.paths[0]}", facts))
    return sections


def _listed(values: Sequence[float] | np.ndarray) -> str:
    return ", ".join(f"{value + 0:.4g}" for value in values[:16]) + ", …" * (len(values) > 16)


def _radar_facts(recording: Recording, radar: int, view: Overview | None) -> dict[str, str]:
    facts = {
        "place": f"({', '.join(f'{value:.10g}' for value in recording.radar_position[radar].round(3))}) m"
        + f", facing {recording.boresight[radar]:.6g}° clockwise from +y"
        + ("" if recording.tilt is None else f" and {recording.tilt[radar]:.6g}° above the horizon"),
        "channels": f"at {_listed(1e3 * recording.element_position[radar] + 0.0)} mm to the right",
    }
    if recording.element_height is not None:
        facts["heights"] = f"{_listed(1e3 * recording.element_height[radar] + 0.0)} mm"
    if view is None:
        return facts | {"echo": "none: the pulses looked at hold no samples"}
    facts["range"] = f"cells of {view.cell:.3g} m, out to {view.farthest:.4g} m"
    if view.ranges[-1] < view.farthest - 2 * view.cell:
        facts["range"] += f"; shown to {view.ranges[-1]:.4g} m only, so give --gate for the rest"
    if view.doppler is not None:
        facts["range rate"] = f"within ±{view.doppler.period / 2:.4g} m/s; a faster echo is folded into that"
    facts["pulses"] = f"{len(view.time)} looked at, with {view.missing_share:.1%} of their samples missing"
    if not len(clear := np.flatnonzero(view.is_clear)):
        return facts | {"strongest echo": "never clear of the noise in a single pulse"}
    facts["strongest echo"] = f"clear of the noise in {len(clear)} of them"
    for name, pulse in (("  first", clear[0]), ("  last", clear[-1])):
        bearing = view.peak_bearing[pulse]
        side = "right of" if bearing > 0 else "left of" if bearing < 0 else "on"
        seen = "no bearing" if np.isnan(bearing) else f"{bearing:+.1f}° ({side} boresight)"
        if not np.isnan(view.peak_elevation[pulse]):
            seen += f", {view.peak_elevation[pulse]:+.0f}° up"
        if view.doppler is not None:
            seen += f", {view.doppler.peak_rate[pulse]:+.2f} m/s"
        facts[name] = f"{view.peak_range[pulse]:.2f} m, {seen}, at {round(float(view.time[pulse]), 6)} s"
    return facts


def _figure(recording: Recording, views: list[Overview | None]) -> Figure:
    columns = 3 + any(view is not None and view.doppler is not None for view in views)
    figure = Figure((1 + 4 * columns, 3.1 * len(views) + 1), layout="constrained")
    grid, rig = figure.add_gridspec(len(views), columns), Rig.of(recording)
    plan, truth = figure.add_subplot(grid[:, -1]), recording.known_truth
    pulses = evenly(np.arange(len(recording.time)), 10 * MOST_PULSES)
    true_view = None
    if truth is not None:
        true_view = rig.view(in_space(truth[pulses, ..., : truth.shape[-1] // 2]), np.zeros(3))
    for radar, view in enumerate(views):
        place, facing = rig.position[radar, :2], facing_vector(recording.boresight[radar : radar + 1])[0]
        by_range, by_bearing = (figure.add_subplot(grid[radar, column]) for column in range(2))
        by_range.set(title=f"Radar {radar}: range", xlabel="time (s)", ylabel="range (m)")
        by_bearing.set(title="bearing, at the strongest range", xlabel="time (s)", ylabel="← left   degrees   right →")
        plan.quiver(*place, *facing, angles="xy", scale=10, width=0.006, zorder=3)
        plan.plot(*place, "o", color="gold", markeredgecolor="k", zorder=4, label=None if radar else "radar")
        if len(views) > 1:
            plan.annotate(str(radar), tuple(place), xytext=(0, 7), textcoords="offset points", ha="center")
        if view is None:
            continue
        _draw(by_range, view, view.ranges, view.range_power, view.peak_range)
        if true_view is not None:
            _draw_truth(by_range, recording.time[pulses], true_view.distance[..., radar])
        if view.doppler is not None:
            _draw_doppler(figure.add_subplot(grid[radar, 2]), view, view.doppler)
        if np.isnan(view.peak_bearing).all():
            by_bearing.set(xticks=[], yticks=[], xlabel="", ylabel="", title="no bearing: the channels have no spread")
            plan.update_datalim(place + np.array([[-1], [1]]) * view.ranges[-1])  # the arrow needs an extent
            continue
        _draw(by_bearing, view, BEARINGS_DEG, view.bearing_power, view.peak_bearing)
        if true_view is not None:
            _draw_truth(
                by_bearing, recording.time[pulses], np.rad2deg(np.arcsin(true_view.right[..., radar].clip(-1, 1)))
            )
        right, up = np.sin(np.deg2rad([view.peak_bearing, np.nan_to_num(view.peak_elevation)]))
        unit = np.c_[right, up, np.sqrt(np.maximum(1 - right**2 - up**2, 0))] @ rig.axes[radar]
        points = (place + view.peak_range[:, None] * unit[:, :2])[view.is_clear]
        plan.plot(*points.T, ".", markersize=3, color=f"C{radar + 1}", label=f"strongest echo of radar {radar}")
    if truth is not None:
        lines = plan.plot(truth[pulses, ..., 0], truth[pulses, ..., 1], "k--", linewidth=0.8)
        lines[0].set_label("truth")
    plan.set(title="from above", xlabel="x (m)", ylabel="y (m)")
    plan.set_aspect("equal", "datalim")
    plan.margins(0.1)
    figure.legend(loc="outside lower right", ncols=5, frameon=False, fontsize="small")
    return figure


def _draw(axes: Axes, view: Overview, values: np.ndarray, power: np.ndarray, peaks: np.ndarray) -> None:
    _draw_power(axes, view.time, values, power, _SHOWN_DB)
    axes.plot(view.time[view.is_clear], peaks[view.is_clear], **_PEAKS)  # type: ignore[arg-type]


def _draw_doppler(axes: Axes, view: Overview, doppler: Doppler) -> None:
    _draw_power(axes, doppler.rates, view.ranges, doppler.power, _DOPPLER_DB)
    axes.set(
        title=f"range and Doppler at {round(float(view.time[len(view.time) // 2]), 3)} s",
        xlabel=f"range rate (m/s), folded at ±{doppler.period / 2:.3g}",
        ylabel="range (m)",
    )


def _draw_truth(axes: Axes, time: np.ndarray, values: np.ndarray) -> None:
    axes.plot(time, values, "w--", linewidth=0.8, scalex=False, scaley=False)


def _draw_power(axes: Axes, across: np.ndarray, values: np.ndarray, power: np.ndarray, shown_db: float) -> None:
    # Each drawn row keeps the strongest of its cells, so that a narrow echo is not lost between pixels.
    rows = np.arange(0, len(values), 1 + len(values) // 250)
    decibels = 10 * np.log10(np.maximum.reduceat(power, rows, axis=1) / (power.max() + 1e-300) + 1e-30)
    centres = np.add.reduceat(values, rows) / np.diff(rows, append=len(values))
    lowest = np.clip(np.quantile(decibels, 0.1), -shown_db, -3)
    image = axes.pcolormesh(across, centres, decibels.T, vmin=lowest, vmax=0, shading="nearest", rasterized=True)
    axes.figure.colorbar(image, ax=axes, label="dB")
