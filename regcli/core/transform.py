"""The map from fixed space to moving space: y(x) = A(x + v(x)), an affine matrix after an optional field."""

from dataclasses import dataclass
from dataclasses import field as attribute

import numpy as np
from numpy.typing import ArrayLike

from regcli.core.arrays import Array, Shape, as_float32
from regcli.core.grid import Grid, affine_matrix, apply_affine
from regcli.core.interpolation import sample
from regcli.core.kernel import kernel
from regcli.core.separable import SeparableMap
from regcli.core.threads import share


@dataclass(frozen=True, eq=False)
class Field:
    """Float32 `vectors` of shape (3, *grid.shape), in mm along the grid's own array axes.

    The field is linear between voxel centres and constant beyond the outermost ones.
    """

    vectors: Array
    grid: Grid

    @classmethod
    def zero(cls, grid: Grid) -> "Field":
        return cls(np.zeros((3, *grid.shape), np.float32), grid)

    def at_indices(self, indices: Array) -> Array:
        """The vectors at fractional indices of the field's grid; both have shape (3, ...)."""
        return np.stack([sample(component, indices) for component in self.vectors])

    def on(self, grid: Grid) -> "Field":
        """The same field, sampled on and expressed along another grid. It may share memory with this one."""
        positions = grid.positions_in(self.grid)
        if positions is None:
            vectors = self.at_indices(affine_map(self.grid.world_to_index @ grid.matrix, grid.shape))
        else:
            vectors = SeparableMap.linear(positions, self.grid.shape)(self.vectors)
        turn = np.linalg.solve(grid.direction, self.grid.direction)
        if not np.allclose(turn, np.eye(3), rtol=0, atol=1e-9):
            vectors = affine_map(np.zeros((4, 4)), grid.shape, turn, vectors)
        return Field(vectors, grid)


@dataclass(frozen=True, eq=False)
class Transform:
    """Takes a fixed-image point to its place in the moving image, in LPS mm. `Transform()` is the identity."""

    affine: Array = attribute(default_factory=lambda: np.eye(4))
    field: Field | None = None

    @classmethod
    def from_displacement(cls, displacement: Array, grid: Grid, affine: Array | None = None) -> "Transform":
        """The transform x + u(x), for world vectors u of shape (3, *grid.shape).

        `affine` is its linear part, which alone carries on outside the grid; by default the best fit.
        """
        if affine is None:
            affine = _best_affine(displacement, grid)
        undo = np.linalg.inv(affine)
        to_axes = affine_matrix(np.linalg.inv(grid.direction), 0)
        linear_part = to_axes @ (undo - np.eye(4)) @ grid.matrix
        vectors = affine_map(linear_part, grid.shape, (to_axes @ undo)[:3, :3], displacement)
        return cls(affine, Field(vectors, grid))

    def map_points(self, points: ArrayLike) -> Array:
        """Fixed-space points of shape (n, 3), in moving space."""
        moved = np.asarray(points, np.float64)
        if self.field is not None:
            moved = moved + self.field.at_indices(self.field.grid.to_index(moved).T).T @ self.field.grid.direction.T
        return apply_affine(self.affine, moved)

    def displacement(self, grid: Grid) -> Array:
        """y(x) − x in LPS mm at every voxel: float32, shape (3, *grid.shape), components x, y, z."""
        return self._evaluate(grid, (self.affine - np.eye(4)) @ grid.matrix, self.affine)

    def indices(self, grid: Grid, target: Grid) -> Array:
        """Where each voxel of `grid` lands, as fractional indices of `target`: float32, shape (3, *grid.shape)."""
        to_target = target.world_to_index @ self.affine
        return self._evaluate(grid, to_target @ grid.matrix, to_target)

    def field_on(self, grid: Grid) -> Field:
        """v on `grid`; zero for an affine transform."""
        return Field.zero(grid) if self.field is None else self.field.on(grid)

    def then(self, second: "Transform", grid: Grid) -> "Transform":
        """x ↦ second(self(x)). If `second` has a field, the result is sampled on `grid`, in this one's fixed space."""
        affine = second.affine @ self.affine
        if second.field is None:
            return Transform(affine, self.field)
        later = second.field.at_indices(self.indices(grid, second.field.grid))
        back = np.linalg.solve(self.affine[:3, :3] @ grid.direction, second.field.grid.direction)
        vectors = affine_map(np.zeros((4, 4)), grid.shape, back, later, out=later)
        if self.field is not None:
            vectors += self.field.on(grid).vectors
        return Transform(affine, Field(vectors, grid))

    def _evaluate(self, grid: Grid, of_index: Array, of_vector: Array) -> Array:
        if self.field is None:
            return affine_map(of_index, grid.shape)
        vectors = self.field.on(grid).vectors
        scratch = None if np.may_share_memory(vectors, self.field.vectors) else vectors
        return affine_map(of_index, grid.shape, of_vector[:3, :3] @ grid.direction, vectors, out=scratch)


def affine_map(
    of_index: Array,
    shape: Shape,
    of_vector: Array | None = None,
    vectors: Array | None = None,
    out: Array | None = None,
) -> Array:
    """`of_index`·(index, 1) + `of_vector`·vectors at every voxel, rounded to float32 once. `out` may be `vectors`."""
    if out is None:
        out = np.empty((3, *shape), np.float32)
    matrix = np.hstack([of_index[:3], np.zeros((3, 3)) if of_vector is None else of_vector])
    source = np.zeros((3, 1, 1, shape[2]), np.float32) if vectors is None else as_float32(vectors)
    share(_affine_map, shape[0] * shape[1], np.ascontiguousarray(matrix, np.float64), source, out, size=out.size)
    return out


@kernel
def _affine_map(start: int, stop: int, matrix: Array, vectors: Array, out: Array) -> None:
    columns = out.shape[3]
    held = np.empty((3, columns), np.float64)
    for row in range(start, stop):
        z, y = divmod(row, out.shape[2])
        for axis in range(3):
            source = vectors[axis, min(z, vectors.shape[1] - 1), min(y, vectors.shape[2] - 1)]
            for x in range(columns):
                held[axis, x] = source[x]
        for axis in range(3):
            first = matrix[axis, 0] * z + matrix[axis, 1] * y + matrix[axis, 3]
            step, a, b, c = matrix[axis, 2], matrix[axis, 4], matrix[axis, 5], matrix[axis, 6]
            target = out[axis, z, y]
            for x in range(columns):
                target[x] = first + step * x + a * held[0, x] + b * held[1, x] + c * held[2, x]


def _best_affine(displacement: Array, grid: Grid) -> Array:
    step = np.maximum(np.array(grid.shape) // 12, 1)
    vectors = displacement[:, :: step[0], :: step[1], :: step[2]]
    indices = np.indices(vectors.shape[1:]).reshape(3, -1).T * step
    moves = vectors.reshape(3, -1).T.astype(np.float64)
    slopes = np.linalg.lstsq(indices - indices.mean(axis=0), moves - moves.mean(axis=0), rcond=None)[0].T
    linear = np.eye(3) + slopes @ grid.world_to_index[:3, :3]
    if not np.linalg.cond(linear) < 1e3:
        linear = np.eye(3)
    centre = grid.to_world(indices.mean(axis=0))
    return affine_matrix(linear, centre + moves.mean(axis=0) - linear @ centre)
