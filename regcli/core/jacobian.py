"""det ∇(x + u(x)) in world space, by central differences that are one-sided at the border."""

import numpy as np

from regcli.core.arrays import Array, as_float32
from regcli.core.grid import Grid
from regcli.core.kernel import kernel
from regcli.core.threads import share


def jacobian_determinant(displacement: Array, grid: Grid) -> Array:
    """For world vectors of shape (3, *grid.shape). Above 1, the moving anatomy is larger."""
    out = np.empty(grid.shape, np.float32)
    steps = grid.matrix[:3, :3]
    rows = grid.shape[0] * grid.shape[1]
    scale = np.float32(1 / np.linalg.det(steps))
    share(_determinants, rows, as_float32(displacement), as_float32(steps), scale, out, size=3 * out.size)
    return out


@kernel
def _determinants(start: int, stop: int, u: Array, steps: Array, scale: float, out: Array) -> None:
    slices, rows, columns = out.shape
    m = np.empty((3, 3, columns), np.float32)  # ∂(x + u)/∂index along one row
    for row in range(start, stop):
        z, y = divmod(row, rows)
        z0, z1, y0, y1 = max(z - 1, 0), min(z + 1, slices - 1), max(y - 1, 0), min(y + 1, rows - 1)
        per_z, per_y = np.float32(1 / max(z1 - z0, 1)), np.float32(1 / max(y1 - y0, 1))
        for c in range(3):
            line = u[c, z, y]
            for x in range(columns):
                m[c, 0, x] = steps[c, 0] + per_z * (u[c, z1, y, x] - u[c, z0, y, x])
            for x in range(columns):
                m[c, 1, x] = steps[c, 1] + per_y * (u[c, z, y1, x] - u[c, z, y0, x])
            for x in range(columns - 2):
                m[c, 2, x + 1] = steps[c, 2] + np.float32(0.5) * (line[x + 2] - line[x])
            m[c, 2, 0] = steps[c, 2] + (line[min(1, columns - 1)] - line[0])
            m[c, 2, -1] = steps[c, 2] + (line[-1] - line[max(columns - 2, 0)])
        for x in range(columns):
            out[z, y, x] = scale * (
                m[0, 0, x] * (m[1, 1, x] * m[2, 2, x] - m[2, 1, x] * m[1, 2, x])
                - m[1, 0, x] * (m[0, 1, x] * m[2, 2, x] - m[2, 1, x] * m[0, 2, x])
                + m[2, 0, x] * (m[0, 1, x] * m[1, 2, x] - m[1, 1, x] * m[0, 2, x])
            )
