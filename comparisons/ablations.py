"""The error budget's posteriors, between the exact one and `mrblat-literal`. Each rung adds one approximation to
the one before, and the last adds the preset's remaining options together.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np

from mrblat.inference.conditionals.process_precision import Family, precision_map, precision_mode
from mrblat.inference.conditionals.strength import strength_map
from mrblat.inference.conditionals.track import Sites, smooth_and_draw
from mrblat.inference.core.settings import DrawSettings
from mrblat.inference.message_passing.batch import Messages, fit_mrblat, pass_messages
from mrblat.inference.message_passing.mean_field import MeanField, best_pulse_factors, gamma_shape, mean_field_result
from mrblat.inference.message_passing.settings import LITERAL, MrblatSettings
from mrblat.inference.radar.paper_surrogate import PaperSurrogate
from mrblat.inference.radar.problem import Problem
from mrblat.inference.results.result import Result
from mrblat.models.terms.likelihood import echo_snr


@functools.lru_cache(maxsize=1)
def _mrblat_messages(problem: Problem) -> Messages:
    """The rungs share MRBLaT's messages, so that only the step named changes between them."""
    return pass_messages(problem, MrblatSettings())


def _best_precision(problem: Problem, sites: Sites, family: Family) -> np.ndarray:
    factors = _mrblat_messages(problem).factors
    return precision_mode(sites, problem.echoes.time, problem.prior, np.log(factors.shape / factors.rate), family)


def _exact_given(problem: Problem, sites: Sites, draws: int) -> Result:
    """The joint posterior of Λ_a and the track, if the sites were the likelihood."""
    factors, time, prior = _mrblat_messages(problem).factors, problem.echoes.time, problem.prior
    log_precision = precision_map(sites, time, prior, _best_precision(problem, sites, "track"))
    log_strength = strength_map(factors.log_strength, factors.mean[None, :, :2], np.ones(1), *problem.model_args)
    return jax.device_put(PaperSurrogate(time, prior, sites, log_precision, log_strength)).unchecked_result(
        problem, draws
    )


def _gaussian_messages(problem: Problem, settings: DrawSettings) -> Result:
    """Each message keeps its mean, but takes its precision from the amplitude κ/r² that the whole track implies."""
    (factors, messages, plug_in_snr), echoes = _mrblat_messages(problem), problem.echoes
    snr = echo_snr(factors.mean[:, :2], jax.numpy.exp(factors.log_strength), echoes.sensors, echoes.channel_share)
    scale = snr / np.where(plug_in_snr > 0, plug_in_snr, np.inf)
    sites = Sites(messages.precision * scale[..., None, None], messages.shift * scale[..., None]).combined(1)
    return _exact_given(problem, sites, settings.draws)


def _plug_in_amplitude(problem: Problem, settings: DrawSettings) -> Result:
    return _exact_given(problem, _mrblat_messages(problem).sites, settings.draws)


def _precision_split_off(problem: Problem, settings: DrawSettings) -> Result:
    """The optimum of q(Λ_a) q(φ_0, …, φ_N)."""
    sites, time, random = _mrblat_messages(problem).sites, problem.echoes.time, problem.random
    precision, shape = np.exp(_best_precision(problem, sites, "track")), gamma_shape(time, problem.prior)
    white = random.standard_normal((settings.draws, len(time), 4))
    mean, covariance, state = jax.device_get(smooth_and_draw(sites, time, precision, problem.prior, white))
    draws = {"state": state[None], "precision": random.gamma(shape, precision / shape, (1, settings.draws, 4))}
    return Result(mean=mean, covariance=covariance, draws=draws)


def _factorised(family: Family, problem: Problem, settings: DrawSettings) -> Result:
    """The best ∏ q(φ_n), under the q(Λ_a) that is best for `family`."""
    sites, time = _mrblat_messages(problem).sites, problem.echoes.time
    precision, shape = np.exp(_best_precision(problem, sites, family)), gamma_shape(time, problem.prior)
    mean, covariance = best_pulse_factors(sites, time, precision, problem.prior)
    return mean_field_result(
        problem, MeanField.with_strength(problem, mean, covariance, shape, shape / precision), settings.draws
    )


ABLATIONS: dict[str, Callable[[Problem, DrawSettings], Result]] = {
    "Gaussian messages": _gaussian_messages,
    "plug-in amplitude": _plug_in_amplitude,
    "q(Λ) split off": _precision_split_off,
    "factorised over time": functools.partial(_factorised, "track"),
    "q(Λ) refitted": functools.partial(_factorised, "pulse"),
    "finite sweeps (mrblat)": lambda problem, settings: mean_field_result(
        problem, _mrblat_messages(problem).factors, settings.draws
    ),
    "diagonal messages": lambda problem, _: fit_mrblat(
        problem, MrblatSettings(message_covariance="boresight", repair=False)
    ),
    "the rest (mrblat-literal)": lambda problem, _: fit_mrblat(problem, LITERAL),
}
