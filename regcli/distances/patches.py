"""Patch distances  Pᵣ = K ∗ (I(x + r) − I(x))² / |r|²  for a few offsets r and a window K of three voxels a side.

Images are padded and flattened, so that every neighbour is a fixed number of elements away and loops are long.
What wraps around a row's end lands in the padding.
"""

import numpy as np

from regcli.core.arrays import Array, as_float32
from regcli.core.kernel import helper, kernel
from regcli.core.threads import share

_PADDING = 2  # a neighbour, and that neighbour's window
_SHORTEST_RUN = 4096


class Patches:
    """Works on flat arrays of `length` elements, of which the padded image takes `span`."""

    def __init__(self, shape: tuple[int, ...], spacing: Array, offsets: Array) -> None:
        active = np.array(shape) > 1
        self._padding = _PADDING * active
        self._shape = tuple(shape + 2 * self._padding)
        self._inside = tuple(slice(pad, pad + n) for pad, n in zip(self._padding, shape, strict=True))
        self.strides = np.array([self._shape[1] * self._shape[2], self._shape[2], 1]) * active
        self._run = max(_SHORTEST_RUN, 8 * int(self.strides[1]))
        size, margin = int(np.prod(self._shape)), 2 * int(self.strides.sum())
        self.span = margin, margin + size
        self.length, self._runs = size + 2 * margin, -(-size // self._run)
        self._jumps = offsets @ self.strides
        self._sides = as_float32(np.exp(-0.5 * spacing**2) * active)  # the window's outer taps; the middle one is 1
        self._scales = as_float32(1 / np.square(offsets * spacing).sum(axis=1) / np.prod(1 + 2 * self._sides))

    def zeros(self, *leading: int) -> Array:
        return np.zeros((*leading, self.length), np.float32)

    def interior(self, flat: Array) -> Array:
        """A view of the voxels without their padding."""
        return self._padded(flat)[self._inside]

    def pad(self, image: Array, out: Array) -> Array:
        """Fill the flat `out`, repeating the border voxels."""
        self.interior(out)[...] = image
        for layers in self._padded_axes(out):
            layers[:_PADDING], layers[-_PADDING:] = layers[_PADDING], layers[-_PADDING - 1]
        return out

    def products(self, a: Array, b: Array, out: Array) -> Array:
        """K ∗ (Δᵣa · Δᵣb) / |r|² per offset: P when a is b, and half of P's change when b is a change of a."""
        share(_products, self._runs, *self._layout(), a, b, out, size=8 * self.length)
        return out

    def adjoint(self, a: Array, of_products: Array, scratch: Array, out: Array) -> None:
        """The adjoint of b ↦ `products(a, pad(b))`."""
        share(_adjoint, self._runs, *self._layout(), a, of_products, scratch, size=8 * self.length, overlapping=True)
        for layers in self._padded_axes(scratch):
            layers[_PADDING] += layers[:_PADDING].sum(axis=0)
            layers[-_PADDING - 1] += layers[-_PADDING:].sum(axis=0)
        out[...] = self.interior(scratch)

    def _layout(self) -> tuple[object, ...]:
        return self.span, self._run, self.strides, self._sides, self._jumps, self._scales

    def _padded(self, flat: Array) -> Array:
        return flat[self.span[0] : self.span[1]].reshape(self._shape)

    def _padded_axes(self, flat: Array) -> list[Array]:
        return [np.moveaxis(self._padded(flat), axis, 0) for axis in np.flatnonzero(self._padding)]


@helper
def _window_in_plane(tall: Array, strides: Array, sides: Array, scale: np.float32, work: Array, out: Array) -> None:
    """`tall` begins one row and one column before `out`, and ends as far after it."""
    middle, below, side = tall[strides[1] :], tall[2 * strides[1] :], sides[1]
    for i in range(len(out) + 2 * strides[2]):
        work[i] = middle[i] + side * (tall[i] + below[i])
    middle, right, side = work[strides[2] :], work[2 * strides[2] :], sides[2]
    for i in range(len(out)):
        out[i] = scale * (middle[i] + side * (work[i] + right[i]))


@kernel
def _products(
    start: int,
    stop: int,
    span: tuple[int, int],
    run: int,
    strides: Array,
    sides: Array,
    jumps: Array,
    scales: Array,
    a: Array,
    b: Array,
    out: Array,
) -> None:
    halo = strides[1] + strides[2]
    tall, work = np.empty(run + 2 * halo, np.float32), np.empty(run + 2, np.float32)
    for first in range(span[0] + start * run, span[0] + stop * run, run):
        count = min(run, span[1] - first)
        for k in range(len(jumps)):
            at, jump, side = first - halo, jumps[k], sides[0]
            before, after = at - strides[0], at + strides[0]
            a0, a1, a2, a3, a4, a5 = (
                a[before:],
                a[before + jump :],
                a[at:],
                a[at + jump :],
                a[after:],
                a[after + jump :],
            )
            b0, b1, b2, b3, b4, b5 = (
                b[before:],
                b[before + jump :],
                b[at:],
                b[at + jump :],
                b[after:],
                b[after + jump :],
            )
            if a is b:  # half the loads
                for i in range(count + 2 * halo):
                    tall[i] = (a3[i] - a2[i]) ** 2 + side * ((a1[i] - a0[i]) ** 2 + (a5[i] - a4[i]) ** 2)
            else:
                for i in range(count + 2 * halo):
                    outer = (a1[i] - a0[i]) * (b1[i] - b0[i]) + (a5[i] - a4[i]) * (b5[i] - b4[i])
                    tall[i] = (a3[i] - a2[i]) * (b3[i] - b2[i]) + side * outer
            _window_in_plane(tall, strides, sides, scales[k], work, out[k, first : first + count])


@helper
def _add_within(out: Array, low: int, high: int, at: int, sign: np.float32, values: Array) -> None:
    begin, end = max(at, low), min(at + len(values), high)
    target, source = out[begin:], values[begin - at :]
    for i in range(end - begin):
        target[i] += sign * source[i]


@kernel
def _adjoint(
    start: int,
    stop: int,
    span: tuple[int, int],
    run: int,
    strides: Array,
    sides: Array,
    jumps: Array,
    scales: Array,
    a: Array,
    of_products: Array,
    out: Array,
) -> None:
    """Every jump points forward. A range writes only its own part of `out`, so it redoes the runs just before it."""
    halo, low, high = strides[1] + strides[2], span[0] + start * run, min(span[0] + stop * run, span[1])
    tall, work, flux = np.empty(run + 2 * halo, np.float32), np.empty(run + 2, np.float32), np.empty(run, np.float32)
    own = out[low:high]
    for i in range(len(own)):
        own[i] = 0
    for first in range(max(low - (jumps.max() // run + 1) * run, span[0]), high, run):
        count = min(run, span[1] - first)
        for k in range(len(jumps)):
            at, side = first - halo, sides[0]
            q0, q1, q2 = of_products[k, at - strides[0] :], of_products[k, at:], of_products[k, at + strides[0] :]
            for i in range(count + 2 * halo):
                tall[i] = q1[i] + side * (q0[i] + q2[i])
            _window_in_plane(tall, strides, sides, scales[k], work, flux[:count])
            a0, a1 = a[first:], a[first + jumps[k] :]
            for i in range(count):
                flux[i] *= a1[i] - a0[i]
            _add_within(out, low, high, first, np.float32(-1), flux[:count])
            _add_within(out, low, high, first + jumps[k], np.float32(1), flux[:count])
