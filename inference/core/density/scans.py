"""NumPyro's `scan` over all steps at once.

Once the states are given, a Markov step carries nothing from earlier steps but the state itself. The loop is then not
needed, and without it a gradient is many times faster. Any other loop runs as NumPyro has it.
"""

import functools
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from numpyro.primitives import Messenger


class StepsAtOnce(Messenger):
    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "control_flow" and isinstance(message["fn"], types.FunctionType):
            message["fn"] = _with_our_scan(message["fn"])


class _Lax:
    def __getattr__(self, name: str) -> Any:
        return _scan if name == "scan" else getattr(jax.lax, name)


@functools.cache
def _with_our_scan(wrapper: types.FunctionType) -> Callable[..., Any]:
    """A copy of NumPyro's function that finds `_scan` as `lax.scan`. If it stops using that name, it is unchanged."""
    names = wrapper.__globals__ | {"lax": _Lax()}
    copy = types.FunctionType(wrapper.__code__, names, wrapper.__name__, wrapper.__defaults__, wrapper.__closure__)
    copy.__kwdefaults__ = wrapper.__kwdefaults__
    return copy


def _scan(body: Callable[..., Any], first: Any, inputs: Any = None, **options: Any) -> Any:
    """NumPyro carries (index, key, the user's carry). With a key, it is drawing the states."""
    is_known = isinstance(first, tuple) and len(first) == 3 and set(options) == {"length", "reverse"}
    if not is_known or first[1] is not None or options["reverse"] or not options["length"]:
        return jax.lax.scan(body, first, inputs, **options)
    index, carry = first[0] + jnp.arange(options["length"]), jax.tree.map(jnp.asarray, first[2])

    def step(carry: Any, index: Any, step_input: Any) -> tuple[Any, Any]:
        (_, _, carry), found = body((index, None, carry), step_input)
        return carry, found

    if not _forgets(lambda *args: step(*args)[0], carry, index[0], jax.tree.map(lambda leaf: leaf[0], inputs)):
        return jax.lax.scan(body, first, inputs, **options)
    after = jax.vmap(lambda *args: step(carry, *args)[0])(index, inputs)
    before = jax.tree.map(lambda start, leaf: jnp.concatenate([start[None], leaf[:-1]]), carry, after)
    return (index[-1] + 1, None, jax.tree.map(lambda leaf: leaf[-1], after)), jax.vmap(step)(before, index, inputs)[1]


def _forgets(step: Callable[..., Any], carry: Any, *others: Any) -> bool:
    """Whether the new carry is like the old and does not depend on it, and no branch would have to run both ways."""
    program, shapes = jax.make_jaxpr(step, return_shape=True)(carry, *others)
    if jax.tree.map(jnp.shape, shapes) != jax.tree.map(jnp.shape, carry) or _branches(program.jaxpr):
        return False
    reached = set(map(id, program.jaxpr.invars[: len(jax.tree.leaves(carry))]))
    for equation in program.jaxpr.eqns:
        if reached.intersection(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return not reached.intersection(map(id, program.jaxpr.outvars))


def _branches(program: Any) -> bool:
    inner = (getattr(param, "jaxpr", param) for equation in program.eqns for param in equation.params.values())
    return any(equation.primitive.name == "cond" for equation in program.eqns) or any(
        _branches(nested) for nested in inner if hasattr(nested, "eqns")
    )
