"""The orthonormal sine transform (DST-I), which diagonalizes the Laplacian with zero boundary values.

Arrays include the boundary: the first and last entry along each axis of more than one entry, which stay zero.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from regcli.core.arrays import Array, as_float32
from regcli.core.cosine import multiply_along
from regcli.core.threads import thread_count

_LONGEST_DENSE_AXIS = 700  # beyond it the FFT beats a matrix product


def dirichlet_eigenvalues(shape: Sequence[int], spacing: Array) -> Array:
    """Those of minus the Laplacian, laid out as the coefficients are; all are positive."""
    along = [
        (2 * np.sin(np.pi * np.maximum(np.arange(n), 1) / (2 * (n - 1))) / step) ** 2 if n > 1 else np.zeros(1)
        for n, step in zip(shape, spacing, strict=True)
    ]
    return as_float32(along[0][:, None, None] + along[1][:, None] + along[2])


def sine_transform(values: Array) -> Array:
    """Along the last three axes. It is its own adjoint and, inside the boundary, its own inverse."""
    values = as_float32(values)
    for axis in range(values.ndim - 3, values.ndim):
        n = values.shape[axis]
        if n > _LONGEST_DENSE_AXIS:
            from scipy import fft

            inside, out = (slice(None),) * axis + (slice(1, -1),), np.zeros_like(values)
            out[inside] = fft.dst(values[inside], type=1, axis=axis, norm="ortho", workers=thread_count())
            values = out
        elif n > 1:
            values = multiply_along(_sines(n), values, axis)
    return values


@lru_cache(maxsize=16)
def _sines(n: int) -> Array:
    inside = np.arange(1, n - 1)
    return as_float32(np.pad(np.sqrt(2 / (n - 1)) * np.sin(np.pi * np.outer(inside, inside) / (n - 1)), 1))
