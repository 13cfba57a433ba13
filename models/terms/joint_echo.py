"""p(Z | φ) for several targets whose echoes overlap, with their fluctuating amplitudes integrated out.

With c the targets' matched-filter outputs at a radar, G the Gram matrix of their echoes and Σ their mean powers,

    log ratio = cᴴ(Σ⁻¹ + G)⁻¹c − log det(I + ΣG).

Nothing is detected, and nothing is associated. The functions of arrays work in NumPy and in JAX.
"""

import functools
import itertools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float
from numpyro.distributions import constraints

from mrblat.models.signals.frames.rig import View
from mrblat.models.signals.joint_filter import Signals

CHANGE = 1e-3  # the prior probability that a target enters at a pulse, or leaves


def whitened(outputs: Any, gram: Any, sd: Any) -> tuple[Any, Any]:
    """Σ^½ c and I + Σ^½ G Σ^½, which stay finite for a target that has no echo."""
    return sd * outputs, np.eye(sd.shape[-1]) + sd[..., None] * gram * sd[..., None, :]


def joint_log_ratio(outputs: Any, gram: Any, sd: Any) -> Any:
    """Against noise alone. The targets lie along the last axes, and are eliminated one by one."""
    (pull, matrix), total, xp = whitened(outputs, gram, sd), 0.0, sd.__array_namespace__()
    for _ in range(sd.shape[-1]):
        pivot, first = matrix[..., 0, 0].real, pull[..., 0]
        total = total + (first.real**2 + first.imag**2) / pivot - xp.log(pivot)
        column = matrix[..., 1:, 0] / pivot[..., None]
        pull = pull[..., 1:] - column * first[..., None]
        matrix = matrix[..., 1:, 1:] - column[..., None] * matrix[..., :1, 1:]
    return total


def subsets(targets: int) -> Bool[np.ndarray, "subset target"]:
    return np.array(list(itertools.product((False, True), repeat=targets)))


def summed_over_existence(log_ratio: Float[Array, "pulse subset"]) -> Float[Array, " pulse"]:
    """Each pulse's log ratio given those before, by the forward algorithm. At the first, all `subsets` are alike."""
    one = np.array([[1 - CHANGE, CHANGE], [CHANGE, 1 - CHANGE]])
    transition = functools.reduce(np.kron, [one] * (log_ratio.shape[1].bit_length() - 1))
    top = jax.lax.stop_gradient(log_ratio.max(1))

    def step(before: Array, ratio: Array) -> tuple[Array, Array]:
        joint = before * ratio
        return (joint / joint.sum()) @ transition, joint.sum()

    first = jnp.full(len(transition), 1 / len(transition))
    return top + jnp.log(jax.lax.scan(step, first, jnp.exp(log_ratio - top[:, None]))[1])


class JointEcho(dist.Distribution):
    """The range profiles of each pulse. With no `present` (pulse, target), who is there is summed out."""

    arg_constraints: ClassVar = {"strength": constraints.positive}
    support = constraints.independent(constraints.real, 4)
    pytree_data_fields = ("view", "strength", "signals", "present")
    pytree_aux_fields = ("has_bearing",)

    def __init__(self, view: View, strength: Array, signals: Signals, present: Any, has_bearing: bool) -> None:
        self.view, self.strength, self.signals = view, strength, signals
        self.present, self.has_bearing = present, has_bearing
        super().__init__(signals.echoes.profiles.shape[:1], signals.echoes.profiles.shape[1:])

    def log_prob(self, value: Array) -> Array:
        signals = self.signals._replace(echoes=self.signals.echoes._replace(profiles=value))
        outputs, targets = signals.outputs(self.view, self.has_bearing), len(self.strength)
        sd = signals.echo_sd(self.view, self.strength, self.has_bearing)
        gram = signals.own_gram(self.view, self.has_bearing)
        if self.present is not None:
            return joint_log_ratio(outputs, gram, sd * self.present[:, None, None]).sum((1, 2))
        each = joint_log_ratio(outputs, gram, sd * subsets(targets)[:, None, None, None])
        return summed_over_existence(each.sum((2, 3)).T)
