"""What a stage promises about the cells of its field."""

from dataclasses import dataclass

import numpy as np

from regcli.core.arrays import Array
from regcli.core.grid import Grid
from regcli.topology.cells import Cells

# Keeps a determinant positive after the field is rounded to float32, and the map well enough conditioned to invert.
_LEAST_DETERMINANT = 0.005
_BOUND_SLACK = 1e-3


@dataclass(frozen=True)
class Rule:
    """Determinants lie between `lowest` and `highest`; with `concave`, `lowest` binds only one split of each cell."""

    concave: bool = False
    lowest: float = 0.0
    highest: float = np.inf

    def after(self, affine: Array) -> "Rule":
        """The rule for x + v(x) under which A(x + v(x)) keeps this one, with room for rounding."""
        volume = float(np.linalg.det(affine[:3, :3]))
        lowest = max(self.lowest / volume * (1 + _BOUND_SLACK), _LEAST_DETERMINANT)
        return Rule(self.concave, lowest, self.highest / volume * (1 - _BOUND_SLACK))

    def cells(self, grid: Grid) -> Cells:
        """For the vectors of a `Field` on `grid`."""
        return Cells(grid.shape, np.diag(grid.spacing), self.concave)

    def offenders(self, cells: Cells, vectors: Array) -> Array:
        """The flat indices of the cells that break the rule."""
        broken = ~(cells.margins(vectors) >= self.lowest)
        if np.isfinite(self.highest):
            broken |= cells.peaks(vectors) > self.highest
        return np.flatnonzero(broken)

    def broken(self, cells: Cells, determinants: Array) -> Array:
        """Which rows of `Cells.determinants` break the rule."""
        low = ~(determinants >= self.lowest)
        if self.concave:
            folded = low[:, cells.splits == 0].any(axis=1) & low[:, cells.splits == 1].any(axis=1)
        else:
            folded = low.any(axis=1)
        return np.asarray(folded | (determinants > self.highest).any(axis=1))
