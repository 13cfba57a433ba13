"""The paper's model with what a real installation adds, from a few keys."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pydantic
from jaxtyping import Array

from mrblat.models.extended_target import Layout, extended, lay_out
from mrblat.models.formats.toml_files import Number, Section, Size, checked, read_toml
from mrblat.models.likelihood import Amplitude, RadarEcho
from mrblat.models.model import observe, radar_model, track_and_strength
from mrblat.models.prior import Prior
from mrblat.models.signals.echoes import Echoes
from mrblat.models.signals.installation import Installation
from mrblat.models.support.arguments import check_arguments
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import PathLike, existing_file, naming


class ModelKeys(Section):
    """Zero leaves a term out."""

    boresight_sd_deg: Annotated[Size, pydantic.Field(le=45)] = 0.0
    range_bias_sd_m: Size = 0.0
    clock_sd_s: Size = 0.0
    channel_phase_sd_deg: Annotated[Size, pydantic.Field(le=60)] = 0.0
    height_m: Number = 0.0
    height_sd_m: Size = 0.0
    extent_m: Size = 0.0


@dataclass(frozen=True)
class RealRadarModel:
    """A NumPyro function with the arguments of `radar_model`."""

    keys: ModelKeys

    @property
    def __name__(self) -> str:
        return f"build_model({', '.join(f'{name}={value:g}' for name, value in self.keys if value)})"

    def prepare(self, echoes: Echoes, amplitude: Amplitude) -> Layout | None:
        """What cannot be worked out in compiled code, since it sets the shapes of arrays."""
        return lay_out(echoes, self.keys.extent_m, amplitude) if self.keys.extent_m else None

    def __call__(
        self,
        echoes: Echoes,
        prior: Prior | None = None,
        amplitude: Amplitude = "constant",
        observed: bool = True,
        prepared: Layout | None = None,
    ) -> Array:
        layout = self.prepare(echoes, amplitude) if prepared is None else prepared
        state, strength = track_and_strength(echoes, prior)
        errors = self._installation(*echoes.channel_share.shape[1:])
        echo = RadarEcho(state[..., :2], strength, echoes, amplitude, velocity=state[..., 2:], installation=errors)
        observe(echo if layout is None else extended(echo, echoes, layout), echoes, observed)
        return state

    def _installation(self, radars: int, channels: int) -> Installation:
        keys = self.keys

        def error(site: str, sd: float, *shape: int) -> Array | None:
            return numpyro.sample(site, dist.Normal(jnp.zeros(shape), sd).to_event()) if sd else None

        height: Any = keys.height_m or None
        if keys.height_sd_m:
            # The data hold its square alone, so the sign is folded away, and with it a second mode.
            folded = dist.FoldedDistribution(dist.Normal(keys.height_m, keys.height_sd_m))
            height = numpyro.sample("height", folded, infer={"moves_track_as": jnp.square})
        return Installation(
            error("boresight_error", keys.boresight_sd_deg, radars),
            error("range_bias", keys.range_bias_sd_m, radars),
            error("clock_offset", keys.clock_sd_s, radars),
            error("channel_phase", keys.channel_phase_sd_deg, radars, channels),
            height,
        )


def build_model(**keys: float | None) -> Callable[..., Any]:
    """The model for `model=` that has these errors, or `radar_model` for none. docs/real-radars.md lists the keys."""
    given = {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in keys.items()
        if value is not None
    }
    return _model(checked(given, ModelKeys))


def load_model(path: PathLike) -> Callable[..., Any]:
    """`build_model` of the keys at the top of a TOML file."""
    check_arguments(load_model, locals())
    path = existing_file(path, "a TOML file with the model's keys")
    with naming(path):
        if not (keys := read_toml(path)):
            raise InputError(
                "It holds no keys. Write one in TOML, such as `boresight_sd_deg = 2`. For the paper's model, give no "
                "model file."
            )
        return _model(checked(keys, ModelKeys))


def _model(keys: ModelKeys) -> Callable[..., Any]:
    return RealRadarModel(keys) if any(value for _, value in keys) else radar_model
