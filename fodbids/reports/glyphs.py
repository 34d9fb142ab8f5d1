"""Find where fibres cross, and draw the fODFs there by casting rays."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from fodbids.core import harmonics
from fodbids.core.parallel import Workers
from fodbids.core.sphere import lengths, unit
from fodbids.reports.colours import ceiling
from fodbids.reports.views import Plane, Stage

_COLUMNS, _ROWS = 16, 11
_PIXELS, _DEPTHS = 56, 19


@dataclass(frozen=True, eq=False)
class Region:
    """A rectangle in one slice of the stage; `rows` and `columns` index `plane.cut`."""

    plane: Plane
    index: int
    rows: slice
    columns: slice

    def cut(self, volume: np.ndarray) -> np.ndarray:
        """The rectangle of an arranged volume."""
        return self.plane.cut(volume, self.index)[self.rows, self.columns]


def crossing_region(stage: Stage, peaks: np.ndarray, fa: np.ndarray) -> Region:
    """The rectangle with the most strong, in-plane pairs of peaks in tissue of middling FA.

    `peaks` (X, Y, Z, K, 3) and `fa` are arranged on the stage. Where nothing crosses, the
    strongest single fibres win. Artefacts gather at the mask's edge, and a second peak at a high
    FA is mostly spurious, so both count little.
    """
    window = np.maximum(0.3 * stage.extent.max() / stage.spacing, 1).astype(int)
    depth = ndimage.uniform_filter(stage.mask.astype(np.float32), window, mode="constant")
    ranks = np.quantile(fa[stage.mask], [0.3, 0.6, 0.8, 0.93])
    weight = depth[stage.mask] ** 3 * np.interp(fa[stage.mask], ranks, [0.05, 1, 1, 0.05])
    pairs, candidates = peaks[stage.mask][:, :2], []
    for plane in stage.planes:
        flat = lengths(pairs.reshape(-1, 3) @ stage.camera(plane)[:2].T.astype(np.float32))
        weakest = flat.reshape(len(pairs), -1)[:, -1] + 0.05 * flat[:: pairs.shape[1]]
        score = np.zeros(fa.shape, np.float32)
        score[stage.mask] = weakest * weight
        pictures = np.array([plane.cut(score, i) for i in range(fa.shape[plane.through])])
        size = np.minimum([1, _ROWS, _COLUMNS], pictures.shape)
        totals = ndimage.uniform_filter(pictures, size, mode="constant") * size.prod()
        centre = np.array(np.unravel_index(totals.argmax(), totals.shape))
        index, row, column = np.clip(centre - size // 2, 0, pictures.shape - size)
        rows, columns = slice(row, row + size[1]), slice(column, column + size[2])
        candidates.append((totals.max(), Region(plane, int(index), rows, columns)))
    return max(candidates, key=lambda candidate: candidate[0])[1]


def draw_glyphs(
    sh: np.ndarray, camera: np.ndarray, background: np.ndarray, workers: Workers | None = None
) -> np.ndarray:
    """A picture of (rows, columns, C) fODFs over a (rows, columns, 3) background.

    Glyphs share one scale, except that the largest are shrunk to fit their square.
    """
    rows, columns, count = sh.shape
    across = (np.arange(_PIXELS) + 0.5) / _PIXELS * 2 - 1
    depths = np.linspace(1, -1, _DEPTHS)
    up, right, near = np.meshgrid(-across, across, depths, indexing="ij")
    rays = (np.stack([right, up, near], -1) @ camera).astype(np.float32)
    radius = np.linalg.norm(rays, axis=-1)
    sampling = harmonics.basis(unit(rays).reshape(-1, 3), harmonics.order_of(count)).T
    tallest = (sh @ sampling[:, ::53]).max(-1)
    scaled = 0.98 * sh / np.maximum(tallest, ceiling(tallest, 35))[..., None]

    picture = np.empty((rows, _PIXELS, columns, _PIXELS, 3), np.float32)

    def draw(part: slice) -> None:
        row = part.start
        inside = (scaled[row] @ sampling).reshape(columns, *radius.shape) - radius
        depth, cover = _front_surface(inside, depths)
        points = np.stack(np.broadcast_arrays(right[..., 0], up[..., 0], depth), -1) @ camera
        slope = np.hypot(*np.gradient(depth, across, across, axis=(1, 2)))
        light = 0.55 + 0.45 / np.sqrt(1 + slope**2)
        colour = (0.15 + np.abs(unit(points))).clip(0, 1) * light[..., None]
        cover *= tallest[row, :, None, None, None] > 0
        tiles = cover * colour + (1 - cover) * background[row, :, None, None]
        picture[row] = tiles.swapaxes(0, 1)

    (workers or Workers()).map(draw, rows, 1)
    return picture.reshape(rows * _PIXELS, columns * _PIXELS, 3)


def _front_surface(inside: np.ndarray, depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each ray enters its glyph or comes closest, and the share of the pixel covered.

    `inside` is (..., depths): the fODF's amplitude less the distance from the glyph's centre.
    """
    deepest = inside.max(-1, keepdims=True)
    first = (inside >= np.minimum(deepest, 0)).argmax(-1, keepdims=True)
    after, before = (np.take_along_axis(inside, i, -1) for i in (first, np.maximum(first - 1, 0)))
    overshoot = np.maximum(after, 0) / np.maximum(after - before, 1e-9)
    depth = depths[first] + np.minimum(overshoot, 1) * (depths[0] - depths[1])
    return depth[..., 0], np.clip(0.5 + deepest * _PIXELS / 3, 0, 1)
