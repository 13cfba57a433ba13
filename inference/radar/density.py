"""A model of a track with its echoes. The methods work relative to the first radar, and the model in its own frame."""

import dataclasses
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions.transforms import AffineTransform
from numpyro.primitives import Messenger

from mrblat.inference.core.density.binding import function_name, inspected
from mrblat.inference.core.density.joint import Global, JointDensity, Model, ModelSpec
from mrblat.models.model import radar_model
from mrblat.models.signals.echoes import Echoes
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import naming
from mrblat.models.terms.kinematics import TRACK
from mrblat.models.terms.likelihood import Amplitude
from mrblat.models.terms.prior import Prior
from mrblat.models.track_model import TrackModel

PAPER_MODEL = "radar_model"
_ARGUMENTS = "(echoes, prior, amplitude, observed=True)"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class RadarDensity(JointDensity):
    echoes: Echoes
    prior: Prior
    amplitude: Amplitude = field(metadata={"static": True})
    origin: Float[Array, " 2"]
    """Where the frame of `echoes` and `prior` has its zero, in the frame that the model sees."""
    prepared: Any = None
    """What a built-in model worked out from `echoes` before compilation, if it needs to."""

    @property
    def arguments(self) -> tuple[Echoes, Prior, Amplitude]:
        return self.echoes, self.prior, self.amplitude

    @property
    def shift(self) -> Float[Array, " component"]:
        return jnp.pad(self.origin, (0, self.state_shape[1] - 2))

    @property
    def is_papers(self) -> bool:
        return self.spec.function is radar_model

    @property
    def may_slip(self) -> bool:
        model = self.spec.function
        return bool(model.given) if isinstance(model, TrackModel) else not self.is_papers

    @property
    def checked_data(self) -> tuple[Any, ...]:
        return (self.echoes.profiles,)

    @property
    def shared_with_paper(self) -> tuple[str, ...]:
        """Those of `precision` and `strength` that have the paper's shape and support."""
        return tuple(site.name for site in _paper_spec(self.echoes).globals if site in self.spec.globals)

    def readings(self, trace: Mapping[str, Any]) -> list[str]:
        return [name for name in super().readings(trace) if name == "echo"]

    def run(self, *_: Any, **options: Any) -> Any:
        options |= {} if self.prepared is None else {"prepared": self.prepared}
        return super().run(self.echoes.moved(self.origin), self.prior.moved(self.origin), self.amplitude, **options)

    def model(self, echoes: Echoes, prior: Prior | None = None, amplitude: Any = None, **options: Any) -> None:
        """The model as a NumPyro function in the methods' frame."""
        is_stale = self.prepared is not None and echoes.profiles is not self.echoes.profiles
        other = dataclasses.replace(
            self,
            echoes=echoes,
            prior=self.prior if prior is None else prior,
            amplitude=amplitude or self.amplitude,
            prepared=self.prepared.without_data() if is_stale else self.prepared,
        )
        with _RelativeState(self.shift):
            other.run(**options)


class _RelativeState(Messenger):
    """The handlers outside see `state` less `shift`, and the model inside sees it whole."""

    def __init__(self, shift: Array) -> None:
        self.shift = shift
        super().__init__()

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "control_flow":
            raise InputError("`problem.model` cannot move a model that uses scan or cond. Use FlatDensity(problem).")
        if message["type"] == "sample" and message["name"] == "state":
            message["fn"] = dist.TransformedDistribution(message["fn"], AffineTransform(-self.shift, 1.0))

    def postprocess_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and message["name"] == "state":
            message["value"] = message["value"] + self.shift


def model_name(model: Model | None) -> str:
    if model is None or model is radar_model:
        return PAPER_MODEL
    # A wrapper may carry the name of the function that it wraps.
    return f"changed {name}" if (name := function_name(model)) == PAPER_MODEL else name


def check_model(model: Model | None) -> None:
    """What can be told before there are data."""
    if model is None:
        return
    if not callable(model):
        raise InputError(f"The model is {model!r:.60}. Give a NumPyro function with the arguments {_ARGUMENTS}.")
    try:
        inspect.signature(model).bind(None, None, None)
    except TypeError as error:
        raise InputError(f"The model `{model_name(model)}` must take the arguments {_ARGUMENTS}: {error}.") from None
    except ValueError:
        return  # it has no signature to read


def bind(model: Model | None, echoes: Echoes, prior: Prior, amplitude: Amplitude, origin: Any) -> RadarDensity:
    """`echoes` and `prior` are relative to `origin`."""
    data: dict[str, Any] = {"echoes": echoes, "prior": prior, "amplitude": amplitude}
    if model is None or model is radar_model:
        # It is the same in every frame, so it may as well see the precise one.
        return RadarDensity(spec=_paper_spec(echoes), origin=jax.device_put(np.zeros(2)), **data)
    check_model(model)
    spec = ModelSpec(model, model_name(model), TRACK, (len(echoes.time), 4))
    if isinstance(model, TrackModel):
        with naming(f"The model `{spec.name}`"):
            data["prepared"] = jax.device_put(model.prepare(echoes, amplitude))
    return inspected(RadarDensity(spec=spec, origin=jnp.asarray(origin, float), **data))


def _paper_spec(echoes: Echoes) -> ModelSpec:
    radars = (len(echoes.sensors.position),)
    sites = (Global("precision", (4,), (4,), True), Global("strength", radars, radars, True))
    return ModelSpec(radar_model, PAPER_MODEL, TRACK, (len(echoes.time), 4), "", sites, (1, 1, 2))
