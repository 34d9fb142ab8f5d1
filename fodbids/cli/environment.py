"""Fit the process to its machine. This must run before numerical libraries are imported."""

import atexit
import ctypes
import gc
import os
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_dir

from fodbids.exit_codes import ExitCode, exiting_with

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_THREAD_POOLS = ("OMP", "OPENBLAS", "MKL", "NUMEXPR")
_CACHES = {
    "NUMBA_CACHE_DIR": "numba",
    "MPLCONFIGDIR": "matplotlib",
    "KERAS_HOME": "keras",
    "DIPY_HOME": "dipy",
    "XDG_CACHE_HOME": "other",
}


def hold_library_threads() -> None:
    """Keep BLAS and OpenMP from starting threads: fodbids spreads the work itself."""
    os.environ.update({f"{pool}_NUM_THREADS": "1" for pool in _THREAD_POOLS})


def tune_memory() -> None:
    """Suit the garbage collector and the allocator to a process that is the command's alone."""
    # The objects that libraries make as they load last, so a search for cycles there is wasted.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # A virtual machine may have to ask its host for each huge page, which costs more than it saves.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    # glibc would map and clear the memory of each array anew, and keep a heap for each thread.
    with suppress(AttributeError, OSError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_TRIM_THRESHOLD, 2**29)


def has_writable_home() -> bool:
    """Containers and compute nodes often have none."""
    return os.access(os.path.expanduser("~"), os.W_OK)


def redirect_caches(folder: Path) -> None:
    """If the home folder is missing or read-only, have libraries keep their caches in `folder`."""
    if not has_writable_home():
        with exiting_with(ExitCode.CANNOT_CREATE):
            folder.mkdir(parents=True, exist_ok=True)
        if "XDG_CACHE_HOME" not in os.environ:  # Templates are only read, so they need not move.
            os.environ.setdefault("TEMPLATEFLOW_HOME", user_cache_dir("templateflow"))
        for variable, name in _CACHES.items():
            os.environ.setdefault(variable, str(folder / name))
