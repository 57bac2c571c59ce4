"""An image carried onto another grid through a transform."""

import numpy as np

from regcli.core.arrays import Array
from regcli.core.filters import convolve
from regcli.core.grid import Grid
from regcli.core.image import Image
from regcli.core.interpolation import Interpolation, sample
from regcli.core.transform import Transform


def resample(
    image: Image,
    grid: Grid,
    transform: Transform | None = None,
    interpolation: Interpolation = "linear",
    fill: float | None = None,
) -> Image:
    """image(transform(x)) at every voxel x of `grid`: float32, except that `nearest` keeps the image's type.

    Points outside the image or on missing data get `fill`, by default the image's background.
    """
    indices = (transform or Transform()).indices(grid, image.grid)
    outside = image.background if fill is None else fill
    if image.data.dtype.kind != "f" or (known := np.isfinite(image.data)).all():
        return Image(sample(image.data, indices, interpolation, outside), grid)
    values = sample(np.where(known, image.data, 0), indices, "linear" if interpolation == "cubic" else interpolation, 0)
    if interpolation != "nearest":
        # Renormalize, so that missing neighbours do not darken what is known.
        values /= np.maximum(sample(known, indices), 1e-3)
    if interpolation == "cubic":
        clear = sample(_far_from(~known), indices) > 0.999
        values[clear] = sample(np.where(known, image.data, 0), indices, "cubic")[clear]
    values[~sample(known, indices, "nearest", False)] = outside
    return Image(values, grid)


def _far_from(missing: Array) -> Array:
    """Voxels whose spline is not visibly disturbed by a missing one."""
    return convolve(missing, [np.ones(9) / 9] * 3) == 0
