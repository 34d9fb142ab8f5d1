"""Read an anatomical image, and write how it lies beside a scan."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from fodbids.anatomy.alignment import LEAST_LIKENESS, Alignment
from fodbids.anatomy.files.find import AnatomyFiles
from fodbids.anatomy.files.lesions import marked, with_header_of
from fodbids.anatomy.imitation import Contrasts
from fodbids.anatomy.matching import Anatomical
from fodbids.errors import InputError
from fodbids.io.derivatives import write_json, write_text
from fodbids.io.freesurfer import open_volume
from fodbids.io.images import save_image
from fodbids.io.naming import RunNames, run_folder, sidecar_of, spatial_fields
from fodbids.spaces.sampling import grid_points, pull, pull_labels

_SHOWN_MM = 8.0  # about the brain: the skull, but no face
_LPS = np.diag([-1.0, -1, 1, 1])
_TRANSFORM = (
    "Rigid transform that brings images from the {} to the {}. The .txt file is for MRtrix3's "
    "mrtransform -linear, and the .tfm file for ITK and ANTs"
)


@dataclass(frozen=True)
class AnatomyNames:
    """Paths of what one run has of its anatomical image, whose frame is called `space`."""

    run: RunNames
    space: str = "T1w"

    @property
    def transform(self) -> Path:
        """Brings the scan's images to the anatomical frame, as MRtrix3 reads it."""
        return self._path(f"from-dwi_to-{self.space}_mode-image_xfm.txt")

    @property
    def inverse_transform(self) -> Path:
        """Brings anatomical images to the scan's frame."""
        return self._path(f"from-{self.space}_to-dwi_mode-image_xfm.txt")

    @property
    def image(self) -> Path:
        """The anatomical image on the scan's grid."""
        return self._path(f"desc-{self.space}_dwiref.nii.gz")

    def _path(self, ending: str) -> Path:
        return run_folder(self.run.output_dir, self.run.source) / f"{self.run.source}_{ending}"


def load_anatomy(files: AnatomyFiles) -> Anatomical:
    """The image's first volume, with its lesions on its grid."""
    image = open_volume(files.image)
    volume, masks = list(image.volumes())[0], []
    if not np.ptp(np.nan_to_num(volume)):
        raise InputError(f"{files.image}: is blank")
    for path in files.lesions:
        with suppress(InputError):  # It is reported when the mask is placed on the scan.
            mask = with_header_of(open_volume(path), image.grid, image.affine, "")[0]
            points = grid_points(image.grid, image.affine)
            masks.append(pull_labels(marked(mask), mask.affine, points))
    return Anatomical(volume, image.affine, np.any(masks, axis=0) if masks else None)


def describe(files: AnatomyFiles, found: Alignment) -> dict[str, Any]:
    """The QC entry. Its `Reason` says why the image is not used, if it is not."""
    reason = (
        f"{files.image.name} does not match the scan (likeness {found.likeness:.2f}, where one "
        f"head has {LEAST_LIKENESS} or more), so it is not used. It may be another person's, "
        "mirrored or spoilt, or the scan may hold too little of a brain."
    )
    return {
        "Source": files.image.name,
        "Space": files.space,
        "Lesion": ", ".join(path.name for path in files.lesions) or None,
        "Likeness": round(found.likeness, 3),
        "Translation": round(float(np.linalg.norm(found.translation)), 2),
        "Rotation": round(float(np.linalg.norm(found.rotation)), 2),
        "Reason": None if found.is_sound else reason,
    }


def write_alignment(
    names: AnatomyNames,
    scan: Contrasts,
    anatomy: Anatomical,
    found: Alignment,
    sources: list[str],
) -> list[Path]:
    """Write the anatomical image on the scan's grid, and if it fits, the transforms."""
    points = apply_affine(found.transform, grid_points(scan.mask.shape, scan.affine))
    sizes = voxel_sizes(scan.affine)
    near = ndimage.distance_transform_edt(~scan.mask, sizes) <= _SHOWN_MM
    shown = anatomy.reduced(sizes.min())
    about = f"The {names.space} image around the brain, aligned with the scan"
    save_image(names.image, pull(shown.volume, shown.affine, points) * near, scan.affine)
    space = spatial_fields(names.image.name, sizes, sources)
    write_json(sidecar_of(names.image), {"Description": about, **space, "Sources": sources})
    paths = [names.image, sidecar_of(names.image)]
    ends = ("scan", f"{names.space} image")
    for path, matrix, order in (
        (names.transform, np.linalg.inv(found.transform), 1),
        (names.inverse_transform, found.transform, -1),
    ) * found.is_sound:
        write_text(path, "".join(_words(row) + "\n" for row in matrix))
        write_text(path.with_suffix(".tfm"), _for_itk(matrix))
        about = _TRANSFORM.format(*ends[::order])
        write_json(sidecar_of(path), {"Description": about, "Sources": sources})
        paths += [path, path.with_suffix(".tfm"), sidecar_of(path)]
    return paths


def _for_itk(matrix: np.ndarray) -> str:
    """Like MRtrix3's, it leads from the points to be filled to those that are read, but in LPS."""
    lps = _LPS @ matrix @ _LPS
    return (
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {_words([*lps[:3, :3].ravel(), *lps[:3, 3]])}\nFixedParameters: 0 0 0\n"
    )


def _words(numbers: Iterable[float]) -> str:
    return " ".join(f"{number + 0.0:.10g}" for number in numbers)
