"""D = ½ mean( m · (w − f)² ), for fixed image f, warped image w and weight m."""

import numpy as np

from regcli.core.arrays import Array
from regcli.core.kernel import kernel, summing_kernel
from regcli.core.threads import share
from regcli.distances.base import Distance, Product


class SquaredDifferences(Distance):
    def evaluate(self, warped: Array, derivative: Array) -> float:
        reference = self.reference
        scale = reference.gain / warped.size
        factors = scale * reference.gain, -scale, scale * reference.offset
        weighted_blend(factors, warped, reference.fixed, reference.weight, derivative)
        squares = weighted_squares((reference.gain, -1, reference.offset), warped, reference.fixed, reference.weight)
        return 0.5 * squares / warped.size

    def hessian(self, warped: Array) -> Product:
        diagonal = self.reference.weight * np.float32(self.reference.gain**2 / warped.size)
        return lambda change: diagonal * change


def weighted_blend(factors: tuple[float, float, float], a: Array, b: Array, weight: Array, out: Array) -> None:
    """out = weight · (factors · (a, b, 1))."""
    rows = [array.reshape(-1, a.shape[2]) for array in (a, b, weight, out)]
    share(_blend, len(rows[0]), np.array(factors, np.float32), *rows, size=a.size)


def weighted_squares(factors: tuple[float, float, float], a: Array, b: Array, weight: Array) -> float:
    """Σ weight · (factors · (a, b, 1))²."""
    rows = [array.reshape(-1, a.shape[2]) for array in (a, b, weight)]
    sums = np.empty(len(rows[0]))
    share(_squares, len(sums), np.array(factors, np.float32), *rows, sums, size=a.size)
    return float(sums.sum())


@kernel
def _blend(start: int, stop: int, factors: Array, a: Array, b: Array, weight: Array, out: Array) -> None:
    of_a, of_b, constant = factors[0], factors[1], factors[2]
    for row in range(start, stop):
        for x in range(a.shape[1]):
            out[row, x] = weight[row, x] * (of_a * a[row, x] + of_b * b[row, x] + constant)


@summing_kernel
def _squares(start: int, stop: int, factors: Array, a: Array, b: Array, weight: Array, sums: Array) -> None:
    for row in range(start, stop):
        total = np.float32(0)
        for x in range(a.shape[1]):
            residual = factors[0] * a[row, x] + factors[1] * b[row, x] + factors[2]
            total += weight[row, x] * residual * residual
        sums[row] = total
