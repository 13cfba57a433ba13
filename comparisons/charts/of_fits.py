"""Charts of single fits: the variance and the correlation that each has kept."""

from collections.abc import Mapping

import numpy as np

from mrblat.comparisons.charts.chart import Chart, Curve
from mrblat.comparisons.reports.figures import time_axis
from mrblat.inference.core.diagnosis.summaries import correlation_by_lag
from mrblat.inference.results.diagnosis import Diagnosis
from mrblat.inference.results.result import Result
from mrblat.models.chain import StateNames

_FADED, _LEAST_LAGS = 0.1, 5  # the lags end where every correlation has fallen to this


def sd_ratio_chart(
    ratios: Mapping[str, np.ndarray], time: np.ndarray, names: StateNames, component: int | None = None
) -> Chart:
    """From each fit's ratios (step, component). With no `component`, it has a curve for each."""
    x, x_label = time_axis(time, names)
    curves = [
        Curve(", ".join([label] * (len(ratios) > 1 or component is not None) + [name] * (component is None)), x, y)
        for label, ratio in ratios.items()
        for index, (name, y) in enumerate(zip(names.components, ratio.T, strict=False))
        if component in (None, index)
    ]
    y_label = "sd ratio" if component is None else f"sd ratio of {names.components[component]}"
    return Chart(x_label, y_label, curves, Curve("exact", x[[0, -1]], [1, 1]), ("linear", "log"))


def labelled(name: str, diagnosis: Diagnosis) -> str:
    return name + " (untrusted)" * (not diagnosis.trusted)


def sd_ratio_charts(ratios: Mapping[str, np.ndarray], time: np.ndarray, names: StateNames) -> list[Chart]:
    return [sd_ratio_chart(ratios, time, names, index) for index in range(len(names.components))]


def sd_ratios(results: Mapping[str, Result], reference: Result) -> dict[str, np.ndarray]:
    size = reference.mean.shape[1]
    with np.errstate(invalid="ignore"):  # a fit that diverged
        sds = {label: result.sd[:, :size] for label, result in results.items() if result is not reference}
        return {label: sd / reference.sd[:, : sd.shape[1]] for label, sd in sds.items()}


def correlation_chart(results: Mapping[str, Result], names: StateNames, component: int) -> Chart:
    found = {
        label: correlation_by_lag(result.state_draws[..., component, None])[:, 0]
        for label, result in results.items()
        if result.names.site in result.draws and component < result.mean.shape[1]
    }
    lags = max((np.argmax(np.r_[by_lag, 0] < _FADED) + 1 for by_lag in found.values()), default=0)
    curves = [Curve(label, np.arange(len(kept := rho[: max(lags, _LEAST_LAGS)])), kept) for label, rho in found.items()]
    ideal = Curve("none", [0, max((len(np.asarray(curve.x)) - 1 for curve in curves), default=0)], [0, 0])
    return Chart(f"lag ({names.step}s)", f"correlation of {names.components[component]}", curves, ideal)
