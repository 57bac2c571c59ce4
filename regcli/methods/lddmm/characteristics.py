"""The semi-Lagrangian step  s(x) ← s(x − m(x)),  by linear interpolation, and its exact adjoint.

It is stable for any move m. Beyond the border the state continues unchanged.
"""

import numpy as np

from regcli.core.arrays import Array
from regcli.core.kernel import helper, kernel
from regcli.core.threads import share

_ZERO, _ONE = np.float32(0), np.float32(1)


class SemiLagrangian:
    def __init__(self, of_map: bool) -> None:
        self._source = np.float32(of_map)

    def advance(self, state: Array, move: Array) -> Array:
        out = np.empty_like(state)
        share(_gather, state.shape[1] * state.shape[2], state, move, self._source, out, size=4 * out.size)
        return out

    def retreat(self, state: Array, move: Array, adjoint: Array) -> tuple[Array, Array]:
        earlier, of_move, size = np.zeros_like(state), np.empty_like(move), 4 * state.size
        share(_slopes, state.shape[1] * state.shape[2], state, move, self._source, adjoint, of_move, size=size)
        reach = np.abs(move[0]).max(axis=(1, 2))
        share(_scatter, state.shape[1], move, reach, adjoint, earlier, size=size, overlapping=True)
        return earlier, of_move


@helper
def _locate(move: Array, z: int, y: int, offsets: Array, fractions: Array, inside: Array) -> None:
    """For the feet of one row: the flat offset of the cell, the place within it, and 0 where clamped or else 1."""
    for x in range(len(offsets)):
        offsets[x] = 0
    for axis in range(3):
        n, line = move.shape[axis + 1], move[axis, z, y]
        first, step = np.float32((z, y, 0)[axis]), np.float32(axis == 2)
        last, last_cell = np.float32(n - 1), np.float32(max(n - 2, 0))
        for x in range(len(offsets)):
            foot = first + step * np.float32(x) - line[x]
            clamped = min(foot, last) if foot > _ZERO else _ZERO  # NaN becomes 0
            below = min(np.floor(clamped), last_cell)
            fractions[axis, x], inside[axis, x] = clamped - below, _ONE if clamped == foot else _ZERO
            offsets[x] = offsets[x] * np.uint64(n) + np.uint32(np.int32(below))


@helper
def _strides(move: Array) -> tuple[np.uint64, np.uint64, np.uint64]:
    _, nz, ny, nx = move.shape
    return np.uint64(ny * nx * (nz > 1)), np.uint64(nx * (ny > 1)), np.uint64(nx > 1)


@helper
def _fetch(flat: Array, offsets: Array, strides: tuple[np.uint64, ...], corners: Array) -> None:
    dz, dy, dx = strides
    for x in range(len(offsets)):
        at = offsets[x]
        corners[0, x], corners[1, x] = flat[at], flat[at + dx]
        corners[2, x], corners[3, x] = flat[at + dy], flat[at + dy + dx]
        corners[4, x], corners[5, x] = flat[at + dz], flat[at + dz + dx]
        corners[6, x], corners[7, x] = flat[at + dz + dy], flat[at + dz + dy + dx]


@helper
def _row_buffers(columns: int) -> tuple[Array, Array, Array, Array]:
    fractions, inside = np.empty((3, columns), np.float32), np.empty((3, columns), np.float32)
    return np.empty(columns, np.uint64), fractions, inside, np.empty((8, columns), np.float32)


@kernel
def _gather(start: int, stop: int, state: Array, move: Array, source: float, out: Array) -> None:
    offsets, at, inside, corners = _row_buffers(state.shape[3])
    flat = state.reshape(len(state), -1)
    for row in range(start, stop):
        z, y = divmod(row, state.shape[2])
        _locate(move, z, y, offsets, at, inside)
        for channel in range(len(state)):
            _fetch(flat[channel], offsets, _strides(move), corners)
            own, target = move[min(channel, 2), z, y], out[channel, z, y]
            for x in range(len(offsets)):
                fz, fy, fx = at[0, x], at[1, x], at[2, x]
                a = corners[0, x] + fx * (corners[1, x] - corners[0, x])
                b = corners[2, x] + fx * (corners[3, x] - corners[2, x])
                c = corners[4, x] + fx * (corners[5, x] - corners[4, x])
                d = corners[6, x] + fx * (corners[7, x] - corners[6, x])
                near, far = a + fy * (b - a), c + fy * (d - c)
                target[x] = near + fz * (far - near) - source * own[x]


@kernel
def _slopes(start: int, stop: int, state: Array, move: Array, source: float, adjoint: Array, out: Array) -> None:
    offsets, at, inside, corners = _row_buffers(state.shape[3])
    flat, sums = state.reshape(len(state), -1), np.empty((3, len(offsets)), np.float32)
    for row in range(start, stop):
        z, y = divmod(row, state.shape[2])
        _locate(move, z, y, offsets, at, inside)
        for x in range(len(offsets)):
            sums[0, x] = sums[1, x] = sums[2, x] = 0
        for channel in range(len(state)):
            _fetch(flat[channel], offsets, _strides(move), corners)
            weight = adjoint[channel, z, y]
            for x in range(len(offsets)):
                fz, fy, fx = at[0, x], at[1, x], at[2, x]
                a, b, c, d = corners[0, x], corners[2, x], corners[4, x], corners[6, x]
                da, db, dc, dd = corners[1, x] - a, corners[3, x] - b, corners[5, x] - c, corners[7, x] - d
                a, b, c, d = a + fx * da, b + fx * db, c + fx * dc, d + fx * dd
                near_x, far_x = da + fy * (db - da), dc + fy * (dd - dc)
                sums[0, x] += weight[x] * (c - a + fy * (d - c - (b - a)))
                sums[1, x] += weight[x] * (b - a + fz * (d - c - (b - a)))
                sums[2, x] += weight[x] * (near_x + fz * (far_x - near_x))
        for axis in range(3):
            own, target = adjoint[min(axis, len(state) - 1), z, y], out[axis, z, y]
            for x in range(len(offsets)):
                target[x] = -inside[axis, x] * sums[axis, x] - source * own[x]


@kernel
def _scatter(start: int, stop: int, move: Array, reach: Array, adjoint: Array, out: Array) -> None:
    """Writes the planes from `start` to `stop` only, adding in an order that does not depend on them."""
    offsets, at, inside, _ = _row_buffers(move.shape[3])
    flat, plane = out.reshape(len(out), -1), move.shape[2] * move.shape[3]
    first, last = np.uint64(start * plane), np.uint64(stop * plane)
    dz, dy, dx = _strides(move)
    for row in range(move.shape[1] * move.shape[2]):
        z, y = divmod(row, move.shape[2])
        if z + reach[z] + 2 < start or z - reach[z] - 1 > stop:
            continue
        _locate(move, z, y, offsets, at, inside)
        for channel in range(len(out)):
            target, mass = flat[channel], adjoint[channel, z, y]
            for side in range(2):
                for x in range(len(offsets)):
                    corner = offsets[x] + dz * np.uint64(side)
                    if first <= corner < last:
                        both = mass[x] * (at[0, x] if side else _ONE - at[0, x])
                        far = both * at[1, x]
                        near = both - far
                        target[corner] += near - near * at[2, x]
                        target[corner + dx] += near * at[2, x]
                        target[corner + dy] += far - far * at[2, x]
                        target[corner + dy + dx] += far * at[2, x]
