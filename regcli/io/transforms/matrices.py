"""A matrix as bare text. FLIRT, NiftyReg and greedy all write this, and mean different things by it."""

from pathlib import Path

import numpy as np

from regcli.core.arrays import Array
from regcli.errors import InputError
from regcli.io.atomic import replacing
from regcli.io.transforms.stored import embedded


def parse_matrix(path: Path, text: str) -> tuple[Array, int] | None:
    """The 4×4 matrix and the dimension it was written for; None if the text is not 3×3 or 4×4 numbers."""
    lines = [line.split("#")[0].replace(",", " ").split() for line in text.split("\n", 100)]
    try:
        # Some versions of FLIRT write hexadecimal floats.
        rows = [[float.fromhex(word) if "x" in word else float(word) for word in line] for line in lines if line]
    except (ValueError, OverflowError):
        return None
    if len(rows) not in (3, 4) or any(len(row) != len(rows) for row in rows):
        return None
    matrix = np.array(rows)
    if not np.allclose(matrix[-1], np.eye(len(rows))[-1], atol=1e-4):
        raise InputError(f"{path}: the last row is not 0 … 0 1, so this is no affine matrix. It may be transposed.")
    return embedded(matrix[:-1, :-1], matrix[:-1, -1]), len(rows) - 1


def write_matrix(path: Path, matrix: Array, ndim: int = 3) -> None:
    kept = [*range(ndim), 3]
    lines = (" ".join(f"{value + 0.0:.12g}" for value in row) for row in matrix[np.ix_(kept, kept)])
    with replacing(path) as temporary:
        temporary.write_bytes("".join(line + "\n" for line in lines).encode("ascii"))
