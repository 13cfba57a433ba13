"""The folder in which compiled code is kept between commands. Setting it up does not import JAX."""

import os
import sys
from pathlib import Path


def keep_compilations() -> None:
    """Compiling takes longer than most fits, so keep the code between commands, unless JAX is set up already."""
    if _jax_setting("jax_compilation_cache_dir"):
        return
    try:
        directory = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mrblat"
        directory.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(directory, os.W_OK):
        _set_up_jax("jax_compilation_cache_dir", str(directory))
        _set_up_jax("jax_persistent_cache_min_compile_time_secs", 0.1)


def _jax_setting(name: str) -> object:
    return sys.modules["jax"].config.values[name] if "jax" in sys.modules else os.environ.get(name.upper())


def _set_up_jax(name: str, value: object) -> None:
    """JAX reads the environment once, as it is imported."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update(name, value)
    else:
        os.environ[name.upper()] = str(value)
