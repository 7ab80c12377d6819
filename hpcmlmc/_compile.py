"""The one way that hot loops are compiled."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., object])


def kernel(function: F) -> F:
    """Compile with numba, keeping IEEE arithmetic, so that a sample's bits do not depend on its place in a batch."""
    try:
        return cast("F", numba.njit(cache=True, error_model="numpy")(function))
    except RuntimeError:  # neither the package's folder nor the home folder can hold the cache
        return cast("F", numba.njit(error_model="numpy")(function))
