"""The moving image sampled at positions that are linear between nodes, with its exact derivative.

Positions are fractional indices of the moving image, given at the nodes of a grid parallel to the fixed one.
The eight corners are nodes enough for an affine map. Beyond the moving image its border value continues.
"""

import numpy as np

from regcli.core.arrays import Array, as_float32
from regcli.core.filters import spline_coefficients
from regcli.core.grid import Grid
from regcli.core.kernel import helper, kernel
from regcli.core.separable import SeparableMap
from regcli.core.threads import share

_ZERO, _ONE = np.float32(0), np.float32(1)


class Warp:
    """Holds its buffers: `warped` and `slopes` (∂warped/∂position) belong to the latest `forward`."""

    def __init__(self, moving: Array, grid: Grid, nodes: Grid, interpolation: str = "linear") -> None:
        positions = grid.positions_in(nodes)
        assert positions is not None, "the nodes must be parallel to the grid"
        self._prolong = SeparableMap.linear(positions, nodes.shape)
        self._cubic = interpolation == "cubic"
        self._moving = np.pad(spline_coefficients(moving), 2, "reflect") if self._cubic else as_float32(moving)
        self._node_shape = nodes.shape
        self.warped = np.empty(grid.shape, np.float32)
        self.slopes = np.empty((3, *grid.shape), np.float32)

    def forward(self, positions: Array) -> Array:
        """The warped image for node positions of shape (3, *nodes.shape)."""
        bands = self._prolong.bands
        sources, weights = tuple(band.sources for band in bands), tuple(band.weights for band in bands)
        rows, size = self.warped.size // self.warped.shape[2], 4 * self.warped.size
        arguments = as_float32(positions), sources, weights, self._moving, self.warped, self.slopes
        share(_warp_cubic if self._cubic else _warp_linear, rows, *arguments, size=size)
        return self.warped

    def backward(self, derivative: Array) -> Array:
        """The adjoint of `tangent`: from ∂D/∂warped to ∂D/∂positions."""
        along_z, along_y, along_x = (band.transposed for band in self._prolong.bands)
        planes = np.empty((3, self.warped.shape[0], *self._node_shape[1:]), np.float32)
        sources, weights = (along_y.sources, along_x.sources), (along_y.weights, along_x.weights)
        share(
            _restrict_planes, planes.shape[1], derivative, self.slopes, sources, weights, planes, size=derivative.size
        )
        return planes if along_z.is_identity else along_z.apply(planes, axis=1)

    def tangent(self, change: Array) -> Array:
        """How the warped image changes, to first order, when the node positions change."""
        fine, out = self._prolong(change), np.empty_like(self.warped)
        share(_along_slopes, len(out), fine.reshape(3, len(out), -1), self.slopes, out, size=out.size)
        return out


@helper
def _prolong_row(
    nodes: Array, sources: tuple[Array, ...], weights: tuple[Array, ...], z: int, y: int, coarse: Array, out: Array
) -> None:
    z0, z1, fz = sources[0][0, z], sources[0][1, z], weights[0][1, z]
    y0, y1, fy = sources[1][0, y], sources[1][1, y], weights[1][1, y]
    below, above, fx = sources[2][0], sources[2][1], weights[2][1]
    for axis in range(3):
        for x in range(len(coarse)):
            near = nodes[axis, z0, y0, x] + fy * (nodes[axis, z0, y1, x] - nodes[axis, z0, y0, x])
            far = nodes[axis, z1, y0, x] + fy * (nodes[axis, z1, y1, x] - nodes[axis, z1, y0, x])
            coarse[x] = near + fz * (far - near)
        for x in range(len(fx)):
            out[axis, x] = coarse[below[x]] + fx[x] * (coarse[above[x]] - coarse[below[x]])


@helper
def _cell(position: np.float32, n: int) -> tuple[np.uint32, np.float32, np.float32]:
    """The voxel below a position, the fraction beyond it, and 0 outside the image or else 1. NaN counts as outside."""
    inside = min(position, np.float32(n - 1)) if position > _ZERO else _ZERO
    below = min(np.floor(inside), np.float32(max(n - 2, 0)))
    return np.uint32(np.int32(below)), inside - below, _ONE if (inside == position) & (n > 1) else _ZERO


@kernel
def _warp_linear(
    start: int,
    stop: int,
    nodes: Array,
    sources: tuple[Array, ...],
    weights: tuple[Array, ...],
    moving: Array,
    warped: Array,
    slopes: Array,
) -> None:
    nz, ny, nx = moving.shape
    columns, flat = warped.shape[2], moving.reshape(-1)
    dz, dy, dx = np.uint64(ny * nx * (nz > 1)), np.uint64(nx * (ny > 1)), np.uint64(nx > 1)
    # Separate local buffers and short loops let LLVM vectorize all but the gathers.
    coarse, at = np.empty(nodes.shape[3], np.float32), np.empty((3, columns), np.float32)
    offsets, live = np.empty(columns, np.uint64), np.empty((3, columns), np.float32)
    pairs = np.empty((4, 2 * columns), np.float32)
    for row in range(start, stop):
        z, y = divmod(row, warped.shape[1])
        _prolong_row(nodes, sources, weights, z, y, coarse, at)
        for x in range(columns):
            offsets[x] = 0
        for axis in range(3):
            n, position, inside = moving.shape[axis], at[axis], live[axis]
            for x in range(columns):
                below, position[x], inside[x] = _cell(position[x], n)
                offsets[x] = offsets[x] * np.uint64(n) + below
        for x in range(columns):
            first = offsets[x]
            pairs[0, 2 * x], pairs[0, 2 * x + 1] = flat[first], flat[first + dx]
            pairs[1, 2 * x], pairs[1, 2 * x + 1] = flat[first + dy], flat[first + dy + dx]
            pairs[2, 2 * x], pairs[2, 2 * x + 1] = flat[first + dz], flat[first + dz + dx]
            pairs[3, 2 * x], pairs[3, 2 * x + 1] = flat[first + dz + dy], flat[first + dz + dy + dx]
        for x in range(columns):
            fz, fy, fx = at[0, x], at[1, x], at[2, x]
            a, b, c, d = pairs[0, 2 * x], pairs[1, 2 * x], pairs[2, 2 * x], pairs[3, 2 * x]
            da, db = pairs[0, 2 * x + 1] - a, pairs[1, 2 * x + 1] - b
            dc, dd = pairs[2, 2 * x + 1] - c, pairs[3, 2 * x + 1] - d
            a, b, c, d = a + fx * da, b + fx * db, c + fx * dc, d + fx * dd
            near, far = a + fy * (b - a), c + fy * (d - c)
            near_x, far_x = da + fy * (db - da), dc + fy * (dd - dc)
            warped[z, y, x] = near + fz * (far - near)
            slopes[0, z, y, x] = live[0, x] * (far - near)
            slopes[1, z, y, x] = live[1, x] * (b - a + fz * (d - c - (b - a)))
            slopes[2, z, y, x] = live[2, x] * (near_x + fz * (far_x - near_x))


@helper
def _spline_weights(t: np.float32) -> tuple[tuple[np.float32, ...], tuple[np.float32, ...]]:
    """The four cubic B-spline weights at fraction `t`, and their derivatives."""
    s, half, sixth = _ONE - t, np.float32(0.5), np.float32(1 / 6)
    first, last = sixth * s * s * s, sixth * t * t * t
    second = np.float32(2 / 3) - t * t * (_ONE - half * t)
    slope_first, slope_last, slope_second = -half * s * s, half * t * t, t * (np.float32(1.5) * t - np.float32(2))
    return (
        (first, second, _ONE - first - second - last, last),
        (slope_first, slope_second, -slope_first - slope_second - slope_last, slope_last),
    )


@kernel
def _warp_cubic(
    start: int,
    stop: int,
    nodes: Array,
    sources: tuple[Array, ...],
    weights: tuple[Array, ...],
    spline: Array,
    warped: Array,
    slopes: Array,
) -> None:
    """`spline` holds the coefficients with two more on every side."""
    coarse, at = np.empty(nodes.shape[3], np.float32), np.empty((3, warped.shape[2]), np.float32)
    for row in range(start, stop):
        z, y = divmod(row, warped.shape[1])
        _prolong_row(nodes, sources, weights, z, y, coarse, at)
        for x in range(warped.shape[2]):
            k, fz, live_z = _cell(at[0, x], spline.shape[0] - 4)
            j, fy, live_y = _cell(at[1, x], spline.shape[1] - 4)
            i, fx, live_x = _cell(at[2, x], spline.shape[2] - 4)
            (wz, sz), (wy, sy), (wx, sx) = _spline_weights(fz), _spline_weights(fy), _spline_weights(fx)
            value = slope_z = slope_y = slope_x = _ZERO
            for a in range(4):
                plane = plane_y = plane_x = _ZERO
                for b in range(4):
                    line = line_x = _ZERO
                    for c in range(4):
                        coefficient = spline[np.uint64(k + a + 1), np.uint64(j + b + 1), np.uint64(i + c + 1)]
                        line, line_x = line + wx[c] * coefficient, line_x + sx[c] * coefficient
                    plane, plane_y, plane_x = plane + wy[b] * line, plane_y + sy[b] * line, plane_x + wy[b] * line_x
                value, slope_z = value + wz[a] * plane, slope_z + sz[a] * plane
                slope_y, slope_x = slope_y + wz[a] * plane_y, slope_x + wz[a] * plane_x
            warped[z, y, x] = value
            slopes[0, z, y, x] = live_z * slope_z
            slopes[1, z, y, x] = live_y * slope_y
            slopes[2, z, y, x] = live_x * slope_x


@kernel
def _restrict_planes(
    start: int,
    stop: int,
    derivative: Array,
    slopes: Array,
    sources: tuple[Array, ...],
    weights: tuple[Array, ...],
    out: Array,
) -> None:
    line, sums = np.empty(derivative.shape[2], np.float32), np.empty(out.shape[3], np.float32)
    for z in range(start, stop):
        for axis in range(3):
            for node_y in range(out.shape[2]):
                for x in range(len(line)):
                    line[x] = 0
                for tap in range(len(sources[0])):
                    y, weight = sources[0][tap, node_y], weights[0][tap, node_y]
                    if weight != 0:
                        for x in range(len(line)):
                            line[x] += weight * derivative[z, y, x] * slopes[axis, z, y, x]
                for x in range(len(sums)):
                    sums[x] = 0
                for tap in range(len(sources[1])):
                    for x in range(len(sums)):
                        sums[x] += weights[1][tap, x] * line[sources[1][tap, x]]
                for x in range(len(sums)):
                    out[axis, z, node_y, x] = sums[x]


@kernel
def _along_slopes(start: int, stop: int, change: Array, slopes: Array, out: Array) -> None:
    for z in range(start, stop):
        target, a, b, c = out[z].ravel(), slopes[0, z].ravel(), slopes[1, z].ravel(), slopes[2, z].ravel()
        for i in range(len(target)):
            target[i] = a[i] * change[0, z, i] + b[i] * change[1, z, i] + c[i] * change[2, z, i]
