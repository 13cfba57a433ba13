"""Draws that fall into separate paths. Their mean lies between those, where the posterior has no mass."""

import numpy as np

from mrblat.inference.results.result import Result
from mrblat.models.support.errors import Doubt

_LEAST_DRAWS, _LEAST_SHARE = 100, 0.02
_LEAST_GAP = 3.0  # between the groups' means, over the sum of their sds; the halves of a normal have 1.3


def heaviest_mode(result: Result, scored: int) -> tuple[Result, tuple[str, ...]]:
    """`result`, or else the draws of its heaviest mode, with a warning that its moments describe a mixture.

    The modes are looked for in the first `scored` components.
    """
    state = np.asarray(result.draws.get("state", ()))
    if result.exact_moments or state.shape[2:] != result.mean.shape or not np.isfinite(state).all():
        return result, ()
    position, kept = state[..., :scored], np.ones(state.shape[:2], bool)
    while kept.sum() >= _LEAST_DRAWS and (heavier := _heavier_group(position[kept])) is not None:
        kept[kept.copy()] = heavier
    if kept.all():
        return result, ()
    text = (
        f"The draws fall into separate tracks, and the most probable one holds {kept.mean():.0%} of them. The means "
        "and sds average over all these tracks, so look at the draws themselves."
    )
    draws = {name: values[kept][None] for name, values in result.draws.items() if values.shape[:2] == kept.shape}
    return Result.from_draws(draws), (Doubt("several-modes", text),)


def _heavier_group(position: np.ndarray) -> np.ndarray | None:
    """The best split in two along the widest axis of the widest step, if a gap parts them."""
    widest = position[:, np.argmax(position.var(0).sum(-1))]
    along = (widest - widest.mean(0)) @ np.linalg.eigh(np.atleast_2d(np.cov(widest.T)))[1][:, -1]
    ordered, below = np.sort(along), np.arange(1, len(along))
    is_low = along <= ordered[np.argmax(np.cumsum(ordered)[:-1] ** 2 / (below * below[::-1]))]
    if not _LEAST_SHARE <= is_low.mean() <= 1 - _LEAST_SHARE:
        return None
    low, high = along[is_low], along[~is_low]
    if high.mean() - low.mean() <= _LEAST_GAP * (low.std() + high.std()):
        return None
    return is_low if len(low) > len(high) else ~is_low
