"""Any NumPyro model with a Markov state, as something that the methods can fit."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from mrblat.models.chain import StateNames
from mrblat.models.support.arguments import check_arguments, numbers
from mrblat.models.support.errors import InputError
from mrblat.models.support.float64 import Sendable


@dataclass(frozen=True, eq=False, repr=False)
class StateSpaceModel(Sendable):
    """Any NumPyro model with a Markov state, together with its data.

    It takes the place of a `Recording` in `fit`, `diagnose`, `compare` and `FlatDensity`, and of a scenario in `study`.
    Each step of the state may depend on the step before it and on any other latents, and on nothing earlier.
    """

    model: Callable[..., Any]
    """The NumPyro function, with its readings observed."""
    args: Sequence[Any] = ()
    """The function's positional arguments. For one argument, write `args=(y,)`."""
    kwargs: Mapping[str, Any] | None = None
    """The function's keyword arguments."""
    state: str = "state"
    """The name of the state's site, of shape (step,) or (step, component). It is one distribution, or inside `scan`."""
    time: ArrayLike | None = None
    """A rising number for each step, which labels results and figures. None counts the steps from 0."""
    components: Sequence[str] | None = None
    """A name for each component. None numbers them."""

    def __post_init__(self) -> None:
        if not callable(self.model):
            raise InputError(f"The model is {self.model!r:.60}. Give a NumPyro function.")
        if not isinstance(self.args, tuple | list):
            raise InputError("`args` must be a tuple of the model's arguments. For one argument, write args=(y,).")
        check_arguments(StateSpaceModel, vars(self))
        try:
            inspect.signature(self.model).bind(*self.args, **(self.kwargs or {}))
        except TypeError as error:
            raise InputError(f"The model cannot be called with these `args` and `kwargs`: {error}.") from None
        except ValueError:
            pass  # it has no signature to read
        if self.time is not None:
            time = numbers("time", self.time)
            if time.ndim != 1 or time.dtype.kind == "c" or not np.isfinite(time).all() or (time[1:] <= time[:-1]).any():
                raise InputError("`time` must be a list of finite numbers that rise, one for each step.")
            object.__setattr__(self, "time", time.astype(float))
        if self.components is not None:
            names = (self.components,) if isinstance(self.components, str) else tuple(self.components)
            StateNames.plain(self.state, len(names), names).checked()
            object.__setattr__(self, "components", names)

    def __repr__(self) -> str:
        return f"StateSpaceModel({getattr(self.model, '__name__', type(self.model).__name__)}, state={self.state!r})"

    def _bound(self) -> Callable[[], Any]:
        """The model with its arguments."""
        args, kwargs = _in_float64(tuple(self.args)), _in_float64(dict(self.kwargs or {}))
        return functools.partial(self.model, *args, **kwargs)


def _in_float64(value: Any) -> Any:
    """A `scan` that starts from a float32 array would refuse the float64 that its steps return."""
    if type(value) in (tuple, list):
        return type(value)(map(_in_float64, value))
    if type(value) is dict:  # JAX's own map would sort the keys
        return {key: _in_float64(entry) for key, entry in value.items()}
    if isinstance(value, jax.Array) and value.dtype == np.float32:
        return jax.numpy.asarray(np.asarray(value, float))
    return value
