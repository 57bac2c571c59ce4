"""Writing one file whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from regcli.errors import InputError, RegError

_KEPT_NAME_LENGTH = 50  # enough for any suffix, and within every file system's limit


@contextmanager
def replacing(path: Path | str, suffix: str = "") -> Iterator[Path]:
    """Yield a hidden neighbour of `path` that ends like it, or in `suffix`; it becomes `path` on success."""
    path = Path(path)
    target = Path(os.path.realpath(path))  # write through a link instead of replacing it
    if target.exists() and not target.is_file():
        raise InputError(f"{path} exists and is not an ordinary file. Choose another output name.")
    temporary = target.with_name(f".reg-{os.urandom(4).hex()}-{path.name[-_KEPT_NAME_LENGTH:]}{suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose a folder you can write to.") from error
    try:
        yield temporary
        temporary.replace(target)
    except OSError as error:
        raise RegError(
            f"{path} could not be written: {error.strerror or error}. Check the free space and permissions."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
