"""numba's `njit`, with compiled code kept out of the installed package.

numba would write beside the source. pip does not know those files, so they outlast an uninstall,
and the folders that hold them then shadow the next install.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from fodbids.kernels.cache import cache_folder, kernel_folder

__all__ = ["cache_folder", "inner", "njit"]


def njit(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Like `numba.njit`. It leaves the caches of a host program's own kernels where they are."""
    if function is None:
        return lambda function: njit(function, **options)
    folder = kernel_folder(Path(function.__code__.co_filename)) if options.get("cache") else None
    # No kernel is passed to another as a value, and the wrapper for that is slow to compile.
    options |= {"cache": folder is not None, "no_cfunc_wrapper": True}
    config: Any = numba.config
    theirs, config.CACHE_DIR = config.CACHE_DIR, str(folder or "")
    try:
        return numba.njit(function, **options)  # noqa: TID251
    finally:
        config.CACHE_DIR = theirs


inner = njit(
    fastmath=True, error_model="numpy", _nrt=False, forceinline=True, no_cpython_wrapper=True
)
"""For a private part of a kernel, which makes no arrays. Python must not call it."""
