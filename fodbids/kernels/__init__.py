"""numba's `njit`, with compiled code kept out of the installed package.

numba would write beside the source. pip does not know those files, so they outlast an uninstall,
and the folders that hold them then shadow the next install.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from platformdirs import user_cache_dir

from fodbids import __version__


@cache
def cache_folder() -> Path | None:
    """`NUMBA_CACHE_DIR` or else the user's cache folder; None if neither can be written."""
    for base in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), user_cache_dir("fodbids"))):
        # numba does not notice a change in a kernel that another file's kernel has inlined.
        folder = Path(base, f"kernels-{__version__}").absolute()
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def njit(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Like `numba.njit`. It leaves the caches of a host program's own kernels where they are."""
    if function is None:
        return lambda function: njit(function, **options)
    folder = cache_folder() if options.get("cache") else None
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
