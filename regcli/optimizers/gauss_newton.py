"""Gauss-Newton: solve H·d = −∇f by conjugate gradients, then search along d by Armijo's rule.

H is only ever multiplied with a vector. The objective's variables are preconditioned, so plain CG in them is
preconditioned CG in the field. H takes noise and unmatched detail for curvature, which alone would make the steps
far too short, so BFGS updates correct it by the curvature that the last few steps really met.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from regcli.core.arrays import Array
from regcli.core.vectors import add_scaled, dot
from regcli.optimizers.objective import Objective, Report, Stopping, armijo

_PRODUCTS = 8
_RESIDUAL = 0.1  # of the right-hand side's length
_SECANTS = 4
_LONGEST_STEP_VOXELS = 2.0


class _Secant(NamedTuple):
    step: Array
    gradient_change: Array
    curvature: float


def minimize(objective: Objective, x: Array, stopping: Stopping, report: Report) -> Array:
    """`report` hears the value at the start and after every iteration."""
    value, gradient = objective.evaluate(x)
    values = [value]
    report(value)
    secants: deque[_Secant] = deque(maxlen=_SECANTS)
    while not stopping.is_met(values):
        direction = _direction(objective.hessian(x), gradient, secants)
        if (reach := objective.reach(direction)) > _LONGEST_STEP_VOXELS:  # the images are linear no further
            direction *= _LONGEST_STEP_VOXELS / reach
        step = armijo(objective, x, values[-1], direction, dot(gradient, direction))
        if step is None:
            if not secants:
                break
            secants.clear()
            objective.evaluate(x)  # the Hessian belongs to the point last evaluated
            continue
        moved, change = add_scaled(step.x, -1, x), add_scaled(step.gradient, -1, gradient)
        if (curvature := dot(moved, change)) > 0:
            secants.append(_Secant(moved, change, curvature))
        x, gradient = step.x, step.gradient
        values.append(step.value)
        report(step.value)
    return x


def _direction(product: Callable[[Array], Array], gradient: Array, secants: Sequence[_Secant]) -> Array:
    """The two-loop recursion of BFGS, around a solve with H."""
    target, shares = -gradient, []
    for secant in reversed(secants):
        shares.append(dot(secant.step, target) / secant.curvature)
        add_scaled(target, -shares[-1], secant.gradient_change, out=target)
    direction = conjugate_gradients(product, target)
    for secant, share in zip(secants, reversed(shares), strict=True):
        correction = share - dot(secant.gradient_change, direction) / secant.curvature
        add_scaled(direction, correction, secant.step, out=direction)
    return direction


def conjugate_gradients(product: Callable[[Array], Array], target: Array) -> Array:
    """An approximate solution of H·x = target, for a positive semidefinite H."""
    solution, residual, search = np.zeros_like(target), target, target
    squares = first_squares = dot(target, target)
    for _ in range(_PRODUCTS):
        image = product(search)
        curvature = dot(search, image)
        if not curvature > 0:
            break
        add_scaled(solution, squares / curvature, search, out=solution)
        residual = add_scaled(residual, -squares / curvature, image)
        earlier, squares = squares, dot(residual, residual)
        if squares <= _RESIDUAL**2 * first_squares:
            break
        search = add_scaled(residual, squares / earlier, search)
    return solution
