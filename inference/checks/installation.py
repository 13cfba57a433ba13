"""Score tests for the errors of a real installation. They need no second fit, and name the likeliest cause."""

from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, fdtri

from mrblat.inference.checks.leave_radar_out import LeftOut, leave_each_radar_out, lobe_widths
from mrblat.inference.checks.linearised import Linearised, pseudo_inverse_root
from mrblat.inference.checks.wander import wander_p_value
from mrblat.models.support.errors import Doubt
from mrblat.models.terms.sensor import Sighting

FALSE_FAULT_RATE = 1e-3  # of each of the eight tests
_MOST_SCATTER = 1.35  # over the noise's variance, whose stated level may be 1 dB off with no warning
_LEAST_PHASE_DEG = 1.0
_MOST_LOBES_OFF = 0.3
_CLOSE_SECOND = 6.0  # in χ²


class _Kind(NamedTuple):
    code: str
    effect: str
    """A field of `Geometry`."""
    site: str
    finding: str
    mend: str


_KINDS = (
    _Kind(
        "boresight",
        "boresight",
        "boresight_error",
        "radar {radar}'s boresight seems off by {size:+.2g}°",
        "Correct `boresight`, or give the model `boresight_sd_deg`",
    ),
    _Kind(
        "range-bias",
        "range_bias",
        "range_bias",
        "radar {radar}'s ranges seem off by {size:+.2g} m",
        "Run `mrblat clean --calibration`, or give the model `range_bias_sd_m`",
    ),
    _Kind(
        "clock",
        "clock",
        "clock_offset",
        "radar {radar}'s clock seems off by {size:+.2g} s",
        "Correct its times, or give the model `clock_sd_s`",
    ),
    _Kind(
        "height",
        "height_squared",
        "height",
        "the target seems about {size:.2g} m above or below the radars",
        "Give the model that `height_m`, or a `height_sd_m`",
    ),
)


class _Test(NamedTuple):
    kind: _Kind
    statistic: float
    freedom: int
    offsets: np.ndarray
    """Of the measurements, under the fitted errors."""
    finding: str
    radar: int

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.freedom, self.statistic)) if self.freedom else 1.0

    @property
    def merit(self) -> float:
        """By AIC."""
        return self.statistic - 2 * self.freedom


def installation_doubts(
    echoes: Any, track: np.ndarray, seen: Sighting, modelled: Container[str]
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Diagnostics and warnings for a track on the target. The latent sites that are `modelled` are not tested."""
    measured, lobe = Linearised.along(track, echoes, seen), lobe_widths(echoes.sensors)
    to_peak = np.einsum("nkai,ni->nka", measured.whitened_jacobian, measured.position_score) / lobe
    runs = np.array_split(to_peak, max(1, len(track) // 20))
    if np.median([np.abs(np.median(run, axis=0)).max() for run in runs]) > _MOST_LOBES_OFF:
        return {"fault_p_values": None}, ()

    tests = [_tested(kind, measured, lobe, seen.height or 0.0) for kind in _KINDS if kind.site not in modelled]
    ranked = sorted((test for test in tests if test.p_value < FALSE_FAULT_RATE), key=lambda test: -test.merit)
    left_out, (phases, phase_p) = leave_each_radar_out(measured, echoes), _channel_phases(measured, echoes)
    doubts = []
    if (
        "channel_phase" not in modelled
        and (wrong := np.flatnonzero((phase_p < FALSE_FAULT_RATE / len(phases)) & (phases > _LEAST_PHASE_DEG))).size
    ):
        text = (
            f"The channels of radar {', '.join(map(str, wrong))} differ in phase, by up to {phases[wrong].max():.2g}° "
            "(sd), which turns the bearings and makes the sds too small. Run `mrblat clean --calibration`, or give "
            "the model `channel_phase_sd_deg`."
        )
        doubts.append(Doubt("channel-phase", text))
    remaining = measured.less(ranked[0].offsets) if ranked else measured
    still_off = leave_each_radar_out(remaining, echoes) if ranked else left_out
    unexplained = _unexplained(remaining, still_off, lobe)
    if unexplained and still_off.freedom_of_drift:
        # Errors that drift pass for constant ones, unless those stand out from the drift too.
        least = (fdtri(own.freedom, still_off.freedom_of_drift, 1 - FALSE_FAULT_RATE) * own.freedom for own in ranked)
        ranked = [test for test, bound in zip(ranked, least, strict=True) if test.statistic > bound * still_off.drift]
    if ranked and not (doubts and ranked[0].kind.code == "boresight" and ranked[0].radar in wrong):
        doubts.append(_named(ranked))
    doubts += unexplained
    p_values = {test.kind.code: test.p_value for test in tests} | {
        "channel-phase": min(1.0, float(phase_p.min() * len(phases)))
    }
    return {"fault_p_values": p_values, "leave_one_radar_out": left_out.described()}, tuple(doubts)


def _tested(kind: _Kind, measured: Linearised, lobe: np.ndarray, height: float) -> _Test:
    effect = getattr(measured.geometry, kind.effect)
    score, information = measured.of_errors(effect)
    is_shared = kind.code == "height"
    if is_shared:
        score, information = score.sum(keepdims=True), information.sum(keepdims=True)
    # A combination of errors that is not known to within a lobe would only cost a degree of freedom.
    root = pseudo_inverse_root(information, np.max(np.abs(effect) / lobe) ** 2 + 1e-300)
    standard = root.T @ score
    errors = root @ standard
    if is_shared and errors[0] < -(height**2):  # a square cannot be negative
        standard, errors = (part * -(height**2) / errors[0] for part in (standard, errors))
    # The radar to name is the one whose error alone explains the most.
    alone = score / np.maximum(np.diag(information), 1e-300) * root.any(1)
    radar = int(np.argmax(alone * score))
    finding = kind.finding.format(
        radar=radar, size=np.sqrt(max(height**2 + errors[0], 0)) if is_shared else alone[radar]
    )
    if not is_shared and alone[radar] * score[radar] < standard @ standard - chdtri(len(score), 0.01):
        finding += ", and others' are off too"
    return _Test(kind, float(standard @ standard), int(root.any(0).sum()), effect * errors[:, None], finding, radar)


def _named(ranked: list[_Test]) -> Doubt:
    best, *others = ranked
    close = [test.finding for test in others if test.merit > best.merit - _CLOSE_SECOND]
    also = f" It fits about as well that {', or that '.join(close)}." if close else ""
    text = f"The radars disagree, so the sds are too small: {best.finding}. {best.kind.mend}.{also}"
    return Doubt(best.kind.code, text)


def _channel_phases(measured: Linearised, echoes: Any) -> tuple[np.ndarray, np.ndarray]:
    """By radar: the RMS in degrees of the phase errors that are not a turn of the beam, and their p-value."""
    share = echoes.channel_share / np.maximum(echoes.channel_share.sum(-1, keepdims=True), 1e-300)
    place = echoes.sensors.elements - np.sum(share * echoes.sensors.elements, -1, keepdims=True)
    place = place / np.sqrt(np.maximum(np.sum(share * place**2, -1, keepdims=True), 1e-12))
    turn = share * place
    score = np.sum(measured.channel_score - turn * np.sum(place * measured.channel_score, -1, keepdims=True), 0)
    weighted = measured.weight[..., None]
    information = np.sum(weighted * share, 0)[..., None] * np.eye(share.shape[-1])
    for taken_out in (share, turn):
        information -= (weighted * taken_out).transpose(1, 2, 0) @ taken_out.transpose(1, 0, 2)
    root = pseudo_inverse_root(information, 1.0)
    standard, freedom = np.einsum("kmi,km->ki", root, score), np.maximum(root.any(1).sum(1), 1)
    size = np.sqrt(np.sum(np.einsum("kmi,ki->km", root, standard) ** 2, 1) / freedom)
    return np.rad2deg(size), chdtrc(freedom, np.sum(standard**2, 1))


def _unexplained(measured: Linearised, left_out: LeftOut, lobe: np.ndarray) -> list[Doubt]:
    """Disagreement that changes along the track: from stretch to stretch, or from pulse to pulse."""
    root = lobe[..., None] * pseudo_inverse_root(measured.information * lobe[..., None] * lobe[:, None], 1e-6)
    by_radar = np.sum(np.einsum("nkai,nka->nki", root, measured.disagreement) ** 2, (0, 2))
    freedom = root.any(2).sum() - measured.whitened_jacobian.any((1, 2)).sum()
    is_scattered = freedom > 0 and by_radar.sum() > max(_MOST_SCATTER * freedom, chdtri(freedom, FALSE_FAULT_RATE))
    is_drifting = left_out.p_value.min() < FALSE_FAULT_RATE / len(lobe)
    if not (is_scattered or is_drifting or wander_p_value(measured) < FALSE_FAULT_RATE):
        return []
    worst = np.nansum((left_out.offset / left_out.sd) ** 2, (0, 2)).argmax() if is_drifting else by_radar.argmax()
    text = (
        f"Radar {worst} disagrees with what the others predict for it, in a way that no one constant error explains, "
        "so the sds are too small. The echo's centre may wander (give the model `extent_m`), there may be several "
        "errors (give it their keys together), or a `radar_position` may be wrong."
    )
    return [Doubt("radars-disagree", text)]
