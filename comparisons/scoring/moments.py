"""A result's moments, with jackknife replicates that carry the Monte Carlo error of its draws."""

from typing import NamedTuple

import numpy as np

from mrblat.inference.results.result import Result

BATCHES = 20


class Moments(NamedTuple):
    """Entry 0 of the first axis uses all draws. Each later one leaves out a batch of consecutive draws."""

    mean: np.ndarray
    """(replicate, step, component)."""
    covariance: np.ndarray
    """(replicate, step, component, component)."""
    lag_correlation: np.ndarray
    """(replicate, step, component): of each component with itself one step earlier. NaN at the first step."""

    @classmethod
    def of(cls, result: Result) -> "Moments":
        state = result.state_draws
        centred = state.reshape(-1, *state.shape[2:]) - result.mean
        sums = [_sums(batch) for batch in np.array_split(centred, BATCHES)]
        count, first, second, lagged = (
            np.concatenate([part.sum(0, keepdims=True), part.sum(0) - part])
            for part in map(np.array, zip(*sums, strict=True))
        )
        count = count[:, None, None]
        offset = first / count
        with np.errstate(all="ignore"):
            covariance = (second - first[..., None] * offset[..., None, :]) / (count[..., None] - 1)
            variance = np.einsum("rnii->rni", covariance)
            lag = (lagged - first[:, 1:] * offset[:, :-1]) / (count - 1) / np.sqrt(variance[:, 1:] * variance[:, :-1])
        lag = np.pad(lag, ((0, 0), (1, 0), (0, 0)), constant_values=np.nan)
        if result.exact_moments:
            return cls(
                np.broadcast_to(result.mean, offset.shape), np.broadcast_to(result.covariance, covariance.shape), lag
            )
        return cls(result.mean + offset, covariance, lag)

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.einsum("rnii->rni", self.covariance))


def _sums(batch: np.ndarray) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    columns = batch.transpose(1, 2, 0)
    return (
        len(batch),
        batch.sum(0),
        columns @ columns.transpose(0, 2, 1),
        np.sum(batch[:, 1:] * batch[:, :-1], axis=0),
    )


def jackknife_error(replicates: np.ndarray) -> np.ndarray:
    """The Monte Carlo standard error of `replicates[0]`."""
    return np.sqrt((BATCHES - 1) * np.var(replicates[1:] - replicates[0], axis=0))
