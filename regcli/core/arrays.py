"""Array types. Every image has three axes, in C order; a 2D image has one slice along axis 0."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, int, int]


def as_float32(values: Array) -> Array:
    """The one layout that kernels are compiled for; copies only when it has to."""
    return np.require(values, np.float32, ["C", "A", "W", "E"])
