"""How regular a deformation is: its Jacobian determinant, its cells, and how far it moves things."""

import numpy as np

from regcli.core.arrays import Array
from regcli.core.grid import Grid
from regcli.topology.cells import CellCounts

_CHUNK = 1 << 16  # voxels; the temporaries stay in cache


def summarize(
    displacement: Array, grid: Grid, jacobian: Array, cells: CellCounts, mask: Array | None = None
) -> dict[str, float]:
    """Plain numbers. `mask`, nonzero where it counts and on `grid`, limits everything except the cell counts.

    The logarithm exists only where the determinant is positive, so `sd_log_jacobian` is taken there.
    """
    vectors, determinants = displacement.reshape(3, grid.size), jacobian.reshape(grid.size)
    if mask is not None:
        inside = mask.reshape(grid.size) != 0
        vectors, determinants = vectors[:, inside], determinants[inside]
    positive, logs, squares, travel, farthest = 0, 0.0, 0.0, 0.0, 0.0
    for start in range(0, len(determinants), _CHUNK):
        values, (x, y, z) = determinants[start : start + _CHUNK], vectors[:, start : start + _CHUNK]
        log = np.log(values if values.min() > 0 else values[values > 0]).astype(np.float64)
        lengths = np.sqrt(x * x + y * y + z * z)
        positive, logs, squares = positive + log.size, logs + float(log.sum()), squares + float((log * log).sum())
        travel, farthest = travel + float(lengths.sum()), max(farthest, float(lengths.max()))
    spread = {"sd_log_jacobian": max(squares / positive - (logs / positive) ** 2, 0.0) ** 0.5} if positive else {}
    return {
        "jacobian_min": float(determinants.min()),
        "jacobian_max": float(determinants.max()),
        **spread,
        "folded_cells": cells.folded,
        "convex_cells": cells.convex,
        "concave_cells": cells.concave,
        "twisted_cells": cells.twisted,
        "displacement_mean_mm": travel / len(determinants),
        "displacement_max_mm": farthest,
    }
