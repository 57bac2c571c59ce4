"""The private headers of a Siemens mosaic, which tiles a volume's slices into one picture."""

import re
from pathlib import Path

import numpy as np
from pydicom import Dataset

from regcli.core.arrays import Array
from regcli.errors import InputError

_PRIVATE_GROUP = 0x0029
_AXES = ("Sag", "Cor", "Tra")


def mosaic_tiles(file: Path, dataset: Dataset, normal: Array) -> tuple[int, Array]:
    """The number of slices, and `normal` turned to point from the first tile to the last."""
    count, direction = _from_image_header(dataset) or _from_protocol(dataset)
    if count < 1 or not abs(normal @ direction) > 0:
        raise InputError(
            f"{file} is a Siemens mosaic without the private header that gives the number and order of its slices. "
            "Export it again, keeping private tags."
        )
    return count, normal * np.sign(normal @ direction)


def _from_image_header(dataset: Dataset) -> tuple[int, Array] | None:
    from nibabel.nicom import csareader

    header = csareader.get_csa_header(dataset)
    if header is None:
        return None
    count, direction = csareader.get_n_mosaic(header), csareader.get_slice_normal(header)
    return (int(count), direction) if count and direction is not None else None


def _from_protocol(dataset: Dataset) -> tuple[int, Array]:
    """Anonymizers may keep only the protocol text, which leaves out every value that is zero."""
    blobs = [element.value for element in dataset.group_dataset(_PRIVATE_GROUP) if isinstance(element.value, bytes)]
    values = dict(re.findall(r"sSliceArray\.(\S+)\s*=\s*(\S+)", b"\n".join(blobs).decode("latin-1")))
    first, second = (
        np.array([float(values.get(f"asSlice[{index}].sPosition.d{axis}", 0)) for axis in _AXES]) for index in (0, 1)
    )
    count, direction = int(values.get("lSize", 0)), second - first
    is_reversed = int(values.get(f"ucImageNumb{_AXES[np.abs(direction).argmax()]}", "0"), 0)
    # A count of 1 is a 3D slab, whose partitions the list does not describe.
    return count * (count > 1), -direction if is_reversed else direction
