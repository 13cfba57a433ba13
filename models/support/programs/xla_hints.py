"""Whether to use the parts of XLA that have no stable interface. They change speed, and values by rounding at most."""

import os
from typing import Any

import jax

from mrblat.models.support.errors import InputError

_NEWEST_TESTED_JAX = (0, 12)


def uses_hints() -> bool:
    """XLA can abort the process over a hint, which nothing could catch. So an untested release gets none unasked."""
    choice = os.environ.get("MRBLAT_XLA_HINTS", "")
    if choice not in ("", "on", "off"):
        raise InputError(f"MRBLAT_XLA_HINTS is {choice!r}. Give on or off, or leave it unset.")
    is_tested = jax.__version_info__[:2] <= _NEWEST_TESTED_JAX
    return jax.default_backend() == "cpu" and (choice == "on" or (is_tested and choice != "off"))


def compiler_options() -> dict[str, Any]:
    """Our programs are many small kernels, which LLVM's higher levels take long over and do not speed up."""
    if not uses_hints():
        return {}
    older_emitters = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    return {"xla_backend_optimization_level": 1} | older_emitters
