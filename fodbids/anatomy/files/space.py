"""Write a run's maps, fODFs, peaks and streamlines again, in the frame of its anatomical image."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes

from fodbids.core import harmonics
from fodbids.core.parallel import Workers
from fodbids.io.derivatives import (
    MaskedImage,
    bids_uri,
    read_json_or_empty,
    write_images,
    write_json,
)
from fodbids.io.freesurfer import open_volume
from fodbids.io.images import load_image
from fodbids.io.naming import RunNames, sidecar_of
from fodbids.io.streamline_sample import each_streamline
from fodbids.io.tractograms import ReferenceGrid, write_tractograms
from fodbids.spaces.reorient import reorientation
from fodbids.spaces.sampling import grid_points, pull, pull_labels

_BATCH = 10_000  # streamlines


@dataclass(frozen=True, eq=False)
class InAnatomy:
    """Writes a run's files under the `target` names. `transform` leads to the anatomical world.

    Attributes
    ----------
    scan_mask, scan_affine : the voxels that were fitted.
    mask, affine : those that are written.
    points : where each of them lies in the scan, or None if they are the scan's own voxels.
    shared : for every sidecar.
    """

    names: RunNames
    target: RunNames
    transform: np.ndarray
    scan_mask: np.ndarray
    scan_affine: np.ndarray
    mask: np.ndarray
    affine: np.ndarray
    points: np.ndarray | None
    shared: dict[str, Any]

    @classmethod
    def of(
        cls,
        names: RunNames,
        target: RunNames,
        transform: np.ndarray,
        mask: Path,
        anatomy: Path,
        resolution: str,
        uri: str,
    ) -> "InAnatomy":
        """Without a `resolution` only the headers change, so that nothing is interpolated.

        With one, the grid is the anatomical image's: `anat` for its own voxels, or else in mm.
        """
        values, affine = load_image(mask)
        inside, shared = values > 0, {"SpatialReference": uri}
        if not resolution:
            grid = (inside, transform @ affine, None)
        else:
            sizes = voxel_sizes((image := open_volume(anatomy)).affine)
            steps = (
                np.ones(3) if resolution == "anat" else float(resolution.replace("p", ".")) / sizes
            )
            placed = image.affine @ from_matvec(np.diag(steps), (steps - 1) / 2)
            shape = tuple(np.ceil(np.array(image.grid) / steps - 1e-3).astype(int))
            points = grid_points(shape, np.linalg.solve(transform, placed))
            covered = pull_labels(inside, affine, points)
            grid = (covered, placed, points[covered])
        return cls(names, target, transform, inside, affine, *grid, shared)

    def write(self, files: Iterable[Path], workers: Workers) -> list[Path]:
        """Write those of the run's files that are maps, masks or tractograms; return all files."""
        written, tractograms = [], dict[Path, list[Path]]()
        for path in files:
            if path.name.endswith(("_dwimap.nii.gz", "_mask.nii.gz", "_dwiref.nii.gz")):
                image = self._image(path)
                written += write_images([image], self.mask, self.affine, self.shared, workers)
            elif "_tractogram." in path.name and path.suffix != ".json":
                tractograms.setdefault(sidecar_of(path), []).append(path)
        for formats in tractograms.values():
            written += self._tractogram(formats)
        return written

    def _image(self, path: Path) -> MaskedImage:
        volume, sidecar = load_image(path)[0], self._sidecar(path)
        kind = sidecar.get("OrientationEncoding", {}).get("Type")
        is_mask = path.name.endswith("_mask.nii.gz")
        if self.points is None:
            values = volume[self.mask]
        elif is_mask or kind not in (None, "sh"):  # Peaks and their cones cannot be averaged.
            voxels = np.rint(apply_affine(np.linalg.inv(self.scan_affine), self.points))
            nearest = voxels.astype(int).clip(0, np.array(self.scan_mask.shape) - 1)
            values = volume[tuple(nearest.T)]
        else:
            values = pull(volume, self.scan_affine, self.points)
            values = (values.T / pull(self.scan_mask, self.scan_affine, self.points).clip(0.1)).T
        turn = self.transform[:3, :3]
        if kind == "sh":
            values = values @ reorientation(turn, harmonics.order_of(values.shape[1])).astype("f4")
        elif kind in ("3vector", "unit3vector"):
            values = values.reshape(len(values), -1, 3) @ turn.T.astype("f4")
        return MaskedImage(self._renamed(path), values > 0 if is_mask else values, sidecar)

    def _tractogram(self, formats: Sequence[Path]) -> list[Path]:
        def batches() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            lines = each_streamline(formats[0])
            while batch := list(islice(lines, _BATCH)):
                points = apply_affine(self.transform, np.concatenate(batch))
                yield points.astype(np.float32), np.array(list(map(len, batch)))

        paths, sidecar = list(map(self._renamed, formats)), self._sidecar(formats[0])
        grid = ReferenceGrid(self.mask.shape, self.affine)
        step = sidecar.get("StreamlinePropagation", {}).get("StepSize")
        count, dropped = write_tractograms(paths, batches(), grid, step)
        counts = {"Count": count, "DroppedOutsideImage": dropped}
        write_json(sidecar_of(paths[0]), sidecar | self.shared | counts)
        return [*paths, sidecar_of(paths[0])]

    def _sidecar(self, path: Path) -> dict[str, Any]:
        own = bids_uri(self.names.qc.with_name(path.name), {"": self.names.output_dir})
        return read_json_or_empty(sidecar_of(path)) | {"Sources": [own]}

    def _renamed(self, path: Path) -> Path:
        ending = path.name.removeprefix(self.names.source)
        return self.target.qc.with_name(self.target.source + ending)
