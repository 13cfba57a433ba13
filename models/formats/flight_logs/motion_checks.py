"""Rows in order of time, and the checks that they describe one steady motion."""

import numpy as np

from mrblat.models.formats.flight_logs.logged_rows import LoggedRows
from mrblat.models.support.errors import Doubt, InputError

_FASTEST = 1000.0  # m/s; past this, a unit is wrong or a fix is wild
_SAME_TIME = 1e-9  # s
_NEAR = 2.0  # m; about what a drone flies between two rows
_CHOOSE_SPAN = "choose a stretch with `span_s` beside `log`"


def in_order(rows: LoggedRows, span: list[float] | None) -> LoggedRows:
    """Sorted, without exact repeats, and within `span`. The time counts from the log's first row."""
    table = [rows.values[name] for name in ("time", "x", "y", "up", "vx", "vy") if name in rows.values]
    rows = rows.select(np.sort(np.unique(np.column_stack(table), axis=0, return_index=True)[1]))
    rows = rows.select(np.argsort(rows.values["time"], kind="stable"))
    time = rows.values["time"] - rows.values["time"][0]
    rows = rows.with_values(time=time)
    if time[-1] < _SAME_TIME:
        raise InputError("All its rows have the same time. A track needs at least 2 times.")
    if span is not None:
        rows = rows.select((time > span[0] - _SAME_TIME) & (time < span[1] + _SAME_TIME))
        if len(rows) < 2 or np.ptp(rows.values["time"]) < _SAME_TIME:
            raise InputError(f"`span_s` holds under 2 times of a log that runs from 0 to {time[-1]:.6g} s. Widen it.")
    return rows


def one_row_for_each_time(rows: LoggedRows) -> LoggedRows:
    """Apps now and then stamp two neighbouring rows alike. Many such rows mean that the clock is too coarse."""
    duration, distance = _steps(rows)
    repeats = duration < _SAME_TIME
    if not repeats.any():
        return rows
    refused = repeats if repeats.sum() > max(1, len(rows) / 20) else repeats & (distance > _NEAR)
    if refused.any():
        raise InputError(
            f"{rows.name_pair(refused.argmax())} have the same time but differ. Keep the fractions of a second, name "
            "a finer `time_column` beside `log`, or remove one."
        )
    finding = f"{rows.name_pair(repeats.argmax())} have the same time. The first row of each time is kept"
    doubt = Doubt("log-rows-dropped", f"{finding}, which leaves out {repeats.sum():,}.")
    return rows.select(np.r_[True, ~repeats]).with_doubt(doubt)


def check_speed(rows: LoggedRows) -> None:
    duration, distance = _steps(rows)
    is_noise = (distance <= _NEAR) & (duration < duration.mean() / 100)  # between two rows that nearly coincide
    if (wild := (distance > _FASTEST * duration) & ~is_noise).any():
        raise InputError(
            f"{rows.name_pair(wild.argmax())} imply a speed over {_FASTEST:g} m/s. Check the units and `time_unit`, "
            f"remove a wild row, or {_CHOOSE_SPAN}."
        )


def motion_doubts(rows: LoggedRows) -> list[Doubt]:
    time, (duration, distance) = rows.values["time"], _steps(rows)
    doubts = []
    if duration.max() > max(1.0, 10 * np.median(duration)):
        gap = duration.argmax()
        finding = f"It has no row from {time[gap]:.6g} s to {time[gap + 1]:.6g} s"
        doubts.append(Doubt("log-gap", f"{finding}, so the track there is made up. To avoid it, {_CHOOSE_SPAN}."))
    if "resets" in rows.values and (resets := np.flatnonzero(abs(np.diff(rows.values["resets"])) > 0)).size:
        worst = resets[distance[resets].argmax()]
        finding = f"The autopilot reset its position at {time[worst + 1]:.6g} s, in a step of {distance[worst]:.3g} m"
        doubts.append(Doubt("log-jump", f"{finding}, which the track takes for motion. To avoid it, {_CHOOSE_SPAN}."))
    for what, axes in (("position", ("x", "y")), ("height", ("up",))):
        ratio = _moved_over_stated(rows, axes) if f"v{axes[0]}" in rows.values else None
        if ratio is not None and not 0.75 < ratio < 1.33:
            finding = f"The {what} moves {ratio:.2g} times as far along the velocity as the velocity says"
            doubts.append(Doubt("log-velocity", f"{finding}. Check their units and axes, and `time_unit`."))
    return doubts


def _steps(rows: LoggedRows) -> tuple[np.ndarray, np.ndarray]:
    moves = [np.diff(rows.values[name]) for name in ("x", "y", "up") if name in rows.values]
    return np.diff(rows.values["time"]), np.hypot.reduce(moves)


def _moved_over_stated(rows: LoggedRows, axes: tuple[str, ...]) -> float | None:
    """A regression, so that noise in the positions averages out. None for a target that hardly moves."""
    velocity = np.column_stack([rows.values[f"v{axis}"] for axis in axes])
    duration = np.diff(rows.values["time"])
    usual = duration <= 2 * np.median(duration)  # the velocities at its ends say nothing of a pause
    stated, duration = (velocity[1:] + velocity[:-1])[usual] / 2, duration[usual]
    moved = np.diff(np.column_stack([rows.values[axis] for axis in axes]), axis=0)[usual]
    expected = duration @ (stated**2).sum(1)
    return float((moved * stated).sum() / expected) if expected > 0.5**2 * duration.sum() else None
