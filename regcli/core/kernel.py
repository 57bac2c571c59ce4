"""The decorators that compile per-voxel loops, and the cache that keeps them compiled.

numba does not notice when a callee in another file changes, so a kernel calls only helpers from its own file.
"""

import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: LLVM picks the scalar or the vector form of a loop by the arrays' addresses, and both must round alike.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

_announce: Callable[[], None] | None = None


def on_first_compilation(announce: Callable[[], None] | None) -> None:
    """Have `announce` called once, just before the first kernel that is not in the cache is compiled."""
    global _announce
    _announce = announce


class _SharedCache(FunctionCache):
    """A cache that many processes may fill at once, and whose failures cost only time."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        global _announce
        try:
            # The parent class would first import all of numba's compiler, a quarter of a second.
            rtsys.initialize(target_context)
            found = self._load_overload(sig, target_context)
        except Exception:  # unpickling a damaged entry can raise anything
            found = None
            with suppress(OSError):
                self.flush()
        if found is None and _announce is not None:
            announce, _announce = _announce, None
            announce()
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        from filelock import FileLock

        # Unlocked, two processes can give one file name to different signatures.
        with suppress(OSError, NotImplementedError), FileLock(Path(self.cache_path) / "kernels.lock", timeout=60):
            super().save_overload(sig, data)


def _private_temporary_folder() -> str:
    """Cached kernels are code, so the folder must be one that nobody else can write."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    folder = Path(tempfile.gettempdir()) / f"regcli-kernels-{user}"
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != user or status.st_mode & 0o077:
        raise PermissionError(folder)
    return str(folder)


def kernel(function: Function) -> Function:
    """Compile on first use. A kernel takes `(start, stop, ...)` and is run by `threads.share`."""
    return _cached(function, fastmath=False)


def summing_kernel(function: Function) -> Function:
    """A kernel that may reorder additions, so that long sums vectorize. Those loops should store nothing."""
    return _cached(function, fastmath={"reassoc"})


def _cached(function: Function, fastmath: bool | set[str]) -> Function:
    compiled = numba.njit(**_OPTIONS, fastmath=fastmath)(function)
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    try:
        compiled._cache = _SharedCache(function)
    except RuntimeError:  # neither the install folder nor HOME is writable
        with suppress(OSError, RuntimeError):
            numba.config.CACHE_DIR = _private_temporary_folder()  # type: ignore[attr-defined]
            compiled._cache = _SharedCache(function)
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """A small function that kernels of the same file call; LLVM inlines it."""
    options: dict[str, Any] = _OPTIONS | {"fastmath": False, "forceinline": True, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))
