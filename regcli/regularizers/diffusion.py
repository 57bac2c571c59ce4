"""S = ½ mean |∇u|², by differences between neighbouring nodes."""

import numpy as np

from regcli.core.arrays import Array, as_float32
from regcli.core.kernel import kernel
from regcli.core.threads import share
from regcli.core.vectors import dot
from regcli.regularizers.base import Regularizer


class Diffusion(Regularizer):
    usual_alpha = 1.0

    def evaluate(self, u: Array) -> tuple[float, Array]:
        gradient = negative_laplacian(u, self.nodes.spacing**-2 / self.nodes.size)
        return 0.5 * dot(u, gradient), gradient

    def symbol(self, eigenvalues: list[Array]) -> Array:
        return np.asarray(eigenvalues[0] + eigenvalues[1] + eigenvalues[2])


def negative_laplacian(u: Array, weights: Array) -> Array:
    """Minus the weighted sum of second differences along the last three of four axes, with mirrored borders."""
    out = np.empty_like(u)
    share(_negative_laplacian, u.shape[0] * u.shape[1], u, as_float32(weights), out, size=u.size)
    return out


@kernel
def _negative_laplacian(start: int, stop: int, u: Array, weights: Array, out: Array) -> None:
    _, slices, rows, columns = u.shape
    per_z, per_y, per_x = weights[0], weights[1], weights[2]
    line = np.empty(columns + 2, np.float32)
    for item in range(start, stop):
        c, z = divmod(item, slices)
        z0, z1 = max(z - 1, 0), min(z + 1, slices - 1)
        for y in range(rows):
            y0, y1 = max(y - 1, 0), min(y + 1, rows - 1)
            for x in range(columns):
                line[x + 1] = u[c, z, y, x]
            line[0], line[-1] = line[1], line[-2]
            for x in range(columns):
                twice = line[x + 1] + line[x + 1]
                out[c, z, y, x] = (
                    per_z * (twice - u[c, z0, y, x] - u[c, z1, y, x])
                    + per_y * (twice - u[c, z, y0, x] - u[c, z, y1, x])
                    + per_x * (twice - line[x] - line[x + 2])
                )
