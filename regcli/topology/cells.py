"""The shape of each deformed cell, the box between eight neighbouring voxel centres (four in 2D).

A corner determinant is the volume spanned by the three edges that meet at a corner, relative to the undeformed cell.
convex: all are positive. concave: not all, but one of the cell's two splits into five tetrahedra (two triangles in
2D) is positive throughout. twisted: neither.
"""

from dataclasses import dataclass

import numpy as np

from regcli.core.arrays import Array, as_float32
from regcli.core.grid import Grid
from regcli.core.kernel import helper, kernel
from regcli.core.threads import share

Vector = tuple[np.float32, np.float32, np.float32]


@dataclass(frozen=True)
class CellCounts:
    convex: int
    concave: int
    twisted: int

    @property
    def folded(self) -> int:
        """Cells with a corner determinant that is not positive."""
        return self.concave + self.twisted


def count_cells(displacement: Array, grid: Grid) -> CellCounts:
    """For world vectors of shape (3, *grid.shape)."""
    steps = grid.matrix[:3, :3]
    margins = cell_margins(displacement, steps)
    convex = int(np.count_nonzero(margins > 0))
    if convex == margins.size:
        return CellCounts(convex, 0, 0)
    untwisted = int(np.count_nonzero((margins > 0) | (cell_margins(displacement, steps, concave=True) > 0)))
    return CellCounts(convex, untwisted - convex, margins.size - untwisted)


def cell_margins(vectors: Array, steps: Array, concave: bool = False) -> Array:
    """Per cell, the least corner determinant; with `concave`, the least determinant of its better split.

    The columns of `steps` are the undeformed edges, in the frame of `vectors`. An axis of one voxel has one cell.
    """
    out = np.empty([max(n - 1, 1) for n in vectors.shape[1:]], np.float32)
    scale = np.float32(1 / np.linalg.det(steps))
    rows = out.shape[0] * out.shape[1]
    share(_margins, rows, as_float32(vectors), as_float32(steps), scale, concave, out, size=8 * out.size)
    return out


@helper
def _edge(corners: Array, x: int, start: int, end: int) -> Vector:
    return (
        corners[end, 0, x] - corners[start, 0, x],
        corners[end, 1, x] - corners[start, 1, x],
        corners[end, 2, x] - corners[start, 2, x],
    )


@helper
def _volume(a: Vector, b: Vector, c: Vector) -> np.float32:
    return a[0] * (b[1] * c[2] - b[2] * c[1]) - a[1] * (b[0] * c[2] - b[2] * c[0]) + a[2] * (b[0] * c[1] - b[1] * c[0])


@kernel
def _margins(start: int, stop: int, u: Array, steps: Array, scale: float, concave: bool, out: Array) -> None:
    _, slices, rows, columns = u.shape
    cells = out.shape[2]
    corners = np.empty((8, 3, cells), np.float32)  # corner k has the index offsets of its bits: 4 z, 2 y, 1 x
    least = np.empty((2, cells), np.float32)
    for row in range(start, stop):
        z, y = divmod(row, out.shape[1])
        for k in range(8):
            dz, dy, dx = k >> 2, (k >> 1) & 1, k & 1
            for c in range(3):
                offset = np.float32(dz * steps[c, 0] + dy * steps[c, 1] + dx * steps[c, 2])
                line = u[c, min(z + dz, slices - 1), min(y + dy, rows - 1), min(dx, columns - 1) :]
                for x in range(cells):
                    corners[k, c, x] = line[x] + offset
        for x in range(cells):
            least[0, x] = least[1, x] = np.inf
        for k in range(10 if concave else 8):
            if k < 8:
                split, apex, a, b, c, weight = (k ^ (k >> 1) ^ (k >> 2)) & 1, k, k ^ 4, k ^ 2, k ^ 1, 1.0
            else:  # the tetrahedron that remains when a split's four corners are cut off
                split = k - 8
                apex = 1 - split
                a, b, c, weight = apex ^ 3, apex ^ 5, apex ^ 6, -0.5
            factor, lowest = np.float32(scale * weight * (1 - 2 * split)), least[split]
            for x in range(cells):
                edges = _edge(corners, x, apex, a), _edge(corners, x, apex, b), _edge(corners, x, apex, c)
                volume = factor * _volume(edges[0], edges[1], edges[2])
                lowest[x] = min(volume, lowest[x]) if volume == volume else -np.inf
        for x in range(cells):
            out[z, y, x] = max(least[0, x], least[1, x]) if concave else min(least[0, x], least[1, x])
