"""The augmented Lagrangian of the constraints  low ≤ d ≤ high  on every determinant d of every cell:

    P(v) = ρ/2 · mean over cells of Σ_d [ max(0, low − d + λ/ρ)² + max(0, d − high + μ/ρ)² ]

Where concave cells are allowed, a cell pays for its cheaper split only. Few cells are ever near a bound,
so multipliers are kept for those alone.
"""

from collections.abc import Callable

import numpy as np

from regcli.core.arrays import Array
from regcli.core.grid import Grid
from regcli.topology.rule import Rule

# The optimizer aims inside the rule, so that it need not converge to be feasible.
_MARGIN = 0.15
_GROWTH = 3.0


class AugmentedLagrangian:
    def __init__(self, rule: Rule, nodes: Grid, stiffness: float, margin: float = _MARGIN) -> None:
        self._rule, self._cells = rule, rule.cells(nodes)
        room = min(rule.highest, 2.0) - rule.lowest
        self._low = max(margin, rule.lowest + 0.05 * room)
        self._high = rule.highest - 0.05 * (rule.highest - rule.lowest) if np.isfinite(rule.highest) else np.inf
        self._rho = stiffness / np.prod(self._cells.shape) / len(self._cells.tetrahedra)
        self._held = np.empty(0, np.int64)
        self._shifts = np.empty((0, len(self._cells.tetrahedra)), np.float32)  # λ/ρ, or −μ/ρ

    def add_to(self, vectors: Array, gradient: Array) -> float:
        """Return P and add its gradient to `gradient`."""
        _, vertices, pressure = self._pressure(vectors)
        self._cells.add_adjoint(vectors, vertices, -self._rho * pressure, gradient)
        return float(0.5 * self._rho * np.square(pressure, dtype=np.float64).sum())

    def hessian(self, vectors: Array) -> Callable[[Array], Array]:
        """The product with the Gauss-Newton Hessian, ρ Σ ∇d ∇dᵀ over the determinants that are under pressure."""
        _, vertices, pressure = self._pressure(vectors)
        cells, tetrahedra = np.nonzero(pressure)
        own, slopes = self._cells.slopes(vectors, vertices[cells], tetrahedra)

        def product(change: Array) -> Array:
            rises = np.float32(self._rho) * (slopes * change.reshape(3, -1)[:, own]).sum(axis=(0, 2))
            out = np.zeros_like(change)
            for component, slope in zip(out.reshape(3, -1), slopes, strict=True):
                np.add.at(component, own.ravel(), (slope * rises[:, None]).ravel())
            return out

        return product

    def is_feasible(self, vectors: Array) -> bool:
        return not len(self._rule.offenders(self._cells, vectors))

    def update(self, vectors: Array) -> None:
        """The first-order multiplier update, with a stiffer penalty."""
        cells, _, pressure = self._pressure(vectors)
        active = pressure.any(axis=1)
        self._held, self._shifts = cells[active], pressure[active] / np.float32(_GROWTH)
        self._rho *= _GROWTH

    def _pressure(self, vectors: Array) -> tuple[Array, Array, Array]:
        """The cells near a bound, their vertices, and per determinant the new λ/ρ, or −μ/ρ."""
        near = self._cells.margins(vectors) < self._low
        if np.isfinite(self._high):
            near |= self._cells.peaks(vectors) > self._high
        near.reshape(-1)[self._held] = True
        cells = np.flatnonzero(near)
        vertices = self._cells.vertices(cells)
        shifted = self._cells.determinants(vectors, vertices)
        shifted[np.searchsorted(cells, self._held)] -= self._shifts
        pressure = np.maximum(self._low - shifted, 0)
        if self._rule.concave:
            costs = [np.square(pressure[:, self._cells.splits == split]).sum(axis=1) for split in (0, 1)]
            pressure *= self._cells.splits == (costs[1] < costs[0])[:, None]
        if np.isfinite(self._high):
            pressure -= np.maximum(shifted - self._high, 0)
        return cells, vertices, pressure
