"""Total variation, S = mean δ·(√(|∇u|² + δ²) − δ): diffusion for strains below δ, and linear beyond.

A jump then costs no more than a ramp of the same height, so organs may slide past each other.
"""

from collections.abc import Callable

import numpy as np

from regcli.core.arrays import Array, as_float32
from regcli.core.kernel import kernel
from regcli.core.threads import share
from regcli.regularizers.base import Regularizer


class TotalVariation(Regularizer):
    usual_alpha = 4.0

    def evaluate(self, u: Array) -> tuple[float, Array]:
        value, conductance = self._conductance(u)
        return value, self._diffuse(conductance, u)

    def hessian(self, u: Array) -> Callable[[Array], Array]:
        """With the conductance held fixed, which bounds the true Hessian from above."""
        conductance = self._conductance(u)[1]
        return lambda change: self._diffuse(conductance, change)

    def symbol(self, eigenvalues: list[Array]) -> Array:
        return np.asarray(0.5 * (eigenvalues[0] + eigenvalues[1] + eigenvalues[2]))

    def _conductance(self, u: Array) -> tuple[float, Array]:
        out, costs = np.empty((2, *u.shape[1:]), np.float32)
        weights = as_float32(self.nodes.spacing**-2)
        share(
            _conductance, u.shape[1] * u.shape[2], u, weights, np.float32(self.options.strain), out, costs, size=u.size
        )
        return float(costs.sum(dtype=np.float64)) / self.nodes.size, out

    def _diffuse(self, conductance: Array, u: Array) -> Array:
        out, weights = np.empty_like(u), as_float32(self.nodes.spacing**-2 / self.nodes.size)
        share(_diffuse, u.shape[1] * u.shape[2], u, conductance, weights, out, size=u.size)
        return out


@kernel
def _conductance(start: int, stop: int, u: Array, weights: Array, delta: float, out: Array, costs: Array) -> None:
    _, slices, rows, columns = u.shape
    squares = np.empty(columns, np.float32)
    per_z, per_y, per_x = weights[0], weights[1], weights[2]
    for row in range(start, stop):
        z, y = divmod(row, rows)
        z1, y1 = min(z + 1, slices - 1), min(y + 1, rows - 1)
        for x in range(columns):
            squares[x] = 0
        for c in range(3):
            for x in range(columns):
                a, b = u[c, z1, y, x] - u[c, z, y, x], u[c, z, y1, x] - u[c, z, y, x]
                squares[x] += per_z * a * a + per_y * b * b
            for x in range(columns - 1):
                a = u[c, z, y, x + 1] - u[c, z, y, x]
                squares[x] += per_x * a * a
        for x in range(columns):
            length = np.sqrt(squares[x] + delta * delta)
            out[z, y, x] = delta / length
            costs[z, y, x] = delta * squares[x] / (length + delta)


@kernel
def _diffuse(start: int, stop: int, u: Array, conductance: Array, weights: Array, out: Array) -> None:
    _, slices, rows, columns = u.shape
    flux = np.zeros(columns + 1, np.float32)
    per_z, per_y, per_x = weights[0], weights[1], weights[2]
    for row in range(start, stop):
        z, y = divmod(row, rows)
        z0, z1, y0, y1 = max(z - 1, 0), min(z + 1, slices - 1), max(y - 1, 0), min(y + 1, rows - 1)
        for c in range(3):
            for x in range(columns - 1):
                flux[x + 1] = per_x * conductance[z, y, x] * (u[c, z, y, x + 1] - u[c, z, y, x])
            for x in range(columns):
                here = u[c, z, y, x]
                ahead = per_z * (here - u[c, z1, y, x]) + per_y * (here - u[c, z, y1, x])
                behind = per_z * conductance[z0, y, x] * (here - u[c, z0, y, x])
                behind += per_y * conductance[z, y0, x] * (here - u[c, z, y0, x])
                out[c, z, y, x] = conductance[z, y, x] * ahead + behind + flux[x] - flux[x + 1]
