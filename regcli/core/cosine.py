"""The orthonormal cosine transform (DCT-II), which diagonalizes the Laplacian with mirrored borders."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from regcli.core.arrays import Array, as_float32
from regcli.core.threads import share, thread_count

# Up to this length a matrix product beats the FFT, above all for prime lengths, and spares importing SciPy.
_LONGEST_DENSE_AXIS = 700
_ROWS_PER_PRODUCT = 256


def laplacian_eigenvalues(shape: Sequence[int], spacing: Array) -> list[Array]:
    """Per axis, the eigenvalues of minus the second difference, shaped to broadcast against each other."""
    along = [(2 * np.sin(np.pi * np.arange(n) / (2 * n)) / step) ** 2 for n, step in zip(shape, spacing, strict=True)]
    return list(np.meshgrid(*map(as_float32, along), indexing="ij", sparse=True))


def cosine_transform(values: Array, inverse: bool = False) -> Array:
    """Along the last three axes. The inverse is also the adjoint."""
    values = as_float32(values)
    for axis in range(values.ndim - 3, values.ndim):
        n = values.shape[axis]
        if n > _LONGEST_DENSE_AXIS:
            from scipy import fft

            values = (fft.idct if inverse else fft.dct)(values, axis=axis, norm="ortho", workers=thread_count())
        elif n > 1:
            values = multiply_along(_cosines(n).T if inverse else _cosines(n), values, axis)
    return values


def multiply_along(matrix: Array, values: Array, axis: int) -> Array:
    """A dense float32 matrix applied along one axis, in products whose sizes do not depend on the thread count."""
    rows, columns = matrix.shape
    out = np.empty((*values.shape[:axis], rows, *values.shape[axis + 1 :]), np.float32)
    outer = int(np.prod(values.shape[:axis]))
    source, target = values.reshape(outer, columns, -1), out.reshape(outer, rows, -1)
    inner = source.shape[2]
    parts = -(-(outer if inner == 1 else inner) // _ROWS_PER_PRODUCT)

    def across_rows(start: int, stop: int) -> None:
        for part in range(start, stop):
            span = slice(part * _ROWS_PER_PRODUCT, (part + 1) * _ROWS_PER_PRODUCT)
            np.matmul(source[span, :, 0], matrix.T, out=target[span, :, 0])

    def across_columns(start: int, stop: int) -> None:
        for part in range(start, stop):
            span = slice(part * _ROWS_PER_PRODUCT, (part + 1) * _ROWS_PER_PRODUCT)
            np.matmul(matrix, source[:, :, span], out=target[:, :, span])

    def across_planes(start: int, stop: int) -> None:
        np.matmul(matrix, source[start:stop], out=target[start:stop])

    if inner == 1 or parts > outer:
        share(across_rows if inner == 1 else across_columns, parts, size=out.size)
    else:
        share(across_planes, outer, size=out.size)
    return out


@lru_cache(maxsize=16)
def _cosines(n: int) -> Array:
    matrix = np.sqrt(2 / n) * np.cos(np.pi * np.outer(np.arange(n), np.arange(n) + 0.5) / n)
    matrix[0] /= np.sqrt(2)
    return as_float32(matrix)
