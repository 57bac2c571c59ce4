"""The private header of a Siemens mosaic, which tiles a volume's slices into one picture."""

from pathlib import Path

import numpy as np
from pydicom import Dataset

from regcli.core.arrays import Array
from regcli.errors import InputError


def mosaic_tiles(file: Path, dataset: Dataset, normal: Array) -> tuple[int, Array]:
    """The number of slices, and `normal` turned to point from the first to the last."""
    from nibabel.nicom import csareader

    private = csareader.get_csa_header(dataset)
    count = private and csareader.get_n_mosaic(private)
    direction = private and csareader.get_slice_normal(private)
    if not count or direction is None:
        raise InputError(
            f"{file} is a Siemens mosaic without the private header that gives the number and order of its slices. "
            "Export it again, keeping private tags."
        )
    return int(count), normal * np.sign(normal @ direction)
