"""Code that fodbids no longer uses, and keeps because a release offered it. See `moved.py`."""

import os
import pickle
import shutil
from contextlib import suppress
from math import sqrt
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from fodbids.core.ascent import compiled, shape_at, turned
from fodbids.fitting import stashes
from fodbids.inputs.reading.masks import place_mask
from fodbids.io.images import Image, open_image
from fodbids.io.naming import RunNames, entities
from fodbids.kernels import inner, njit
from fodbids.kernels.lanes import where
from fodbids.kernels.lanes.emitting import call, intrinsic
from fodbids.tractography.directions import Direction

_LARGE = 8_000_000  # bytes
_STAMP = ".linked"
_BLUNTEST = 4.0  # curvature of the log amplitude; a sharp lobe of order 8 has 16
_LARGEST_CORRECTION = 0.4  # radians
_FAINTEST = 1e-6


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> tuple[Any, Any]:
    """In compiled code, start to load `array.flat[index]` into the cache. Any index is safe."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, arguments[1:]), cgutils.voidptr_t)
        hints = map(cgutils.int32_t, (0, 3, 1))  # to read, to keep, data
        call(builder, "llvm.prefetch.p0", ir.VoidType(), address, *hints)

    return types.void(array, types.intp), emit


@compiled
def anticipate(
    rows: np.ndarray, field: np.ndarray, tissues: np.ndarray | None, i: float, j: float, k: float
) -> None:
    """Start to load the voxels around a point, which pays if one streamline is followed alone."""
    a = min(max(int(i + 1), 0), rows.shape[0] - 2)
    b = min(max(int(j + 1), 0), rows.shape[1] - 2)
    c = min(max(int(k + 1), 0), rows.shape[2] - 2)
    width = field.shape[1]
    for n in range(4):  # the next along k is the next row
        u, v = a + (n & 1), b + (n >> 1)
        row = max(rows[u, v, c], rows[u, v, c + 1] - 1)
        for at in range(0, 2 * width + 15, 16):
            prefetch(field, row * width + at)
        if tissues is not None:
            prefetch(tissues, row * 3)
            prefetch(tissues, row * 3 + 5)


@inner
def _power(base: float, exponent: int) -> float:
    result = 1.0
    while exponent > 0:
        if exponent & 1:
            result *= base
        base, exponent = base * base, exponent >> 1
    return result


@compiled
def glide(
    tensor: np.ndarray, order: int, x: float, y: float, z: float, work: np.ndarray, inertia: int
) -> Direction:
    """Move to the crest of the lobe at (x, y, z), but hardly along it.

    Bundles that fan out or cross at a small angle share one long lobe, whose maximum belongs to
    none of them. A streamline that keeps its place along the crest stays in its own bundle. In a
    round lobe this is one Newton step to the maximum; along the crest, that step is multiplied by
    the lobe's roundness to the power `inertia`.
    """
    value, ga, gb, aa, ab, bb = shape_at(tensor, order, x, y, z, work)
    value = max(value, 0.0)
    # The logarithm of a lobe is nearly a parabola.
    scale = where(value > _FAINTEST, order / max(value, _FAINTEST), 0.0)
    ga, gb = ga * scale, gb * scale
    aa, ab, bb = aa * scale + ga * ga, ab * scale + ga * gb, bb * scale + gb * gb
    mean, skew = (aa + bb) / 2, (aa - bb) / 2
    spread = sqrt(skew * skew + ab * ab) + 1e-9
    across = 1 / max(mean + spread, _BLUNTEST)
    along = across * _power(max(mean - spread, 0.0) * across, inertia)
    both, extra = (across + along) / 2, (across - along) / (2 * spread)
    da, db = both * ga + extra * (skew * ga + ab * gb), both * gb + extra * (ab * ga - skew * gb)
    shrink = _LARGEST_CORRECTION / max(sqrt(da * da + db * db), _LARGEST_CORRECTION)
    x, y, z = turned(x, y, z, da * shrink, db * shrink)
    return x, y, z, value * (1 + shrink * (ga * da + gb * db) / 2)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def roundness(
    tensors: np.ndarray, order: int, axes: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """Fill in each lobe's least curvature over its greatest, at its (N, 3) unit axis."""
    for n in range(len(axes)):
        _, _, _, aa, ab, bb = shape_at(tensors[n], order, axes[n, 0], axes[n, 1], axes[n, 2], work)
        mean, spread = (aa + bb) / 2, sqrt((aa - bb) * (aa - bb) / 4 + ab * ab)
        out[n] = max(mean - spread, 0.0) / max(mean + spread, 1e-30)


def read_mask(path: Path, scan: Image) -> tuple[np.ndarray, bool]:
    """A mask on the scan's grid, and whether it had to be resampled."""
    return place_mask(open_image(path), scan, entities(scan.path.name))[:2]


def stash(names: RunNames, value: Any) -> Path:
    """Keep any value for a later step of one's own, pickled like nipype's results."""
    path = names.output_dir / "stash.pkl"
    path.write_bytes(pickle.dumps(value, protocol=5))
    return path


def unstash(path: Path) -> Any:
    """The value in a step's `stash` output. That of `Estimate` is (sh, peaks, mask, affine)."""
    if str(path).endswith(stashes.SCAN_ENDING):
        return stashes.load_scan(path)
    if str(path).endswith(stashes.CALIBRATION_ENDING):
        return stashes.load_calibration(path)
    if str(path).endswith(stashes.FIT_ENDING):
        fitted = stashes.load_fit(path)
        return fitted.sh, fitted.peaks, fitted.mask, fitted.affine
    return pickle.loads(Path(path).read_bytes())


def link_or_copy(source: Path, target: Path) -> None:
    """Link a large file if that works, no other output has it, and a copy's rights are the same."""
    status = source.stat()
    if status.st_size >= _LARGE and status.st_nlink == 1:
        with suppress(OSError):
            target.touch()
            if _rights(target) == _rights(source):
                source.with_name(source.name + _STAMP).write_text(_state(source))
                target.unlink()
                return os.link(source, target)
    shutil.copyfile(source, target)


def forget_edited(scratch: Path) -> None:
    """Have nipype run again each step of a run whose file has changed since it was linked."""
    for stamp in list(scratch.rglob(f"*{_STAMP}")):
        linked = stamp.with_suffix("")
        if not linked.exists() or stamp.read_text() != _state(linked):
            folders = (scratch / folder for folder in stamp.relative_to(scratch).parents)
            for mark in [mark for folder in folders for mark in folder.glob("_0x*.json")]:
                mark.unlink()


def _state(path: Path) -> str:
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns}"


def _rights(path: Path) -> tuple:
    """Owner, group and mode, and the attributes that hold access lists on Linux."""
    status, attributes = path.stat(), {}
    with suppress(AttributeError, OSError):
        attributes = {name: os.getxattr(path, name) for name in os.listxattr(path)}
    return status.st_uid, status.st_gid, status.st_mode, attributes
