"""The random seeds that NumPy and JAX both take."""

import numpy as np

from mrblat.models.support.errors import InputError


def check_seed(seed: int) -> None:
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"The seed is {seed!r}. Give a whole number from 0 to 2^63 - 1.")
