"""Algorithm 1 of the paper, in its order and with its line and equation numbers, as a pure `init` and `step`.

    line 2        each radar's Gaussian message, by (17) and (18)     `send`
    line 3        broadcast the messages and save them                `receive`
    lines 4-13    N_ite times:                                        `pass_locally`
      lines 5-7     each q(φ_n) in turn, by (19) to (23)              `state_precision`, `sweep`
      lines 8-13    q(Λ_a), by (26)                                   `expected_squares`, `gamma_factor`
    line 14       the means and covariances                           `State.window`

The paper's φ̄ is `mean`, its double-barred φ is `covariance`, and its Λ̄_a is `process_precision`. Each `Vector`
and `Matrix` holds all pulses at once. A batch fit calls `step` for each pulse. A live node calls `send` and
`receive`, with the network between them. What we add to the paper is a call into `safeguards`, or is
switched on by one of the `Safeguards` settings. From line 3 on, the track may have any number of dimensions, and the
messages may hold velocity. `frame_message` is line 2 for such radars.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mrblat.inference.conditionals.state_algebra import (
    Covariance,
    Dense,
    Matrix,
    Vector,
    following,
    gauss_seidel,
    previous,
    step_precision,
)
from mrblat.inference.conditionals.track import Sites
from mrblat.inference.core.gaussian.one_kernel import repeat
from mrblat.inference.message_passing import safeguards
from mrblat.inference.message_passing.data_message import Pulse, minimise_kl
from mrblat.inference.message_passing.lagged_smoother import LaggedSmoother, absorb_smoothly
from mrblat.inference.message_passing.settings import Readings, TrackerSettings
from mrblat.inference.message_passing.window import Window, empty_window
from mrblat.models.signals.echoes import Sensors
from mrblat.models.terms.kinematics import advance
from mrblat.models.terms.prior import Prior


class Retired(NamedTuple):
    """What the steps that have left a fixed-lag window add to ΣV: `squares` + `share`/Λ_a. Zero without a lag.

    The covariances' part of V scales as 1/Λ_a. Frozen at its old value, it would hold the process noise down.
    """

    steps: Array
    squares: Float[Array, " component"]
    share: Float[Array, " component"]


class MeanFieldState(NamedTuple):
    """The surrogate (6), q(Λ_a) ∏ q(φ_n), with the saved messages. The fields' names are part of a node's file."""

    window: Window
    shape: Float[Array, " component"]
    """With `rate`, the gamma factor q(Λ_a)."""
    rate: Float[Array, " component"]
    retired: Retired

    @property
    def precision(self) -> Float[Array, " component"]:
        """Λ̄_a."""
        return self.shape / self.rate


State = MeanFieldState | LaggedSmoother


class PulseInputs(NamedTuple):
    """What a step is told of its pulse, besides the samples."""

    interval: Array
    """Δt since the pulse before."""
    start: Float[Array, "radar 2"]
    """Where each radar begins its search: at the first pulse, and where the prediction has failed. Otherwise NaN."""
    amplitude_start: Float[Array, "radar 2"]
    """With a `start`, where (17) is read. NaN stands for the message's own mean."""
    first_position: Float[Array, " 2"]
    """φ̄_0's position before its messages."""
    is_used: Array
    """False silences the pulse's messages, for the reading in which Z_0 does not count."""
    solve_means: Array | None
    """Whether that safeguard acts at this pulse. None is never."""


def init(slots: int, settings: TrackerSettings, dimensions: int = 2, seen: int = 2) -> State:
    """No pulses yet, room for `slots` of them, and Λ_a = Λ_a^(init). A message is about `seen` components."""
    window, ones = empty_window(slots, dimensions, seen), jnp.ones(2 * dimensions)
    if settings.calibrated:
        return LaggedSmoother.beginning_with(window)
    return MeanFieldState(window, ones, ones / settings.initial_precision, Retired(jnp.zeros(()), 0 * ones, 0 * ones))


def step(
    state: State, pulse: Pulse, sensors: Sensors, inputs: PulseInputs, prior: Prior, settings: TrackerSettings
) -> tuple[State, Sites, Float[Array, " radar"]]:
    """The procedure MRBLaT for one new pulse Z_N. Also returns the radars' messages, and their |α̂|²."""
    at_one_radar = functools.partial(send, state, inputs.interval, settings=settings)
    sent = jax.vmap(at_one_radar)(pulse, sensors, inputs.start, inputs.amplitude_start)
    messages, snr = jax.tree.map(lambda part: part * inputs.is_used, sent)
    return (
        receive(state, messages, snr, inputs.interval, inputs.first_position, inputs.solve_means, prior, settings),
        messages,
        snr,
    )


def send(
    state: State,
    interval: Array,
    pulse: Pulse,
    sensor: Sensors,
    start: Float[Array, " 2"],
    amplitude_start: Float[Array, " 2"],
    settings: TrackerSettings,
) -> tuple[Sites, Array]:
    """Line 2, at one radar: the Gaussian that minimises the KL objective (18), and |α̂|² of (17)."""
    guess = predicted_position(state, interval, start)
    amplitude_at = state.window.mean[:2, -1] if settings.amplitude_at == "previous" else guess
    amplitude_at = jnp.where(jnp.isnan(start).any(), amplitude_at, amplitude_start)
    return minimise_kl(pulse, sensor, guess, amplitude_at, settings)


def predicted_position(state: State, interval: Array, start: Float[Array, " 2"]) -> Float[Array, " 2"]:
    """That of T φ̄_{N−1}, or `start` if it is not NaN."""
    return jnp.where(jnp.isnan(start).any(), advance(state.window.mean[:, -1], interval)[:2], start)


def receive(
    state: State,
    messages: Sites,
    snr: Float[Array, " radar"],
    interval: Array,
    first_position: Float[Array, " axis"],
    solve_means: Array | None,
    prior: Prior,
    settings: TrackerSettings,
) -> State:
    """Line 3: save the product (22) of the radars' `messages` with a new state at T φ̄_{N−1}. Then lines 4 to 13."""
    window, sites = state.window, safeguards.discounted(messages, snr, settings).combined(0)
    predicted = advance(window.mean[:, -1], interval)
    predicted = jnp.where(window.filled[-1], predicted, safeguards.first_state(first_position, sites))
    if isinstance(state, LaggedSmoother):
        return absorb_smoothly(state, sites, predicted, interval, prior)
    retired, carried = _retire_oldest(state, settings)
    window = window.appended(sites, predicted, interval, prior, carried)
    window = safeguards.with_solved_means(window, state.precision, solve_means)
    return pass_locally(state._replace(window=window, retired=retired), prior, settings)


def pass_locally(state: MeanFieldState, prior: Prior, settings: TrackerSettings) -> MeanFieldState:
    """Lines 4 to 13: N_ite sweeps over the states, each followed by the update of q(Λ_a)."""
    window, retired = state.window, state.retired
    steps = window.filled.sum() - 1 + retired.steps  # the paper's N

    def iteration(carry: tuple[Any, ...], backward: bool) -> tuple[Any, ...]:
        mean, _, shape, rate = carry
        process_precision = shape / rate
        covariance = state_precision(window, process_precision, settings).inverse()  # line 6
        mean = sweep(window, mean, covariance, process_precision, settings, backward)  # line 7
        of_means, of_covariances = expected_squares(window, mean, covariance.blocks(), settings)
        total = (of_means + of_covariances).total() + (retired.squares + retired.share / process_precision)
        new_shape, new_rate = gamma_factor(steps, total, prior, settings)  # lines 9 to 11
        is_learnt = steps > 1  # line 8; until then, line 13 keeps Λ_a^(init)
        return mean, process_precision, jnp.where(is_learnt, new_shape, shape), jnp.where(is_learnt, new_rate, rate)

    def numbered(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        if settings.sweep_order == "forward":
            return iteration(carry, False)
        return jax.lax.cond(index % 2, lambda c: iteration(c, True), lambda c: iteration(c, False), carry)

    first = (Vector.of(window.mean), state.precision, state.shape, state.rate)
    mean, last_swept_at, shape, rate = repeat(settings.sweeps, numbered, first)  # line 4
    window = window._replace(mean=mean.stacked(), covariance=factor_covariances(window, last_swept_at, settings))
    return MeanFieldState(window, shape, rate, retired)


class _MessageMatrices(NamedTuple):
    """T and W = G⁻ᵀΛ̄_aG⁻¹ of the step into each pulse, and then of the step out of it."""

    T: Matrix
    W: Matrix
    T_next: Matrix
    W_next: Matrix


def _message_matrices(window: Window, process_precision: Array, settings: Readings) -> _MessageMatrices:
    weight = step_precision(process_precision, window.interval, window.linked)
    into, out_of = weight, following(weight)
    if settings.forward_precision == "printed":
        printed = Vector.of(process_precision[:, None] * window.linked)
        into = Matrix(pp=printed.position, vv=printed.velocity)
    T, T_next = Matrix.transition(window.interval), Matrix.transition(following(window.interval))
    return _MessageMatrices(T, into, T_next, out_of)


def state_precision(window: Window, process_precision: Array, settings: Readings) -> Matrix | Dense:
    """Line 6, the first half of (23): the sum of the precisions of the messages to φ_n."""
    _, W, T_next, W_next = _message_matrices(window, process_precision, settings)
    from_data = window.data_precision  # (18)
    from_earlier = W  # (19), (20)
    from_later = T_next.T @ W_next @ T_next  # (21)
    return from_data + from_earlier + from_later + safeguards.ridge(window)


def sweep(
    window: Window,
    mean: Vector,
    covariance: Covariance | Dense,
    process_precision: Array,
    settings: Readings,
    backward: bool,
) -> Vector:
    """Lines 5 and 7, the second half of (23): each mean in turn becomes covariance · Σ Λ_i μ_i over its messages.

    That is φ̄_n + covariance · Σ Λ_i (μ_i − φ̄_n), and this form keeps its digits although W grows as Δt⁻⁴.
    """
    T, W, T_next, W_next = _message_matrices(window, process_precision, settings)
    from_data = Vector.of(window.shift) - window.data_precision @ mean  # (18)
    from_earlier = W @ (T @ previous(mean) - mean)  # (19), (20)
    from_later = T_next.T @ W_next @ (following(mean) - T_next @ mean)  # (21)
    # By its turn, a state's neighbour has moved, and so has the message from it.
    coupling = T_next.T @ W_next if backward else W @ T
    return mean + gauss_seidel(
        covariance, from_data + from_earlier + from_later, coupling, backward, window.empty_slots
    )


def expected_squares(window: Window, mean: Vector, covariance: Matrix, settings: Readings) -> tuple[Vector, Vector]:
    """V of (26), E[a²] of the step into each pulse, as its term from the means and its term from the spread."""
    T = Matrix.transition(window.interval)
    G_inverse_squared = step_precision(jnp.ones(len(window.mean)), window.interval, window.linked)
    of_means = G_inverse_squared @ (mean - T @ previous(mean)) ** 2
    if settings.residual == "norm":
        of_means = Vector.of(jnp.broadcast_to(of_means.stacked().sum(0), window.mean.shape))
    return of_means, G_inverse_squared @ (covariance + T @ previous(covariance) @ T.T).diagonal()


def gamma_factor(
    steps: Array, total: Float[Array, " component"], prior: Prior, settings: Readings
) -> tuple[Array, Array]:
    """Lines 9 and 10: α and β of q(Λ_a), from N and ΣV. Line 11's Λ̄_a is α/β."""
    if settings.gamma_update == "algorithm":
        return steps + 1, total  # as those lines print them
    return (steps + prior.zeta) / 2, (prior.chi + total) / 2  # the default: as the text below (26) derives them


def factor_covariances(window: Window, process_precision: Array, settings: Readings) -> Float[Array, "row column slot"]:
    """Line 6's covariances as plain matrices. They do not depend on the means."""
    return state_precision(window, process_precision, settings).inverse().dense() * window.filled


def _retire_oldest(state: MeanFieldState, settings: Readings) -> tuple[Retired, tuple[Array, Array]]:
    """For a fixed lag: the totals with the oldest step in them, and the oldest pulse's last message (19)."""
    pair, precision = state.window.slots(slice(2)), state.precision
    terms = expected_squares(pair, Vector.of(pair.mean), Matrix.blocks_of(pair.covariance), settings)
    squares, spread = (term.stacked()[:, 1] for term in terms)
    retired = jax.tree.map(jnp.add, state.retired, Retired(pair.filled[0] * 1.0, squares, precision * spread))
    weight = _message_matrices(pair, precision, settings).W.diagonal().stacked()[:, 1]
    return retired, (jnp.diag(weight), weight * advance(pair.mean[:, 0], pair.interval[1]))
