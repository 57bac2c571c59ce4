"""D = mean( m · (1 − c) ),  c = (cov(f, w) + ε) / √((var f + ε)(var w + ε)),  moments weighted by m in a box.

The ε in the numerator puts the optimum at equal images; without it an image registered to itself shrinks.
"""

import numpy as np

from regcli.core.arrays import Array
from regcli.core.kernel import helper, kernel
from regcli.core.threads import share
from regcli.distances.base import Distance, Reference
from regcli.settings.distances import LnccOptions

_ZERO, _ONE = np.float32(0), np.float32(1)
_SUM_BLOCK = 1024


class LocalCrossCorrelation(Distance):
    def __init__(self, options: LnccOptions, reference: Reference) -> None:
        super().__init__(options, reference)
        shape = reference.fixed.shape
        radii = np.floor(options.radius / reference.spacing + 0.6).astype(np.int64)
        self._radii = np.minimum(radii, np.array(shape) - 1)
        self._epsilon = np.float32(options.epsilon)
        self._columns = np.tile(np.arange(shape[2], dtype=np.int32), shape[1])
        self._weight, self._fixed = (array.reshape(shape[0], -1) for array in (reference.weight, reference.fixed))
        # Per window: 1 / Σm, the mean of f, and 1 / √(var f + ε).
        self.moments = np.empty((3, *self._fixed.shape), np.float32)
        arguments = self._weight, self._fixed, self._radii, self._columns, self._epsilon, self.moments
        share(_fixed_moments, shape[0], *arguments, size=4 * reference.fixed.size)

    def evaluate(self, warped: Array, derivative: Array) -> float:
        planes = self._fixed.shape
        sums = np.empty(planes[0])
        images = self._weight, self._fixed, warped.reshape(planes), self.moments
        arguments = *images, self._radii, self._columns, self._epsilon, sums, derivative.reshape(planes)
        share(_correlate, planes[0], *arguments, size=4 * warped.size, overlapping=True)
        return float(sums.sum()) / warped.size


@helper
def _box_in_plane(padded: Array, work: Array, radii: Array, columns: Array, out: Array) -> None:
    """Box sums of a flat plane that lies between rows of zeros in `padded`. `work` has as many zeros at each end.

    Whole planes make long loops; `columns` keeps a window from wrapping into the next row.
    """
    count, width = len(out), columns[-1] + 1
    margin = (len(padded) - count) // 2
    tall, middle = work[margin:], padded[margin:]
    for i in range(count):
        tall[i] = middle[i]
    for shift in range(1, radii[1] + 1):
        above, below = padded[margin - shift * width :], padded[margin + shift * width :]
        for i in range(count):
            tall[i] += above[i] + below[i]
    for i in range(count):
        out[i] = tall[i]
    for shift in range(1, radii[2] + 1):
        left, right, first, last = (
            work[margin - shift :],
            work[margin + shift :],
            np.int32(shift),
            np.int32(width - shift),
        )
        for i in range(count):
            before, after = left[i], right[i]
            out[i] += (before if columns[i] >= first else _ZERO) + (after if columns[i] < last else _ZERO)


@helper
def _window_sums(
    m: Array, a: Array, b: Array, z: int, radii: Array, columns: Array, padded: Array, sums: Array
) -> None:
    """Σm·b, Σm·b² and Σm·a·b over the window of every voxel of plane z."""
    count = len(columns)
    margin = (padded.shape[1] - count) // 2
    first, second, mixed = padded[0, margin:], padded[1, margin:], padded[2, margin:]
    for i in range(count):
        first[i] = second[i] = mixed[i] = 0
    for near in range(max(z - radii[0], 0), min(z + radii[0] + 1, len(m))):
        for i in range(count):
            weighted = m[near, i] * b[near, i]
            first[i] += weighted
            second[i] += weighted * b[near, i]
            mixed[i] += weighted * a[near, i]
    for k in range(3):
        _box_in_plane(padded[k], padded[3], radii, columns, sums[k])


@helper
def _padded_planes(radii: Array, columns: Array) -> Array:
    return np.zeros((4, len(columns) + 2 * (radii[1] * (columns[-1] + 1) + radii[2])), np.float32)


@kernel
def _fixed_moments(
    start: int, stop: int, m: Array, f: Array, radii: Array, columns: Array, epsilon: float, out: Array
) -> None:
    count = len(columns)
    padded, sums = _padded_planes(radii, columns), np.empty((3, count), np.float32)
    total = padded[0, (padded.shape[1] - count) // 2 :]
    for z in range(start, stop):
        _window_sums(m, f, f, z, radii, columns, padded, sums)
        for i in range(count):
            total[i] = 0
        for near in range(max(z - radii[0], 0), min(z + radii[0] + 1, len(m))):
            for i in range(count):
                total[i] += m[near, i]
        _box_in_plane(padded[0], padded[3], radii, columns, sums[2])
        for i in range(count):
            share_each = _ONE / max(sums[2, i], np.float32(1e-6))
            mean = sums[0, i] * share_each
            out[0, z, i], out[1, z, i] = share_each, mean
            out[2, z, i] = _ONE / np.sqrt(max(sums[1, i] * share_each - mean * mean, _ZERO) + epsilon)


@kernel
def _correlate(
    start: int,
    stop: int,
    m: Array,
    f: Array,
    w: Array,
    moments: Array,
    radii: Array,
    columns: Array,
    epsilon: float,
    costs: Array,
    derivative: Array,
) -> None:
    """Streams through the planes; a ring holds the last windows' factors, so no whole volume is stored."""
    slices, count = m.shape
    reach = radii[0]
    padded, sums = _padded_planes(radii, columns), np.empty((3, count), np.float32)
    ring, cost = np.empty((2 * reach + 1, 3, count), np.float32), np.empty(count, np.float32)
    margin = (padded.shape[1] - count) // 2
    of_fixed, of_warped, constant = padded[0, margin:], padded[1, margin:], padded[2, margin:]
    scale = np.float32(1 / m.size)
    for z in range(start - reach, stop + reach):
        if 0 <= z < slices:
            _window_sums(m, f, w, z, radii, columns, padded, sums)
            for i in range(count):
                share_each, fixed_mean = moments[0, z, i], moments[1, z, i]
                mean = sums[0, i] * share_each
                inverse_deviation = _ONE / np.sqrt(max(sums[1, i] * share_each - mean * mean, _ZERO) + epsilon)
                normalizer = inverse_deviation * moments[2, z, i]
                correlation = (sums[2, i] * share_each - mean * fixed_mean + epsilon) * normalizer
                cost[i] = m[z, i] * (_ONE - correlation)
                a = m[z, i] * share_each * normalizer
                b = m[z, i] * share_each * correlation * inverse_deviation * inverse_deviation
                of_fixed[i], of_warped[i], constant[i] = a, b, a * fixed_mean - b * mean
            for k in range(3):
                _box_in_plane(padded[k], padded[3], radii, columns, ring[z % len(ring), k])
            if start <= z < stop:
                costs[z] = 0
                for first in range(0, count, _SUM_BLOCK):
                    block, total = cost[first : first + _SUM_BLOCK], _ZERO
                    for i in range(len(block)):
                        total += block[i]
                    costs[z] += total
        done = z - reach
        if done >= start:
            for i in range(count):
                cost[i] = 0
            for near in range(max(done - reach, 0), min(z + 1, slices)):
                held = ring[near % len(ring)]
                for i in range(count):
                    cost[i] += w[done, i] * held[1, i] - f[done, i] * held[0, i] + held[2, i]
            for i in range(count):
                derivative[done, i] = scale * m[done, i] * cost[i]
