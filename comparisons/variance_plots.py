"""Public plots of lost variance. Each is on one Matplotlib axes, in the caller's style."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr

from mrblat.comparisons.charts.of_fits import correlation_chart, labelled, sd_ratio_chart, sd_ratios
from mrblat.comparisons.charts.of_runs import OUTCOMES, coverage_chart, ranks_chart, sweep_chart
from mrblat.comparisons.reports.plots import given_or_new
from mrblat.comparisons.scoring.rank_test import DRAWS
from mrblat.comparisons.studies.calibration import FALSE_REJECTION_RATE, Calibration
from mrblat.comparisons.studies.monte_carlo import Study
from mrblat.comparisons.studies.study_summary import varied
from mrblat.inference.results.diagnosis import Diagnosis
from mrblat.inference.results.result import Result
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import InputError

Fit = Result | Diagnosis


def plot_sd_ratio(
    results: Fit | Mapping[str, Fit],
    reference: Result | None = None,
    component: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Plot each fit's sd over the posterior's, along the steps.

    The plot sets no title and no font, and takes its colours and line widths from your Matplotlib style. Its lines
    differ in their dashes too, so they read in grey.

    Args:
        results: a diagnosis or a result, or a dict of them by label.
        reference: the result to divide by. With None, each must be a diagnosis, or a fit with `diagnose=True`.
        component: the name of one component. None draws all.
        ax: where to draw. None makes a new pyplot figure.
    """
    check_arguments(plot_sd_ratio, locals())
    if reference is not None:
        fits = _named(results, Result, "a Result, or a dict of them, with a `reference`")
        if any(len(fit.mean) != len(reference.mean) for fit in fits.values()):
            raise InputError("A result has other steps than the reference. Give fits of the same data.")
        ratios, like = sd_ratios(fits, reference), reference
    else:
        fits = _named(results, Fit, "a Result or a Diagnosis, or a dict of them")
        found: Any = {label: fit if isinstance(fit, Diagnosis) else fit.diagnosis for label, fit in fits.items()}
        if None in found.values():
            raise InputError(
                "A result has no diagnosis. Give what `diagnose` returns, a fit with diagnose=True, or a `reference`."
            )
        ratios = {labelled(label, diagnosis): diagnosis.sd_ratio for label, diagnosis in found.items()}
        like = max(found.values(), key=lambda diagnosis: diagnosis.sd_ratio.shape[1])
        if any(len(ratio) != len(like.time) for ratio in ratios.values()):
            raise InputError("The diagnoses have different steps. Give those of the same data.")
    index = None if component is None else _index("component", component, like.names.components)
    time = like.time if len(like.time) else np.arange(float(len(like.mean)))
    return sd_ratio_chart(ratios, time, like.names, index).draw(given_or_new(ax))


def plot_correlation(
    results: Result | Mapping[str, Result], component: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot the correlation over time that each fit's draws keep, against the lag.

    The style is that of `plot_sd_ratio`.

    Args:
        results: one result, or a dict of them by label.
        component: the name of one component. None is the first.
        ax: where to draw. None makes a new pyplot figure.
    """
    check_arguments(plot_correlation, locals())
    fits = _named(results, Result, "a Result, or a dict of them by name, such as a comparison's `results`")
    names = max((fit.names for fit in fits.values()), key=lambda named: len(named.components))
    return correlation_chart(fits, names, _index("component", component, names.components)).draw(given_or_new(ax))


def plot_coverage(study: Study, case: int = 0, *, ax: Axes | None = None) -> Axes:
    """Plot each variant's actual against nominal coverage, with a 95% band from a bootstrap over the runs.

    The style is that of `plot_sd_ratio`.

    Args:
        study: a finished study.
        case: an index into `study.plan["cases"]`.
        ax: where to draw. None makes a new pyplot figure.
    """
    check_arguments(plot_coverage, locals())
    return coverage_chart(study._by_variant(study.runs(case)["needed_level"][:, :, 0])).draw(given_or_new(ax))


def plot_ranks(runs: Calibration | Study, quantity: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the empirical distribution function of the truth's rank, less the uniform one.

    An exact method leaves the band 1% of the time. The style is that of `plot_sd_ratio`.

    Args:
        runs: a calibration or a study. A study's ranks are those of the truth in each fit's normal, at the middle step
            of its first case. They should be uniform only if the truth comes from the model's prior, and so not on a
            fixed track.
        quantity: one of the calibration's, or a component of the study's state (`x` or `y` for a track). None is the
            first.
        ax: where to draw. None makes a new pyplot figure.
    """
    check_arguments(plot_ranks, locals())
    if isinstance(runs, Calibration):
        names = [key.removeprefix("p ") for key in runs.rows[0] if key.startswith("p ")]
        index = _index("quantity", quantity, names)
        ranks = {label: table[:, index] for label, table in runs.ranks.items()}
    else:
        names, found = runs.plan.get("components", ["x", "y"]), runs.runs()
        index, middle = _index("quantity", quantity, names), found["error"].shape[2] // 2
        with np.errstate(all="ignore"):
            share = ndtr(-found["error"][:, :, middle, index] / found["covariance"][:, :, middle, index, index] ** 0.5)
        ranks = runs._by_variant(np.minimum(np.nan_to_num(share) * (DRAWS + 1), DRAWS).astype(int))
    return ranks_chart(ranks, names[index], FALSE_REJECTION_RATE).draw(given_or_new(ax))


def plot_sweep(study: Study, setting: str | None = None, outcome: str = "coverage", *, ax: Axes | None = None) -> Axes:
    """Plot an outcome of a study against one of its swept values, such as the coverage against the block's size.

    The style is that of `plot_sd_ratio`.

    Args:
        study: a finished study that swept something.
        setting: the name of what it swept, such as `snr_offset` or `block`. None is the first.
        outcome: the column `coverage`, `expected_coverage`, `sd_ratio`, `diagnosed_sd_ratio`, `rmse`, `warm_seconds` or
            `gradients` of `Study.rows`.
        ax: where to draw. None makes a new pyplot figure.
    """
    check_arguments(plot_sweep, locals())
    if not (swept := varied(study.rows, study.plan)):
        raise InputError("This study sweeps nothing. Give it `vary`, as in vary={'block': [1, 4, 16]}.")
    setting = swept.pop(_index("setting", setting, swept))
    _index("outcome", outcome, [name for name in OUTCOMES if any(name in row for row in study.rows)])
    return sweep_chart(study.rows, setting, swept, outcome).draw(given_or_new(ax))


def _named(results: Any, kind: Any, wanted: str) -> dict[str, Any]:
    named = {results.method or "fit": results} if isinstance(results, kind) else results
    if not isinstance(named, Mapping) or not named or not all(isinstance(value, kind) for value in named.values()):
        raise InputError(f"Give {wanted}.")
    return {str(label): value for label, value in named.items()}


def _index(argument: str, name: str | None, names: Sequence[str]) -> int:
    if name is not None and name not in names:
        raise InputError(f"`{argument}` is {name!r}. Give one of {', '.join(names)}.")
    return 0 if name is None else list(names).index(name)
