"""Thin-plate bending energy, S = ½ mean( h² Σᵢⱼ |∂ᵢ∂ⱼu|² + tension·|∇u|² ), with free borders.

Without tension an affine field costs nothing. Summing by parts turns S into `curvature`, less the second differences
that reach across a border into the mirrored field.
"""

import numpy as np

from regcli.core.arrays import Array
from regcli.regularizers.curvature import Curvature


class ThinPlate(Curvature):
    def evaluate(self, u: Array) -> tuple[float, Array]:
        value, gradient = super().evaluate(u)
        for axis in self.nodes.axes:
            weight = float(self.voxel**2 / self.nodes.spacing[axis] ** 4) / self.nodes.size
            layers, of_layers = np.moveaxis(u, axis + 1, 0), np.moveaxis(gradient, axis + 1, 0)
            for border, inner in ((0, 1), (-1, -2)):
                step = layers[border] - layers[inner]
                value -= 0.5 * weight * float(np.square(step).sum(dtype=np.float64))
                of_layers[border] -= weight * step
                of_layers[inner] += weight * step
        return value, gradient
