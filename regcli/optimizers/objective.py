"""What an optimizer sees of a problem, and the line search they share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from regcli.core.arrays import Array
from regcli.core.vectors import add_scaled

_SUFFICIENT_DECREASE = 1e-4
_BACKTRACKS = 8


class Objective(Protocol):
    """A smooth function of a flat vector, in variables that are already preconditioned."""

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """The value, and the gradient as a new array."""

    def hessian(self, x: Array) -> Callable[[Array], Array]:
        """The product with a positive semidefinite model of the Hessian at `x`, the point last evaluated."""

    def reach(self, step: Array) -> float:
        """How far `step` moves the point that it moves most, in voxels."""


@dataclass(frozen=True)
class Stopping:
    """Stop after `iterations`, or once three in a row together gain less than `tolerance` of all that was gained."""

    iterations: int
    tolerance: float = 1e-3

    def is_met(self, values: list[float]) -> bool:
        """`values` holds the start and every iterate so far."""
        if len(values) > self.iterations:
            return True
        return len(values) > 4 and values[-4] - values[-1] <= self.tolerance * (values[0] - values[-1])


Report = Callable[[float], None]
Optimizer = Callable[[Objective, Array, Stopping, Report], Array]


@dataclass(frozen=True)
class Step:
    length: float
    x: Array
    value: float
    gradient: Array


def armijo(objective: Objective, x: Array, value: float, direction: Array, slope: float) -> Step | None:
    """The first length, from 1 down, with f(x + t·d) ≤ f(x) + c·t·slope, where slope = ∇f·d; None if there is none."""
    length = 1.0
    for _ in range(_BACKTRACKS if slope < 0 else 0):
        trial = add_scaled(x, length, direction)
        trial_value, gradient = objective.evaluate(trial)
        if trial_value <= value + _SUFFICIENT_DECREASE * length * slope:
            return Step(length, trial, trial_value, gradient)
        vertex = -0.5 * slope * length / (trial_value - value - slope * length)  # of the parabola through both values
        length *= float(np.clip(vertex, 0.1, 0.5)) if np.isfinite(vertex) else 0.1
    return None
