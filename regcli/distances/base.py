"""What every distance is given and provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from regcli.core.arrays import Array
from regcli.core.vectors import dot

Product = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Reference:
    """The fixed side of a comparison, as float32 arrays of one shape with intensities of about 0 to 1.

    `weight` (0 to 1) says how much each voxel counts. `spacing` is in units of the finest one. `warped` is the
    moving image as the level starts, for `auto` values. gain·warped + offset is in the fixed image's units.
    """

    fixed: Array
    weight: Array
    spacing: Array
    warped: Array
    gain: float = 1.0
    offset: float = 0.0

    @cached_property
    def total_weight(self) -> float:
        return max(float(self.weight.sum(dtype=np.float64)), 1e-12)

    def mean(self, values: Array) -> float:
        return dot(self.weight, values) / self.total_weight


class Distance(ABC):
    """A dimensionless mean over the voxels that is 0, and stationary, when the images are equal.

    A subclass is built from its preset options and a `Reference`. `chosen` holds what its `auto` values became.
    """

    def __init__(self, options: Any, reference: Reference) -> None:
        self.reference = reference
        self.chosen: dict[str, Any] = {}

    @abstractmethod
    def evaluate(self, warped: Array, derivative: Array) -> float:
        """Return D and write ∂D/∂warped to `derivative`."""

    @abstractmethod
    def hessian(self, warped: Array) -> Product:
        """The product, as a new array, with a positive semidefinite Gauss-Newton model of ∂²D/∂warped² at `warped`."""
