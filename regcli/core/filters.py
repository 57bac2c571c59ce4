"""Separable convolution with mirrored borders. Every function works on the last three axes of an array."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from regcli.core.arrays import Array, as_float32
from regcli.core.kernel import kernel
from regcli.core.threads import share


def gaussian_taps(sigma: float) -> Array:
    if sigma < 0.2:
        return np.ones(1)
    radius = max(1, round(3 * sigma))
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return np.asarray(taps / taps.sum())


def gaussian(values: Array, sigma: ArrayLike) -> Array:
    """`sigma` is in voxels, one for all axes or one for each. The filter is its own adjoint."""
    return convolve(values, [gaussian_taps(float(along)) for along in np.broadcast_to(np.asarray(sigma), 3)])


def spline_coefficients(values: Array) -> Array:
    """The cubic B-spline coefficients that interpolate `values`, mirrored about the end voxels as in ITK."""
    taps = np.sqrt(3) * (np.sqrt(3) - 2) ** np.abs(np.arange(-12, 13))  # the exact filter, cut at float32 precision
    return convolve(values, [taps] * 3, repeat_edge=False)


def convolve(values: Array, taps: Sequence[Array], repeat_edge: bool = True) -> Array:
    """Filter with symmetric, odd-length `taps` that sum to 1, one set per axis. Returns a new array."""
    values = as_float32(values)
    out = np.empty_like(values)
    shape = values.shape[-3:]
    kept = [as_float32(along if n > 1 else np.ones(1)) for along, n in zip(taps, shape, strict=True)]
    mirrors = [
        np.pad(np.arange(n), len(along) // 2, "symmetric" if repeat_edge else "reflect")
        for along, n in zip(kept, shape, strict=True)
    ]
    source, target = values.reshape(-1, *shape), out.reshape(-1, *shape)
    share(_convolve, len(source) * shape[0], tuple(kept), tuple(mirrors), source, target, size=3 * out.size)
    return out


@kernel
def _convolve(
    start: int, stop: int, taps: tuple[Array, ...], mirrors: tuple[Array, ...], values: Array, out: Array
) -> None:
    _, slices, rows, columns = values.shape
    plane = np.empty((rows, columns), np.float32)
    padded = np.empty(len(mirrors[2]), np.float32)
    radius = len(taps[2]) // 2
    line = padded[radius:]
    for item in range(start, stop):
        volume, z = divmod(item, slices)
        for y in range(rows):
            for x in range(columns):
                plane[y, x] = 0
            for tap in range(len(taps[0])):
                weight, source = taps[0][tap], values[volume, mirrors[0][z + tap], y]
                for x in range(columns):
                    plane[y, x] += weight * source[x]
        for y in range(rows):
            target = out[volume, z, y]
            for x in range(columns):
                line[x] = 0
                target[x] = 0
            for tap in range(len(taps[1])):
                weight, source = taps[1][tap], plane[mirrors[1][y + tap]]
                for x in range(columns):
                    line[x] += weight * source[x]
            for x in range(radius):
                padded[x] = line[mirrors[2][x]]
                line[columns + x] = line[mirrors[2][radius + columns + x]]
            for tap in range(len(taps[2])):
                weight, source = taps[2][tap], padded[tap:]
                for x in range(columns):
                    target[x] += weight * source[x]
