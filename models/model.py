"""The Bayesian network of the paper's (5)."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from mrblat.models.signals.echoes import Echoes
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.float64 import require_float64
from mrblat.models.terms.dynamics import ConstantVelocity
from mrblat.models.terms.kinematics import MarkovKinematics
from mrblat.models.terms.likelihood import Amplitude, RadarEcho
from mrblat.models.terms.prior import Prior


def radar_model(
    echoes: Echoes, prior: Prior | None = None, amplitude: Amplitude = "constant", observed: bool = True
) -> Array:
    """The paper's model of one target in a plane, as a NumPyro function.

    p(Z, φ, Λ_a, κ) = p(Λ_a) p(κ) p(φ_0) ∏_n p(φ_n | φ_{n−1}, Λ_a) ∏_{n,k} p(Z_n^k | φ_n, κ_k), for pulses n and radars
    k.

    | site | shape | meaning |
    |---|---|---|
    | `precision` | (4) | diag Λ_a, the precision of the random accelerations, in (m/s²)⁻² |
    | `strength` | (radar) | κ in m². The echo's signal-to-noise ratio (SNR) is κ²/distance⁴ |
    | `state` | (pulse, 4) | φ: x and y in m, then vx and vy in m/s |
    | `echo` | as `echoes.profiles` | Z, the observed data, as range profiles |

    To run it yourself, call `numpyro.enable_x64()` first.

    Args:
        echoes: the data, from `reduce_recording`. Positions are in their frame.
        prior: the priors. None is the paper's.
        amplitude: how the echo's amplitude varies. `constant` has a fixed magnitude and a uniform phase, and
            `fluctuating` is complex normal. Either is independent between pulses and radars.
        observed: whether `echo` is observed. False draws it, for predictive checks.

    Returns:
        The value of `state`, so that another model can add terms in it.
    """
    check_arguments(radar_model, {"echoes": echoes, "prior": prior})
    require_float64()
    prior = Prior() if prior is None else prior
    precision = ConstantVelocity().latents(prior)
    strength = echo_strength(echoes.sensors, prior)
    state = numpyro.sample(
        "state", MarkovKinematics(precision, jnp.diff(echoes.time), prior.initial_mean, prior.initial_sd)
    )
    observe(RadarEcho(state[..., :2], strength, echoes, amplitude), echoes, observed)
    return state


def echo_strength(sensors: Any, prior: Prior) -> Array:
    """p(κ), for `sensors` that have each radar's `max_range`."""
    return numpyro.sample(
        "strength", dist.LogNormal(prior.log_strength_median(sensors), prior.strength_log_sd).to_event(1)
    )


def observe(echo: dist.Distribution, echoes: Echoes, observed: bool) -> None:
    """∏_{n,k} p(Z_n^k | φ_n, κ_k)."""
    pulses, radars = echoes.profiles.shape[:2]
    with numpyro.plate("pulse", pulses, dim=-2), numpyro.plate("radar", radars, dim=-1):
        numpyro.sample("echo", echo, obs=echoes.profiles if observed else None)
