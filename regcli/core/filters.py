"""Separable convolution with mirrored borders. Every function works on the last three axes of an array."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from regcli.core.arrays import Array, as_float32
from regcli.core.kernel import helper, kernel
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


def convolve(values: Array, taps: Sequence[Array], repeat_edge: bool = True, out: Array | None = None) -> Array:
    """Filter with symmetric, odd-length `taps` that sum to 1, one set per axis. `out` must not be `values`."""
    values = as_float32(values)
    out = np.empty_like(values) if out is None else out
    shape = values.shape[-3:]
    kept = [as_float32(along if n > 1 else np.ones(1)) for along, n in zip(taps, shape, strict=True)]
    mirrors = [
        np.pad(np.arange(n), len(along) // 2, "symmetric" if repeat_edge else "reflect")
        for along, n in zip(kept, shape, strict=True)
    ]
    source, target = (array.reshape(-1, shape[0], shape[1] * shape[2]) for array in (values, out))
    share(_convolve, len(source) * shape[0], tuple(kept), tuple(mirrors), source, target, size=out.size)
    return out


@helper
def _shifted_sum(padded: Array, margin: int, stride: int, taps: Array, out: Array) -> None:
    radius = len(taps) // 2
    middle, weight = padded[margin:], taps[radius]
    for i in range(len(out)):
        out[i] = weight * middle[i]
    for shift in range(1, radius + 1):
        before, after, weight = (
            padded[margin - shift * stride :],
            padded[margin + shift * stride :],
            taps[radius + shift],
        )
        for i in range(len(out)):
            out[i] += weight * (before[i] + after[i])


@kernel
def _convolve(
    start: int, stop: int, taps: tuple[Array, ...], mirrors: tuple[Array, ...], values: Array, out: Array
) -> None:
    """Each plane is one flat array, for long loops. The few sums that wrap around a row's end are redone."""
    _, slices, count = values.shape
    reach_y, reach_x = len(taps[1]) // 2, len(taps[2]) // 2
    rows, columns = len(mirrors[1]) - 2 * reach_y, len(mirrors[2]) - 2 * reach_x
    tall, wide = np.empty(len(mirrors[1]) * columns, np.float32), np.zeros(count + 2 * reach_x, np.float32)
    plane, lines = tall[reach_y * columns :], wide[reach_x : reach_x + count]
    for item in range(start, stop):
        volume, z = divmod(item, slices)
        for i in range(count):
            plane[i] = 0
        for tap in range(len(taps[0])):
            weight, near = taps[0][tap], mirrors[0][z + tap]
            for i in range(count):
                plane[i] += weight * values[volume, near, i]
        for edge in range(2 * reach_y):
            y = edge if edge < reach_y else rows + edge
            target, source = tall[y * columns :], plane[mirrors[1][y] * columns :]
            for i in range(columns):
                target[i] = source[i]
        _shifted_sum(tall, reach_y * columns, columns, taps[1], lines)
        _shifted_sum(wide, reach_x, 1, taps[2], out[volume, z])
        for edge in range(min(2 * reach_x, columns)):
            x = edge // 2 if edge % 2 else columns - 1 - edge // 2
            for y in range(rows):
                total = np.float32(0)
                for tap in range(len(taps[2])):
                    total += taps[2][tap] * lines[np.uint64(y * columns + mirrors[2][x + tap])]
                out[volume, z, np.uint64(y * columns + x)] = total
