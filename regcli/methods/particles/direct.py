"""The velocity as a sum over every pair of source and target."""

from dataclasses import dataclass

import numpy as np

from regcli.core.arrays import Array
from regcli.core.kernel import helper, kernel
from regcli.core.threads import share
from regcli.methods.particles.green import TABLE_STEP, Green
from regcli.methods.particles.velocity import TERMS, Sources, Velocity


@dataclass(frozen=True)
class DirectSum:
    green: Green
    precision: float = 1e-9

    def velocity(self, sources: Sources) -> Velocity:
        arrays = sources.points, sources.vectors, sources.shifts, sources.momenta

        def at(targets: Array, order: int) -> Array:
            out, pairs = np.zeros((len(targets), 3, TERMS[order])), len(targets) * len(sources.points)
            share(_sum, len(targets), self.green.table, 1 / TABLE_STEP, *arrays, targets, out, size=2 * pairs)
            return out

        return at


@helper
def _blend(table: Array, row: int, column: int, fraction: float) -> float:
    return float(table[row, column] + fraction * (table[row + 1, column] - table[row, column]))


@kernel
def _sum(
    start: int,
    stop: int,
    table: Array,
    rows_per_unit: float,
    points: Array,
    vectors: Array,
    shifts: Array,
    momenta: Array,
    targets: Array,
    out: Array,
) -> None:
    terms = out.shape[2]
    for i in range(start, stop):
        for j in range(len(points)):
            d = targets[i, 0] - points[j, 0], targets[i, 1] - points[j, 1], targets[i, 2] - points[j, 2]
            place = np.sqrt(d[0] * d[0] + d[1] * d[1] + d[2] * d[2]) * rows_per_unit
            if not place < len(table) - 1:
                continue
            row = int(place)
            g0, g1 = _blend(table, row, 0, place - row), _blend(table, row, 1, place - row)
            for c in range(3):
                out[i, c, 0] += g0 * vectors[j, c]
                if terms > 1:
                    for k in range(3):
                        out[i, c, 1 + k] += g1 * d[k] * vectors[j, c]
            if terms <= 4 and j >= len(shifts):
                continue
            g2 = _blend(table, row, 2, place - row)
            if terms > 4:
                for k in range(3):
                    for m in range(3):
                        for c in range(3):
                            out[i, c, 4 + 3 * k + m] += (g2 * d[k] * d[m] + g1 * (k == m)) * vectors[j, c]
            if j < len(shifts):
                along = d[0] * shifts[j, 0] + d[1] * shifts[j, 1] + d[2] * shifts[j, 2]
                for c in range(3):
                    out[i, c, 0] += g1 * along * momenta[j, c]
                    if terms > 1:
                        for k in range(3):
                            out[i, c, 1 + k] += (g2 * along * d[k] + g1 * shifts[j, k]) * momenta[j, c]
