"""Where compiled code is kept: apart for each installation, processor and state of the code.

numba checks only the file that holds a kernel, so it would go on running one whose inlined helpers
or constants have changed. Nor can two kinds of processor safely write to one of its folders.
"""

import hashlib
import os
import re
import shutil
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from platformdirs import user_cache_dir

_PACKAGE = Path(__file__).resolve().parents[1]
_IMPORT = re.compile(r"^from fodbids\b([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_OURS = re.compile(r"kernels-([0-9a-f]{16}|\d+\.\d+\.\d+)")
_UNUSED_SECONDS = 30 * 86_400  # longer than a job runs, so no folder is removed under one


@cache
def cache_folder() -> Path | None:
    """A folder in `NUMBA_CACHE_DIR` or else the user's cache; None if neither can be written."""
    name, read_only = f"kernels-{_digest(str(_PACKAGE), *_toolchain())}", list[Path]()
    for base in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), user_cache_dir("fodbids"))):
        folder = Path(base, name).absolute()
        with suppress(OSError):
            is_new = not folder.exists()
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                _remove_unused(folder)
                for precompiled in read_only if is_new else ():
                    _copy(precompiled, folder)
                return folder
            read_only.append(folder)
    return None


@cache
def kernel_folder(source: Path) -> Path | None:
    """The folder for a file's kernels. Those of its earlier states are removed."""
    if (parent := cache_folder()) is None:
        return None
    prefix = f"{source.stem}-{_digest(str(source))}"
    folder = parent / f"{prefix}-{_digest(*map(_text, sorted(_with_imports(source))))}"
    for earlier in set(parent.glob(f"{prefix}-*")) - {folder}:
        shutil.rmtree(earlier, ignore_errors=True)
    return folder


def _toolchain() -> list[str]:
    """The compiler, and the processor that it compiles for."""
    config: Any = numba.config
    features = config.CPU_FEATURES
    with suppress(RuntimeError):  # LLVM cannot list the features of every processor.
        features = binding.get_host_cpu_features().flatten() if features is None else features
    processor = config.CPU_NAME or binding.get_host_cpu_name()
    return [sys.version, numba.__version__, processor, str(features)]


def _with_imports(source: Path) -> set[Path]:
    """A file and all of the package's that it imports, however indirectly."""
    found, waiting = set(), [source]
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            waiting += _imports(path)
    return found


@cache
def _imports(source: Path) -> list[Path]:
    stems = [
        _PACKAGE.joinpath(*module.split("."), name)
        for module, names in _IMPORT.findall(_text(source))
        for name in ("", *re.findall(r"\w+", names))
    ]
    paths = (path for stem in stems for path in (stem / "__init__.py", stem.with_suffix(".py")))
    return [path for path in paths if path.is_file()]


@cache
def _text(source: Path) -> str:
    with suppress(OSError):
        return source.read_text("utf-8")
    return ""


def _digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:16]


def _remove_unused(own: Path) -> None:
    """Mark a folder as in use, and remove those of installations that no longer run."""
    with suppress(OSError):
        os.utime(own)
        for folder in own.parent.iterdir():
            if _OURS.fullmatch(folder.name) and (
                time.time() - folder.stat().st_mtime > _UNUSED_SECONDS
            ):
                shutil.rmtree(folder, ignore_errors=True)


def _copy(precompiled: Path, folder: Path) -> None:
    """numba reads only a cache that it could write, which a read-only image's is not."""
    with suppress(OSError):
        for path in sorted(precompiled.rglob("*.nb[ci]")):  # each kernel's code, then its index
            target = folder / path.relative_to(precompiled)
            target.parent.mkdir(parents=True, exist_ok=True)
            partial = target.with_name(f"{target.name}.{os.getpid()}")
            shutil.copyfile(path, partial).replace(target)
