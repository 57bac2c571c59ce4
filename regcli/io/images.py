"""Reading and writing images in any format. A format's module, and its library, is imported only when needed."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from regcli.core.image import Image, Series
from regcli.errors import InputError
from regcli.io import nifti, sources
from regcli.io.scans import Header, OpenScan, Scan, damaged, reading

__all__ = ["Header", "Scan", "read_header", "read_image", "read_scan", "source_files", "write_image"]


def source_files(path: Path | str) -> tuple[Path, ...]:
    """Every file whose bytes can change what is read from `path`."""
    path = Path(path)
    with reading(path):
        path.stat()
        return tuple(dict.fromkeys(sources.header_and_data(path)))


def read_header(path: Path | str, series: str | None = None) -> Header:
    with reading(Path(path)):
        return _open(Path(path), series).header


def read_scan(path: Path | str, series: str | None = None) -> Scan:
    """Voxels keep their stored type unless the file scales them. Inf becomes NaN, the mark of missing data."""
    with reading(Path(path)):
        return _read(Path(path), _open(Path(path), series))


def read_image(path: Path | str, series: str | None = None) -> tuple[Image, Header]:
    """One volume or slice."""
    with reading(Path(path)):
        opened = _open(Path(path), series)
        if opened.header.frames > 1:
            raise InputError(
                f"{path} is 4D, with {opened.header.frames} frames. "
                "Use `reg series` to align its frames, or give one frame of it."
            )
        scan = _read(Path(path), opened)
    assert isinstance(scan.content, Image)
    return scan.content, scan.header


def write_image(path: Path | str, content: Image | Series) -> None:
    """Write whole or not at all, in the format that the suffix names. No value is ever changed."""
    dtype = content.data.dtype.newbyteorder("=")
    dtype = {"?": np.dtype(np.uint8), "e": np.dtype(np.float32)}.get(dtype.char, dtype)
    nifti.write(Path(path), replace(content, data=content.data.astype(dtype, copy=False)))


def _open(path: Path, series: str | None) -> OpenScan:
    if path.stat().st_size == 0:
        raise damaged(path, "it is empty")
    return nifti.open_scan(path)


def _read(path: Path, opened: OpenScan) -> Scan:
    header = opened.header
    if header.components > 1:
        raise InputError(
            f"{path} has {header.components} values per voxel, like a displacement field. Give a scalar image."
        )
    data = opened.read_voxels().reshape(header.frames, *header.grid.shape)
    data = np.require(data, data.dtype.newbyteorder("="), ["C", "A", "W", "E"])
    if data.dtype.kind == "f" and not (np.isfinite(data.min()) and np.isfinite(data.max())):
        data[np.isinf(data)] = np.nan
    return Scan(
        Image(data[0], header.grid) if header.frames == 1 else Series(data, header.grid, header.time_step), header
    )
