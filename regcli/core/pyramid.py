"""Coarser copies of an image, over the same box in space."""

import numpy as np

from regcli.core.arrays import Array
from regcli.core.grid import Grid
from regcli.core.image import Image
from regcli.core.separable import Band, SeparableMap

_SHORTEST_AXIS = 6
_SOFT_BLUR = 0.53  # voxels of the level
_COARSEST_VOXELS_ACROSS = 16


def level_grid(grid: Grid, spacing: float | Array) -> Grid:
    """`grid` with voxels of about `spacing` mm. Thicker voxels stay as they are, and no axis is shrunk away."""
    shape = np.array(grid.shape)
    factors = spacing / grid.spacing
    wanted = np.where(factors < 1.25, shape, np.ceil(shape / factors - 1e-3))
    return grid.resized(np.maximum(wanted, np.minimum(shape, _SHORTEST_AXIS)).astype(int))


def automatic_shrinks(grid: Grid) -> list[int]:
    """Powers of two, coarsest first, down from the one that leaves the second longest axis about 16 to 31 voxels."""
    across = np.sort(np.where(np.array(grid.shape) > 1, grid.shape * grid.spacing, 0))[1] / grid.finest_spacing
    halvings = int(np.log2(max(across / _COARSEST_VOXELS_ACROSS, 1)) + 1e-3)
    return [2**power for power in range(halvings, -1, -1)]


def _gaussian(distance: Array, factor: float, extra: float = 0.0) -> Array:
    # The width that takes a blur of half a fine voxel to half a coarse one.
    variance = 0.25 * (factor**2 - 1) + 1 / 12 + extra**2
    return np.exp(-0.5 * distance**2 / variance) * (distance < max(1.5 * factor, 3 * extra + 0.01))


def _average(distance: Array, factor: float) -> Array:
    return np.clip((factor + 1) / 2 - distance, 0, 1)


def _spline(distance: Array, factor: float) -> Array:
    t = distance / factor
    return np.asarray(np.maximum(2 - t, 0) ** 3 - 4 * np.maximum(1 - t, 0) ** 3)


_WINDOWS = {"gaussian": _gaussian, "average": _average, "spline": _spline}


def shrink_image(image: Image, spacing: float | Array, pyramid: str = "gaussian") -> Image:
    """The float32 image on `level_grid`, filtered by the window that `pyramid` names."""
    grid = level_grid(image.grid, spacing)
    bands = []
    for fine, coarse, wanted in zip(image.grid.shape, grid.shape, spacing / image.grid.spacing, strict=True):
        factor = fine / coarse
        centres = (np.arange(coarse) + 0.5) * factor - 0.5
        blur = _SOFT_BLUR * wanted if pyramid == "soft" else 0.0
        reach = 0 if fine == coarse and blur < 0.3 else int(np.ceil(2 * factor))
        sources = np.round(centres) + np.arange(-reach, reach + 1)[:, None]
        distance = np.abs(sources - centres)
        weights = _gaussian(distance, factor, blur) if blur else _WINDOWS[pyramid](distance, factor)
        used = weights.any(axis=1)
        bands.append(Band.clamped(sources[used], weights[used] / weights.sum(axis=0), fine))
    return Image(SeparableMap(bands)(image.data), grid)
