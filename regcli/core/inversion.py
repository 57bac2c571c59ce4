"""The inverse of a transform: for each y, solve x + v(x) = A⁻¹y by damped Newton steps."""

import numpy as np
from numpy.typing import ArrayLike

from regcli.core.arrays import Array, as_float32
from regcli.core.grid import Grid, apply_affine
from regcli.core.kernel import helper, kernel
from regcli.core.threads import share
from regcli.core.transform import Field, Transform, affine_map

_TOLERANCE = 2e-4  # voxels
_NEWTON_STEPS = 30
_RESTARTS = 8


def invert_points(transform: Transform, points: ArrayLike) -> Array:
    """Moving-space points of shape (n, 3), in fixed space."""
    undone = apply_affine(np.linalg.inv(transform.affine), points)
    if transform.field is None:
        return undone
    grid = transform.field.grid
    shifts = as_float32(grid.to_index(undone).T).reshape(3, -1, 1)
    _solve_in_place(transform.field, shifts)
    return np.asarray(undone + shifts[..., 0].T @ grid.matrix[:3, :3].T)


def invert(transform: Transform, grid: Grid) -> Transform:
    """The map from moving space back to fixed space, sampled on `grid`, which lies in moving space."""
    undo = np.linalg.inv(transform.affine)
    if transform.field is None:
        return Transform(undo)
    own = transform.field.grid
    shifts = Transform(undo).indices(grid, own)
    _solve_in_place(transform.field, shifts.reshape(3, -1, grid.shape[2]))
    to_axes = np.linalg.solve(grid.direction, (transform.affine @ own.matrix)[:3, :3])
    return Transform(undo, Field(affine_map(np.zeros((4, 4)), grid.shape, to_axes, shifts, out=shifts), grid))


def _solve_in_place(field: Field, targets: Array) -> None:
    """Replace each target index t, in rows of neighbours, by x − t for the index x that the field moves to t."""
    share(_solve, targets.shape[1], as_float32(field.vectors), 1 / field.grid.spacing, targets, size=10 * targets.size)


@helper
def _cell(position: float, n: int) -> tuple[np.uint64, np.uint64, float, float]:
    """The two voxels around a position, the fraction between them, and the slope of the clamp."""
    inside = min(position, n - 1.0) if position > 0 else 0.0
    below = max(min(int(inside), n - 2), 0)
    return np.uint64(below), np.uint64(min(below + 1, n - 1)), inside - below, 1.0 if inside == position else 0.0


@helper
def _linearize(vectors: Array, per_mm: Array, point: Array, target: Array, system: Array) -> float:
    """Fill `system` with [I + ∇v | x + v − t] in index units, and return the squared residual."""
    z0, z1, fz, sz = _cell(point[0], vectors.shape[1])
    y0, y1, fy, sy = _cell(point[1], vectors.shape[2])
    x0, x1, fx, sx = _cell(point[2], vectors.shape[3])
    total = 0.0
    for axis in range(3):
        a, b = vectors[axis, z0, y0, x0], vectors[axis, z0, y1, x0]
        c, d = vectors[axis, z1, y0, x0], vectors[axis, z1, y1, x0]
        da, db = vectors[axis, z0, y0, x1] - a, vectors[axis, z0, y1, x1] - b
        dc, dd = vectors[axis, z1, y0, x1] - c, vectors[axis, z1, y1, x1] - d
        a, b, c, d = a + fx * da, b + fx * db, c + fx * dc, d + fx * dd
        near, far = a + fy * (b - a), c + fy * (d - c)
        system[axis, 0] = per_mm[axis] * sz * (far - near)
        system[axis, 1] = per_mm[axis] * sy * ((1 - fz) * (b - a) + fz * (d - c))
        system[axis, 2] = per_mm[axis] * sx * ((1 - fz) * (da + fy * (db - da)) + fz * (dc + fy * (dd - dc)))
        system[axis, axis] += 1
        system[axis, 3] = point[axis] + per_mm[axis] * (near + fz * (far - near)) - target[axis]
        total += system[axis, 3] ** 2
    return total


@helper
def _determinant(m: Array, a: int, b: int, c: int) -> float:
    return float(
        m[0, a] * (m[1, b] * m[2, c] - m[2, b] * m[1, c])
        - m[1, a] * (m[0, b] * m[2, c] - m[2, b] * m[0, c])
        + m[2, a] * (m[0, b] * m[1, c] - m[1, b] * m[0, c])
    )


@kernel
def _solve(start: int, stop: int, vectors: Array, per_mm: Array, targets: Array) -> None:
    system = np.empty((3, 4))
    target, point, shift = np.empty(3), np.empty(3), np.empty(3)
    for row in range(start, stop):
        for axis in range(3):
            shift[axis] = 0
        for i in range(targets.shape[2]):
            for axis in range(3):
                target[axis] = targets[axis, row, i]
                point[axis] = target[axis] + shift[axis]  # the neighbour's answer is a close first guess
            best = np.inf
            # Newton can cycle between cells, so each restart takes shorter steps, and the best point is kept.
            for attempt in range(_NEWTON_STEPS * _RESTARTS):
                error = _linearize(vectors, per_mm, point, target, system)
                if error < best:
                    best = error
                    for axis in range(3):
                        shift[axis] = point[axis] - target[axis]
                if not error > _TOLERANCE**2:
                    break
                volume = _determinant(system, 0, 1, 2)
                dz, dy, dx = system[0, 3], system[1, 3], system[2, 3]
                if volume > 1e-6:
                    dz = _determinant(system, 3, 1, 2) / volume
                    dy = _determinant(system, 0, 3, 2) / volume
                    dx = _determinant(system, 0, 1, 3) / volume
                damping = 1 / (1 + attempt // _NEWTON_STEPS)
                reach = max(0.5, 0.5 * np.sqrt(error))
                length = damping * min(1.0, reach / np.sqrt(dz * dz + dy * dy + dx * dx))
                point[0] -= length * dz
                point[1] -= length * dy
                point[2] -= length * dx
            for axis in range(3):
                targets[axis, row, i] = shift[axis]
