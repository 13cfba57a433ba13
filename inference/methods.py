"""The methods by name, and `fit`, which runs any of them."""

import difflib
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from mrblat.inference.baselines.detect_track import DetectSettings, fit_detect_track
from mrblat.inference.baselines.jpda import JpdaSettings, fit_jpda
from mrblat.inference.baselines.kalman import KalmanSettings, fit_kalman
from mrblat.inference.core.blocked.fitting import BlockedSettings, fit_blocked
from mrblat.inference.core.checks.exactness import checked_as_reference
from mrblat.inference.core.density.joint import Model
from mrblat.inference.core.diagnosis.diagnosing import Diagnostician, with_diagnosis
from mrblat.inference.core.general.common import FlatSettings
from mrblat.inference.core.general.dadvi import DadviSettings, fit_dadvi
from mrblat.inference.core.general.flow import FlowSettings, fit_flow
from mrblat.inference.core.general.mclmc import MclmcSettings, fit_mclmc
from mrblat.inference.core.general.pathfinder import PathfinderSettings, fit_pathfinder
from mrblat.inference.core.problem import MarkovProblem, Unsuited
from mrblat.inference.core.running import Method, check_shape, run_estimator, warn_if_doubtful
from mrblat.inference.core.samplers.nuts import NutsSettings, fit_nuts
from mrblat.inference.core.samplers.smc import SmcSettings, fit_smc
from mrblat.inference.core.settings import DrawSettings, Settings
from mrblat.inference.core.structured import StructuredSettings, fit_structured
from mrblat.inference.core.svi.auto_guides import LowRankSettings, fit_svi_fullrank, fit_svi_lowrank, fit_svi_meanfield
from mrblat.inference.core.svi.laplace import fit_laplace
from mrblat.inference.core.svi.training import SviSettings, fit_guide
from mrblat.inference.fingerprint import with_fingerprint
from mrblat.inference.message_passing.batch import fit_mrblat
from mrblat.inference.message_passing.linear_response import fit_linear_response
from mrblat.inference.message_passing.settings import LITERAL, MessageSettings, MrblatSettings
from mrblat.inference.network.stations import NetworkSettings, fit_frame_network, fit_network
from mrblat.inference.paper_guide.svi_mrblat import fit_svi_mrblat
from mrblat.inference.radar.problem import Problem
from mrblat.inference.results.result import Result
from mrblat.inference.sources import Source, problem_of
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import InputError
from mrblat.models.terms.likelihood import Amplitude
from mrblat.models.terms.prior import Prior


def _mrblat_on_any_model(problem: MarkovProblem, settings: MrblatSettings) -> Result:
    if changed := settings.model_dump(exclude_defaults=True, exclude={"draws", "repair"}):
        raise Unsuited(f"the setting `{min(changed)}` belongs to Algorithm 1 as the paper has it")
    return fit_blocked(
        problem, BlockedSettings(draws=settings.draws, factorise_targets=True), needs_gaussian_steps=True
    )


_METHODS = {
    "mrblat": Method(fit_mrblat, MrblatSettings(), reads_model=False, on_any_model=_mrblat_on_any_model),
    "mrblat-literal": Method(fit_mrblat, LITERAL, reads_model=False),
    "kalman": Method(fit_kalman, KalmanSettings(), reads_model=False),
    "detect-track": Method(fit_detect_track, DetectSettings(), reads_model=False),
    "network": Method(fit_network, NetworkSettings(), reads_model=False, on_any_model=fit_frame_network),
    "nuts": Method(fit_nuts, NutsSettings(), is_near_exact=True),
    "structured": Method(fit_structured, StructuredSettings(), is_near_exact=True),
    "linear-response": Method(fit_linear_response, MessageSettings(), reads_model=False),
    "svi-mrblat": Method(fit_svi_mrblat, SviSettings()),
    "svi-meanfield": Method(fit_svi_meanfield, SviSettings()),
    "svi-lowrank": Method(fit_svi_lowrank, LowRankSettings()),
    "svi-fullrank": Method(fit_svi_fullrank, SviSettings()),
    "laplace": Method(fit_laplace, DrawSettings()),
    "smc": Method(fit_smc, SmcSettings(), is_near_exact=True),
    "pathfinder": Method(fit_pathfinder, PathfinderSettings(), libraries=("blackjax",)),
    "mclmc": Method(fit_mclmc, MclmcSettings(), is_near_exact=True, libraries=("blackjax",)),
    "dadvi": Method(fit_dadvi, DadviSettings()),
    "svi-flow": Method(fit_flow, FlowSettings(), libraries=("flowjax", "equinox")),
    "blocked": Method(fit_blocked, BlockedSettings()),
    "jpda": Method(fit_jpda, JpdaSettings(), libraries=("stonesoup",), has_own_state=True),
}
# The general methods on their own: in the model's variables, and not in those that `structured` has whitened.
_METHODS |= {
    f"{name}-raw": method._replace(settings=method.settings.changed({"variables": "raw"}, name))
    for name, method in _METHODS.items()
    if isinstance(method.settings, FlatSettings)
}
_LATER = frozenset(list(_METHODS)[list(_METHODS).index("smc") :])  # names that programs were free to register

_FEWEST_DRAWS = 50  # for the check of jitter
_BUILT_IN = frozenset(_METHODS)


def register_method(name: str, estimator: Callable[[Problem], Result], *, exact: bool = False) -> None:
    """Add your own estimator as a method of `fit`, `compare`, `study`, `calibrate` and `suite`, in this process.

    With `exact`, its result becomes a reference if the draws pass these checks. Otherwise it gets the warning
    `sampler-failed`.

    - They hold every latent of `problem.model`, with the axes (chain, draw, ...).
    - There are at least 4 chains, R-hat is under 1.01, and the bulk and tail ESS are over 400.
    - There is no divergence and the BFMI is over 0.3, if `sample_stats` has `diverging` and `energy`.
    - Stein's identities for the model's density hold to within the Monte Carlo error. They are tested at 8 steps, for
      up to 32 other latent values, and over all, with a false-alarm rate of about 10⁻⁴.

    The last check finds a wrong centre or width. No check finds a mode that every chain misses, or an error that is
    smaller than the draws' own.

    Args:
        name: up to 64 letters, digits, `-` and `_`. It becomes a file name.
        estimator: a function from a `Problem` to a `Result`, such as one from `Result.from_draws`. It works relative to
            `problem.origin`, and its result is moved back to the recording's frame.
        exact: whether it is an exact sampler, against which other methods may be scored.
    """
    check_arguments(register_method, locals())
    _register(
        name, Method(functools.partial(_run_registered, name, estimator, exact), Settings(), counts_gradients=False)
    )


def _run_registered(
    name: str, estimator: Callable[[Problem], Result], exact: bool, problem: Problem, _: Settings
) -> Result:
    result = estimator(problem)
    result = problem.inward(result) if isinstance(result, Result) else result
    # A result may carry the mark of a sampler that it was made from, and the mark alone must count for nothing.
    if not (exact or (isinstance(result, Result) and result.diagnostics.get("exact_sampler"))):
        return result
    check_shape(problem, name, result)
    return checked_as_reference(problem, name, result)


def register_guide(name: str, make_guide: Callable[[Problem], Callable[..., Any]]) -> None:
    """Add a method that trains your own NumPyro guide by SVI, in this process.

    The method has the settings of the `svi-` methods. Steps begin at 0.05 in each unconstrained parameter, so scale the
    parameters to move the posterior by about one sd per unit.

    Args:
        name: up to 64 letters, digits, `-` and `_`. It becomes a file name.
        make_guide: a function from a `Problem` to the guide. The guide takes `problem.model_args` and samples every
            latent of the model, with positions relative to `problem.origin`.
    """
    check_arguments(register_guide, locals())
    _register(
        name,
        Method(
            lambda problem, settings: fit_guide(problem, problem.guide_inward(make_guide(problem)), settings),
            SviSettings(),
        ),
    )


def _register(name: str, method: Method) -> None:
    if name in _BUILT_IN - _LATER:
        raise InputError(f"{name!r} is a built-in method. Choose another name.")
    _METHODS[checked_name(name)] = method


def checked_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][\w-]{0,63}", name):
        raise InputError(f"The method name {name!r} becomes a file name. Use letters, digits, - and _ only.")
    return name


def method_names() -> tuple[str, ...]:
    """Return the names of the methods, with any that you registered."""
    return tuple(_METHODS)


def fit(
    recording: Source,
    method: str = "mrblat",
    *,
    seed: int = 0,
    start: ArrayLike | Mapping[str, Any] | None = None,
    amplitude: Amplitude = "constant",
    prior: Prior | None = None,
    settings: Mapping[str, Any] | None = None,
    evidence: bool = False,
    progress: bool = False,
    model: Model | None = None,
    diagnose: bool = False,
) -> Result:
    """Approximate the posterior of a recording's track, or of a `StateSpaceModel`.

    Fits may run in several threads, and give the numbers that they give one at a time. For that, importing `fit` gives
    each thread its own stack of NumPyro's handlers, and BLAS has one thread during a fit.

    Args:
        recording: a `Recording`, in whose frame every position is given and returned, or a `StateSpaceModel`.
        method: one of `method_names()`.
        seed: the seed of every random number that the method uses.
        start: for a recording of one target, its position in m at the first recorded pulse, with a value for each axis.
            For a model, a value of its state, or a dict of values for any latents. None finds a start from the data.
        amplitude: how the echo's amplitude varies, `constant` or `fluctuating`. For a recording only.
        prior: the priors of the paper's model. None is `Prior()`. For a recording only.
        settings: changes to the method's defaults, by name.
        evidence: whether to add the pointwise log-likelihood, a posterior predictive check, and a guide's ELBO and
            Pareto k. It is always on for `nuts` and `smc`.
        progress: whether to show a progress bar.
        model: one from `build_model`, or any NumPyro function with the arguments of `radar_model` and a `state` site.
            None is the paper's. For a recording only.
        diagnose: whether to estimate how far the fit is from the posterior, as the result's `diagnosis`.

    Returns:
        The result. A doubtful one is returned too, with a `DoubtfulResultWarning`.

    Note: Your own model
        Mistakes that compiled code would pass in silence get an `InputError`. The values are checked where the fit
        starts and at its result. Only the first index out of range is seen, so one that is meant can hide a later
        mistake.

        | mistake | if you mean it |
        |---|---|
        | an index out of range | give `.at[i]` a `mode=` |
        | readings of shape (N, 1) against means of shape (N,) | broadcast both to one shape |
        | a reading that is NaN, or a masked array | use the distribution's `mask` |
        | a reading outside its support, or an invalid parameter | `validate_args=False` |
        | float32 readings that are too coarse for their sd | make them float64 NumPy arrays |

        The predictive check and LOO of a recording need a site `echo` whose first axis is the pulse.
    """
    check_arguments(fit, locals())
    chosen = resolve_settings(method, settings)
    problem = problem_of(
        recording, seed=seed, start=start, amplitude=amplitude, prior=prior, progress=progress, model=model
    )
    result = with_fingerprint(
        run_method(problem, method, chosen, evidence or method in ("nuts", "smc")), recording, problem
    )
    result = with_diagnosis(result, Diagnostician(problem)(result)) if diagnose else result
    warn_if_doubtful(result)
    return result


def resolve_settings(method: str, changes: Mapping[str, Any] | None = None) -> Settings:
    if method not in _METHODS:
        meant = difflib.get_close_matches(method, _METHODS, n=1)
        hint = f" Did you mean {meant[0]}?" if meant else ""
        raise InputError(f"There is no method {method!r}.{hint} The methods are {', '.join(_METHODS)}.")
    return _METHODS[method].settings.changed(changes or {}, method)


def resolve_methods(
    methods: Sequence[str], changes: Mapping[str, Mapping[str, Any]] | None = None
) -> dict[str, Settings]:
    """Each method's settings, so that a mistake in the last one shows before the first one runs."""
    names, changes = [methods] if isinstance(methods, str) else list(methods), changes or {}
    if not names:
        raise InputError(f"No method is given. Choose from {', '.join(_METHODS)}.")
    if unused := [name for name in changes if name not in names]:
        raise InputError(f"There are settings for {unused[0]!r}, which is not among the methods {names}.")
    return {name: resolve_settings(name, changes.get(name)) for name in names}


def portable(method: str, settings: Settings, moments_only: bool = False) -> Method:
    """The method as a value that can go to another process. `moments_only` spares draws that nothing needs."""
    if moments_only and method in _BUILT_IN - _LATER and isinstance(settings, DrawSettings):
        settings = settings.model_copy(update={"draws": _FEWEST_DRAWS if _METHODS[method].is_near_exact else 2})
    return _METHODS[method]._replace(settings=settings)


def run_method(problem: MarkovProblem, method: str, settings: Settings, evidence: bool = False) -> Result:
    return run_estimator(problem, method, portable(method, settings), evidence)
