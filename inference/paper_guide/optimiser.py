"""MRBLaT in NumPyro's terms: its family as a guide that `SVI` trains, and its sweeps as an optimiser beside `SVI`."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro
from jax.tree_util import Partial
from jaxtyping import Array
from numpyro.infer.svi import SVIRunResult

from mrblat.inference.conditionals.track import condition
from mrblat.inference.core.gaussian import small_matrices as sm
from mrblat.inference.core.importance import log_weight
from mrblat.inference.core.svi.training import Coordinates
from mrblat.inference.message_passing import algorithm
from mrblat.inference.message_passing.algorithm import MeanFieldState
from mrblat.inference.message_passing.batch import pass_messages
from mrblat.inference.message_passing.mean_field import gamma_shape
from mrblat.inference.message_passing.settings import MessageSettings, TrackerSettings
from mrblat.inference.message_passing.window import Window
from mrblat.inference.paper_guide.svi_mrblat import MeanFieldFamily, check_is_recording
from mrblat.inference.radar.problem import Problem
from mrblat.inference.results.guide import moved_guide
from mrblat.inference.sources import as_problem
from mrblat.models.signals.recording import Recording
from mrblat.models.signals.reduction import warn_of
from mrblat.models.support import progress
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import Doubt, InputError
from mrblat.models.support.float64 import Sendable, in_float64, require_float64
from mrblat.models.support.programs.program import program


class MeanFieldGuide(Sendable):
    """The paper's family q(Λ_a) ∏ q(φ_n) as a NumPyro guide, whose parameters start where Algorithm 1 ends.

    Train it with NumPyro's `SVI`, after `numpyro.enable_x64()`, or with `MessagePassing`. The parameters are scaled, so
    that Adam's steps of about 0.05 suit all of them.

    With `model`, each further latent gets a normal factor, and `SVI` trains the guide on your density. The sweeps of
    `MessagePassing` ignore every term and latent that you added.

    Args:
        recording: a `Recording`, in whose frame the guide then works. With a `Problem`, it works relative to `origin`.
        settings: changes to the defaults of `mrblat`, other than `calibrated`, `lag` and `repair`.
        **options: `fit`'s `model`, `prior`, `amplitude`, `start` and `seed`. A `Problem` has its own, and takes none.
    """

    @in_float64
    def __init__(
        self, recording: Recording | Problem, *, settings: Mapping[str, Any] | None = None, **options: Any
    ) -> None:
        check_arguments(MeanFieldGuide.__init__, locals())
        self._settings = MessageSettings().changed(settings or {}, "MeanFieldGuide")
        if self._settings.calibrated or self._settings.lag is not None:
            raise InputError("The guide is the mean field over all pulses, so leave `calibrated` and `lag` out.")
        problem, self._shift = as_problem(recording, options)
        check_is_recording(problem, "MeanFieldGuide")
        self._family = MeanFieldFamily.around(problem, pass_messages(problem, self._settings))
        self._first = self._family.first_coordinates()

    def __call__(self, *_: Any, **__: Any) -> None:
        require_float64()
        coordinates = {name: numpyro.param(f"mean_field_{name}", value) for name, value in self._first.items()}
        moved_guide(Partial(MeanFieldFamily.guide, self._family, coordinates), self._shift)()

    @in_float64
    def moments(self, params: Mapping[str, Array]) -> tuple[np.ndarray, np.ndarray]:
        """Return the track's moments under the guide.

        Args:
            params: the guide's parameters, from `SVI` or from `MessagePassing`.

        Returns:
            mean: an array (pulse, component).
            covariance: an array (pulse, component, component).
        """
        if not isinstance(params, Mapping) or any(f"mean_field_{name}" not in params for name in self._first):
            raise InputError("Give this guide's parameters: the `params` of a run, or `get_params` of a state.")
        coordinates = {name: params[f"mean_field_{name}"] for name in self._first}
        mean, covariance = jax.device_get(program(MeanFieldFamily.moments)(self._family, coordinates))
        size = len(self._family.density.spec.names.reported.components)
        return (mean + self._shift)[:, :size], covariance[:, :size, :size]


class MessagePassingState(NamedTuple):
    factors: MeanFieldState
    rng_key: Array


class MessagePassing(Sendable):
    """MRBLaT's sweeps as an optimiser, with the methods of NumPyro's `SVI`.

    An update is one sweep of lines 5 to 11 of Algorithm 1, over the whole recording. The loss is minus the ELBO under
    the guide's model.

    Args:
        guide: the guide to optimise. The radars' messages are those that it was built with, and always assume the
            paper's model.
        num_particles: the number of draws that estimate the loss. Their random numbers stay the same in every update.
    """

    def __init__(self, guide: MeanFieldGuide, num_particles: int = 50) -> None:
        check_arguments(MessagePassing.__init__, locals())
        if num_particles < 1:
            raise InputError("MessagePassing takes at least one particle.")
        self.guide, self.num_particles = guide, num_particles
        if not (density := guide._family.density).is_papers:
            text = (
                f"The sweeps assume the paper's model, and ignore all that `{density.spec.name}` changes. Only the "
                "loss is its."
            )
            warn_of((Doubt("assumed-paper-model", text),))

    @in_float64
    def init(self, rng_key: Array) -> MessagePassingState:
        """Return the state before any sweep, with Λ_a at `initial_precision` and the best q(φ_n) for that.

        Args:
            rng_key: the JAX key of the draws that estimate the loss.
        """
        try:
            jax.random.key_data(rng_key)
        except TypeError:
            raise InputError(f"`rng_key` is {rng_key!r:.60}. Give a JAX key, such as jax.random.key(0).") from None
        return MessagePassingState(
            _before_sweeps(self.guide._family, self.guide._settings.part(TrackerSettings)), rng_key
        )

    @in_float64
    def update(self, state: MessagePassingState) -> tuple[MessagePassingState, float]:
        """Do one sweep, and update q(Λ_a).

        Args:
            state: from `init` or an earlier update.

        Returns:
            state: the new state.
            loss: minus the ELBO there.
        """
        one_sweep = self.guide._settings.part(TrackerSettings).model_copy(update={"sweeps": 1})
        state = state._replace(factors=_swept(state.factors, self.guide._family.density.prior, one_sweep))
        return state, self.evaluate(state)

    @in_float64
    def evaluate(self, state: MessagePassingState) -> float:
        """Return the loss, without a step.

        Args:
            state: from `init` or `update`.
        """
        return float(_loss(self.guide._family, state, self.num_particles))

    @in_float64
    def get_params(self, state: MessagePassingState) -> dict[str, Array]:
        """Return the guide's parameters, for `Predictive`, or for `SVI` as `init_params`.

        Args:
            state: from `init` or `update`.
        """
        return {f"mean_field_{name}": value for name, value in _coordinates(self.guide._family, state.factors).items()}

    @in_float64
    def run(
        self,
        rng_key: Array,
        num_steps: int,
        *,
        progress_bar: bool = True,
        init_state: MessagePassingState | None = None,
    ) -> SVIRunResult:
        """Do a number of updates.

        Args:
            rng_key: as in `init`. It is not used with an `init_state`.
            num_steps: the number of sweeps.
            progress_bar: whether to show a progress bar.
            init_state: a state to go on from. None begins at `init`.

        Returns:
            The last `params` and `state`, and in `losses` minus the ELBO after each sweep.
        """
        check_arguments(MessagePassing.run, locals())
        if num_steps < 0:
            raise InputError(f"`num_steps` is {num_steps}. Give 0 or more.")
        state, losses = self.init(rng_key) if init_state is None else init_state, np.empty(num_steps)
        with progress.progress_bar("message passing", num_steps, "sweep", progress_bar) as bar:
            for sweep in range(num_steps):
                state, losses[sweep] = self.update(state)
                bar.update()
        return SVIRunResult(self.get_params(state), state, losses)


@functools.partial(program, static_argnames="settings")
def _before_sweeps(family: MeanFieldFamily, settings: TrackerSettings) -> MeanFieldState:
    time, prior = family.density.echoes.time, family.density.prior
    empty: Any = algorithm.init(len(time), settings)
    window = Window.over(time, condition(family.sites, time, empty.precision, prior).mean(), family.sites, prior)
    covariance, shape = algorithm.factor_covariances(window, empty.precision, settings), gamma_shape(time, prior)
    return empty._replace(window=window._replace(covariance=covariance), shape=shape, rate=shape / empty.precision)


_swept = program(algorithm.pass_locally, static_argnames="settings")


@program
def _coordinates(family: MeanFieldFamily, state: MeanFieldState) -> Coordinates:
    return family.coordinates_of(state.window.mean.T, sm.batch_first(state.window.covariance), state.shape, state.rate)


@functools.partial(program, static_argnames="particles")
def _loss(family: MeanFieldFamily, state: MessagePassingState, particles: int) -> Array:
    guide = Partial(MeanFieldFamily.guide, family, _coordinates(family, state.factors))
    return -jax.lax.map(
        lambda key: log_weight(guide, key, family.density), jax.random.split(state.rng_key, particles)
    ).mean()
