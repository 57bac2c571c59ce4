"""Normalized gradient fields. With n(I) = ∇I / √(|∇I|² + η²) and S(a, b) = mean( m · (n(a)·n(b))² ):

    D = S(f, f) − S(f, w) · √(S(f, f) / S(w, w))

The classical −S(f, w) rewards sharpening w's edges, so equal images are not its optimum. The root makes them so.
"""

import numpy as np

from regcli.core.arrays import Array, as_float32
from regcli.core.kernel import kernel
from regcli.core.threads import share
from regcli.distances.base import Distance, Reference
from regcli.settings.distances import NgfOptions

_ZERO, _ONE = np.float32(0), np.float32(1)
_EDGE_SHARE = 0.3  # η², as a share of the mean squared gradient
_TINY = 1e-12


class GradientFields(Distance):
    def __init__(self, options: NgfOptions, reference: Reference) -> None:
        super().__init__(options, reference)
        shape = reference.fixed.shape
        self._steps = as_float32(0.5 / reference.spacing)
        self._weight = reference.weight.reshape(-1, shape[2])
        self._features = np.empty((3, *shape), np.float32)
        edges = []
        for image in (reference.warped, reference.fixed):
            squares = np.einsum("c...,c...->...", *[self._differentiate(image)] * 2)
            automatic = np.sqrt(_EDGE_SHARE * reference.mean(squares) + _TINY)
            edges.append(float(automatic if options.edge == "auto" else options.edge))
        self.chosen["edge"] = {"fixed": edges[1], "moving": edges[0]}
        self._edge_squared = np.float32(edges[0] ** 2)
        squares += np.float32(edges[1] ** 2)
        self._normals = (self._features / np.sqrt(squares)).reshape(3, *self._weight.shape)
        strength = 1 - np.float32(edges[1] ** 2) / squares
        self._fixed_sum = reference.mean(strength * strength) * reference.total_weight + _TINY

    def evaluate(self, warped: Array, derivative: Array) -> float:
        features = self._differentiate(warped).reshape(self._normals.shape)
        rows = len(self._weight)
        sums = np.empty((rows, 2))
        fields = self._weight, self._normals, features, self._edge_squared
        share(_sum_alignment, rows, *fields, sums, size=2 * warped.size)
        shared, own = sums.sum(axis=0) + _TINY
        balance = np.sqrt(self._fixed_sum / own)
        factors = as_float32(np.array([-balance, 0.5 * balance * shared / own]) / warped.size)
        share(_to_flux, rows, *fields, factors, size=2 * warped.size)
        share(_differences_adjoint, rows, self._features, self._steps, derivative, size=2 * warped.size)
        return float(self._fixed_sum - shared * balance) / warped.size

    def _differentiate(self, image: Array) -> Array:
        share(_differences, len(self._weight), image, self._steps, self._features, size=2 * image.size)
        return self._features


@kernel
def _differences(start: int, stop: int, image: Array, steps: Array, out: Array) -> None:
    """Central differences, with the border voxel repeated."""
    slices, rows, columns = image.shape
    per_z, per_y, per_x = steps[0], steps[1], steps[2]
    for row in range(start, stop):
        z, y = divmod(row, rows)
        z0, z1, y0, y1 = max(z - 1, 0), min(z + 1, slices - 1), max(y - 1, 0), min(y + 1, rows - 1)
        line = image[z, y]
        for x in range(columns):
            out[0, z, y, x] = per_z * (image[z1, y, x] - image[z0, y, x])
        for x in range(columns):
            out[1, z, y, x] = per_y * (image[z, y1, x] - image[z, y0, x])
        for x in range(columns - 2):
            out[2, z, y, x + 1] = per_x * (line[x + 2] - line[x])
        out[2, z, y, 0] = per_x * (line[min(1, columns - 1)] - line[0])
        out[2, z, y, -1] = per_x * (line[-1] - line[max(columns - 2, 0)])


@kernel
def _differences_adjoint(start: int, stop: int, flux: Array, steps: Array, out: Array) -> None:
    slices, rows, columns = out.shape
    along = np.empty(columns + 2, np.float32)
    for row in range(start, stop):
        z, y = divmod(row, rows)
        # Beyond a border, the adjoint sees the border's flux with the opposite sign.
        z0, a = (z - 1, steps[0]) if z > 0 else (z, -steps[0])
        z1, b = (z + 1, steps[0]) if z < slices - 1 else (z, -steps[0])
        y0, c = (y - 1, steps[1]) if y > 0 else (y, -steps[1])
        y1, d = (y + 1, steps[1]) if y < rows - 1 else (y, -steps[1])
        for x in range(columns):
            along[x + 1] = steps[2] * flux[2, z, y, x]
        along[0], along[-1] = -along[1], -along[-2]
        for x in range(columns):
            across = a * flux[0, z0, y, x] - b * flux[0, z1, y, x] + c * flux[1, z, y0, x] - d * flux[1, z, y1, x]
            out[z, y, x] = across + along[x] - along[x + 2]


@kernel
def _sum_alignment(start: int, stop: int, m: Array, n: Array, g: Array, edge_squared: float, sums: Array) -> None:
    for row in range(start, stop):
        shared = own = _ZERO
        for x in range(m.shape[1]):
            squares = g[0, row, x] * g[0, row, x] + g[1, row, x] * g[1, row, x] + g[2, row, x] * g[2, row, x]
            along = n[0, row, x] * g[0, row, x] + n[1, row, x] * g[1, row, x] + n[2, row, x] * g[2, row, x]
            inverse = _ONE / (squares + edge_squared)
            shared += m[row, x] * along * along * inverse
            own += m[row, x] * (squares * inverse) * (squares * inverse)
        sums[row, 0], sums[row, 1] = shared, own


@kernel
def _to_flux(start: int, stop: int, m: Array, n: Array, g: Array, edge_squared: float, factors: Array) -> None:
    """Replace each gradient g by the derivative of factors · (the two sums) with respect to it."""
    of_normal, of_gradient = np.empty(m.shape[1], np.float32), np.empty(m.shape[1], np.float32)
    of_shared, of_own = np.float32(2) * factors[0], np.float32(4) * factors[1]
    for row in range(start, stop):
        for x in range(m.shape[1]):
            squares = g[0, row, x] * g[0, row, x] + g[1, row, x] * g[1, row, x] + g[2, row, x] * g[2, row, x]
            inverse = _ONE / (squares + edge_squared)
            along = inverse * (n[0, row, x] * g[0, row, x] + n[1, row, x] * g[1, row, x] + n[2, row, x] * g[2, row, x])
            growth = (squares * inverse) * (edge_squared * inverse) * inverse
            of_normal[x] = m[row, x] * of_shared * along
            of_gradient[x] = m[row, x] * (of_own * growth - of_shared * along * along)
        for axis in range(3):
            for x in range(m.shape[1]):
                g[axis, row, x] = of_normal[x] * n[axis, row, x] + of_gradient[x] * g[axis, row, x]
