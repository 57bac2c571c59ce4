"""Gauss-Newton: solve H·d = −∇f by conjugate gradients, then search along d by Armijo's rule.

H is only ever multiplied with a vector. The objective's variables are preconditioned, so plain CG in them is
preconditioned CG in the field.
"""

from collections.abc import Callable

import numpy as np

from regcli.core.arrays import Array
from regcli.core.vectors import add_scaled, dot
from regcli.optimizers.objective import Objective, Report, Stopping, armijo

_PRODUCTS = 8
_RESIDUAL = 0.1  # of the gradient's length
_LONGEST_STEP_VOXELS = 2.0


def minimize(objective: Objective, x: Array, stopping: Stopping, report: Report) -> Array:
    """`report` hears the value at the start and after every iteration."""
    value, gradient = objective.evaluate(x)
    values = [value]
    report(value)
    while not stopping.is_met(values):
        direction = -conjugate_gradients(objective.hessian(x), gradient)
        step = armijo(objective, x, values[-1], direction, dot(gradient, direction))
        if step is None:
            break
        x, gradient = step.x, step.gradient
        values.append(step.value)
        report(step.value)
    return x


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
