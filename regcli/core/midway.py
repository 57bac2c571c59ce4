"""The mean of a transform and the inverse of its opposite, taken so that neither direction is favoured."""

import numpy as np

from regcli.core.arrays import Array
from regcli.core.grid import Grid
from regcli.core.inversion import invert
from regcli.core.transform import Field, Transform

_ROUNDS = 2


def reconcile(forward: Transform, backward: Transform, fixed: Grid, moving: Grid) -> tuple[Transform, Transform]:
    """Two transforms that invert each other, midway between the given ones. Swapping the arguments swaps the results.

    Each is replaced by its average with the other's inverse. Like the arithmetic-harmonic mean of two numbers,
    this converges quadratically. Fields are sampled on `fixed` and `moving`.
    """
    affine = _mean_affine(forward.affine, backward.affine)
    if forward.field is None and backward.field is None:
        return Transform(affine), Transform(np.linalg.inv(affine))
    for _ in range(_ROUNDS):
        forward, backward = (
            _average(forward, invert(backward, fixed), affine, fixed),
            _average(backward, invert(forward, moving), np.linalg.inv(affine), moving),
        )
    return forward, backward


def _mean_affine(forward: Array, backward: Array) -> Array:
    for _ in range(30):
        forward, backward = (forward + np.linalg.inv(backward)) / 2, (backward + np.linalg.inv(forward)) / 2
    return forward


def _average(a: Transform, b: Transform, affine: Array, grid: Grid) -> Transform:
    first, second = (
        each if np.allclose(each.affine, affine, rtol=0, atol=1e-9) else _with_affine(each, affine, grid)
        for each in (a, b)
    )
    return Transform(affine, Field(0.5 * (first.field_on(grid).vectors + second.field_on(grid).vectors), grid))


def _with_affine(transform: Transform, affine: Array, grid: Grid) -> Transform:
    return Transform.from_displacement(transform.displacement(grid), grid, affine)
