"""From a user's NumPyro function to a `JointDensity`, whose compiled programs serve new readings too."""

import contextlib
import dataclasses
import hashlib
import math
import re
import uuid
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from mrblat.inference.core.density.inspection import STACK_THEM, inspect_model
from mrblat.inference.core.density.joint import JointDensity, Model
from mrblat.inference.core.density.model_data import taken_out
from mrblat.models.support.code_digest import code_digest
from mrblat.models.support.errors import InputError
from mrblat.models.support.files import naming
from mrblat.models.support.programs.xla_hints import compiler_options

MOST_GLOBALS = 2000
_MOST_TRIED = 8  # arrays, each of which costs a trace

Density = TypeVar("Density", bound=JointDensity)

_kept_in_the_model: dict[str, frozenset[int]] = {}
"""By a model's code and its arrays' shapes: the arrays that it cannot take as traced ones."""
_agreeing: set[str] = set()
"""The digests of the models that were seen to compute the same from traced arrays as from their own."""


class _Traced(NamedTuple):
    density: Any
    program: Any

    @classmethod
    def of(cls, density: JointDensity) -> "_Traced":
        spec, program = inspect_model(density)
        # The program shows all else that the model read, from a changed number to a changed file.
        code = code_digest(spec.template if density.data else spec.function)
        digest = hashlib.sha256(re.sub(r"0x[0-9a-f]+", "", f"{program} {code}").encode())
        for constant in program.consts:
            digest.update(np.asarray(constant).tobytes())
        return cls(dataclasses.replace(density, spec=dataclasses.replace(spec, digest=digest.hexdigest())), program)

    def agrees_with(self, other: "_Traced") -> bool:
        """In its latents, and in each site at one point. A model may ask whether it has been given NumPy's array."""
        spec, pair = self.density.spec, (self, other)
        if dataclasses.replace(other.density.spec, digest=spec.digest) != spec:
            return False
        both = jax.jit(
            lambda leaves: [jaxpr_as_fun(own.program)(*given) for own, given in zip(pair, leaves, strict=True)],
            compiler_options=compiler_options(),
        )
        ours, theirs = both([jax.tree.leaves(own.density) for own in pair])
        return all(np.allclose(*terms, rtol=1e-9, equal_nan=True) for terms in zip(ours, theirs, strict=True))


def function_name(model: Model) -> str:
    return getattr(model, "__name__", None) or getattr(getattr(model, "func", None), "__name__", type(model).__name__)


def inspected(density: Density) -> Density:
    """`density` with its `data` and all of its spec, of which it has the function and the names."""
    with naming(f"The model `{density.spec.name}`"):
        density = _with_data_as_arguments(density)
    if (spec := density.spec).size > MOST_GLOBALS:
        largest = max(spec.globals, key=lambda site: math.prod(site.free_shape))
        raise InputError(
            f"The model `{spec.name}` has {spec.size:,} latent values besides `{spec.names.site}`, most of them in "
            f"`{largest.name}`. The methods hold their covariance as a dense matrix, and take up to {MOST_GLOBALS:,}. "
            f"Use fewer {spec.names.step}s. {STACK_THEM}"
        )
    return density


def _with_data_as_arguments(density: JointDensity) -> Any:
    """An array that decides a shape or a Python `if` stays in the function, so a change of it costs a compilation."""
    try:
        template, arrays = taken_out(density.spec.function)
    except Exception:  # such as an object that refuses to be copied
        arrays = []
    if not arrays:
        return _Traced.of(density).density
    kind = code_digest((template, [(array.shape, str(array.dtype)) for array in arrays]))
    found = _attempt(density, _kept_in_the_model.get(kind, frozenset()))
    if found and found.density.spec.digest in _agreeing:
        return found.density
    plain = _Traced.of(density)  # a mistake in the model shows here

    def is_sound(changed: _Traced | None) -> bool:
        with contextlib.suppress(Exception):
            return changed is not None and changed.agrees_with(plain)
        return False

    if not is_sound(found):
        kept, found = frozenset(range(len(arrays))), None
        for place in sorted(kept, key=lambda place: -arrays[place].nbytes)[:_MOST_TRIED]:
            if is_sound(better := _attempt(density, kept - {place})):
                kept, found = kept - {place}, better
        _kept_in_the_model[kind] = kept
    _agreeing.add((found or plain).density.spec.digest)
    return (found or plain).density


def _attempt(density: JointDensity, kept: frozenset[int]) -> _Traced | None:
    """With all arrays as `data` but those that are `kept`. None if the model cannot take them so."""
    with contextlib.suppress(Exception):
        template, arrays = taken_out(density.spec.function, kept)
        if len(kept) == len(arrays):
            return _Traced.of(density)
        data = tuple(None if place in kept else array for place, array in enumerate(arrays))
        # Without a digest of its own, it would count as any other model of its name that JAX has traced.
        spec = dataclasses.replace(density.spec, template=template, digest=uuid.uuid4().hex)
        return _Traced.of(dataclasses.replace(density, spec=spec, data=data))
    return None
