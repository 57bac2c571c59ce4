"""Values of a volume at fractional indices: nearest, linear or cubic B-spline, with ITK's border rules.

The versions with gradients, which the solvers use, are in `warp`.
"""

from typing import Literal

import numpy as np

from regcli.core.arrays import Array, as_float32
from regcli.core.filters import spline_coefficients
from regcli.core.kernel import helper, kernel
from regcli.core.threads import share

Interpolation = Literal["nearest", "linear", "cubic"]


def sample(volume: Array, indices: Array, interpolation: Interpolation = "linear", fill: float | None = None) -> Array:
    """`volume` at `indices`, which has shape (3, ...).

    A point beyond the edge of the outermost voxels gets `fill`, or the border's value if that is None.
    `nearest` keeps the volume's type and exact values; the others return float32.
    """
    points = as_float32(indices).reshape(3, -1)
    count = points.shape[1]
    if interpolation == "nearest":
        offsets = np.empty(count, np.int64)
        share(_nearest_offsets, count, volume.shape, points, fill is None, offsets, size=count)
        out = np.ascontiguousarray(volume).reshape(-1)[offsets]
        if fill is not None:
            out[offsets < 0] = fill
    else:
        out = np.empty(count, np.float32)
        source = as_float32(volume) if interpolation == "linear" else spline_coefficients(volume)
        work = _sample_linear if interpolation == "linear" else _sample_cubic
        share(work, count, source, points, fill is None, np.float32(fill or 0), out, size=2 * count)
    return out.reshape(indices.shape[1:])


@helper
def _inside(z: float, y: float, x: float, shape: tuple[int, ...]) -> bool:
    return (min(z, y, x) >= -0.5) & (z < shape[0] - 0.5) & (y < shape[1] - 0.5) & (x < shape[2] - 0.5)


@helper
def _clamp(position: np.float32, n: int) -> np.float32:
    """NaN becomes 0, so that no position can index out of bounds."""
    return min(position, np.float32(n - 1)) if position > 0 else np.float32(0)


@helper
def _cell(position: np.float32, n: int) -> tuple[np.uint64, np.uint64, np.float32]:
    inside = _clamp(position, n)
    below = int(inside)
    return np.uint64(below), np.uint64(min(below + 1, n - 1)), inside - np.float32(below)


@helper
def _blend(a: np.float32, b: np.float32, fraction: np.float32) -> np.float32:
    return a + fraction * (b - a)


@kernel
def _nearest_offsets(start: int, stop: int, shape: tuple[int, ...], points: Array, extend: bool, out: Array) -> None:
    for i in range(start, stop):
        offset = 0
        for axis in range(3):
            offset = offset * shape[axis] + int(_clamp(points[axis, i], shape[axis]) + 0.5)
        out[i] = offset if extend or _inside(points[0, i], points[1, i], points[2, i], shape) else -1


@kernel
def _sample_linear(start: int, stop: int, volume: Array, points: Array, extend: bool, fill: float, out: Array) -> None:
    zs, ys, xs, values = points[0, start:stop], points[1, start:stop], points[2, start:stop], out[start:stop]
    for i in range(stop - start):
        z0, z1, fz = _cell(zs[i], volume.shape[0])
        y0, y1, fy = _cell(ys[i], volume.shape[1])
        x0, x1, fx = _cell(xs[i], volume.shape[2])
        near = _blend(
            _blend(volume[z0, y0, x0], volume[z0, y0, x1], fx), _blend(volume[z0, y1, x0], volume[z0, y1, x1], fx), fy
        )
        far = _blend(
            _blend(volume[z1, y0, x0], volume[z1, y0, x1], fx), _blend(volume[z1, y1, x0], volume[z1, y1, x1], fx), fy
        )
        values[i] = _blend(near, far, fz) if extend | _inside(zs[i], ys[i], xs[i], volume.shape) else fill


@helper
def _mirror(index: int, n: int) -> int:
    index = abs(index)
    return min(abs(min(index, 2 * (n - 1) - index)), n - 1)


@kernel
def _sample_cubic(start: int, stop: int, spline: Array, points: Array, extend: bool, fill: float, out: Array) -> None:
    weights = np.empty((3, 4), np.float32)
    taps = np.empty((3, 4), np.uint64)
    rim = 0.0 if extend else 0.5
    for i in range(start, stop):
        if not (extend or _inside(points[0, i], points[1, i], points[2, i], spline.shape)):
            out[i] = fill
            continue
        for axis in range(3):
            n = spline.shape[axis]
            position = min(points[axis, i], n - 1 + rim) if points[axis, i] > -rim else -rim
            below = int(position + 1) - 1
            t = position - below
            weights[axis, 0] = (1 - t) ** 3 / 6
            weights[axis, 1] = 2 / 3 - t * t * (1 - t / 2)
            weights[axis, 2] = 2 / 3 - (1 - t) ** 2 * (1 + t) / 2
            weights[axis, 3] = t**3 / 6
            for tap in range(4):
                taps[axis, tap] = _mirror(below - 1 + tap, n)
        total = np.float32(0)
        for a in range(4):
            for b in range(4):
                for c in range(4):
                    total += weights[0, a] * weights[1, b] * weights[2, c] * spline[taps[0, a], taps[1, b], taps[2, c]]
        out[i] = total
