"""Which lesion masks go with a run, on which image each was drawn, and which voxels it marks."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from fodbids.core.frames import same_grid
from fodbids.errors import InputError
from fodbids.io.freesurfer import open_volume
from fodbids.io.images import Image
from fodbids.io.naming import entities, is_template, named_space
from fodbids.io.runs import Run

_OF_A_LESION = re.compile(r"((label|desc|seg)-)?[a-z0-9]*(lesion|tumou?r)[a-z0-9]*|label-l", re.I)
_BARE = re.compile(r"((label|desc)-)?lesions?(mask)?", re.I)
_NO_IMAGES = ("", "json", "tsv", "csv", "txt", "png", "svg", "html")
_MASKS = re.compile(r"roi|mask|d?seg|probseg|lesions?(mask)?", re.I)
_CONTRASTS = ("T1w", "T2w", "FLAIR", "PDw", "T2starw")
_OF_ONE_IMAGE = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo")
_MOST_ML = 800  # a hemisphere has less
_SAME_CENTRE_MM = 2


@dataclass(frozen=True)
class Lesion:
    """A lesion mask, as a file or in memory.

    Attributes
    ----------
    drawn_on : the anatomical image in whose space it may lie.
    reason : why it is passed over, if its name or its folder shows that.
    expected : whether that is in order, and needs no warning.
    """

    source: Path | Image
    drawn_on: Path | None = None
    reason: str | None = None
    expected: bool = False

    @property
    def path(self) -> Path:
        """What messages call it."""
        return self.source if isinstance(self.source, Path) else self.source.path

    def open(self) -> Image:
        """Its header, or `InputError`."""
        return open_volume(self.source) if isinstance(self.source, Path) else self.source


def find_lesions(
    run: Run, datasets: Sequence[Path] = (), anatomy: Path | None = None, use_anat: bool = True
) -> tuple[Lesion, ...]:
    """Every mask of the run's subject, and those beside the `anatomy` that it is aligned with.

    A lesion changes with time, so another session's mask serves only if the anatomy is that
    session's too, and the run's session has none.
    """
    roots, subject = dict.fromkeys(filter(None, [run.dataset, *datasets])), f"sub-{run.subject}"
    paths = [path for root in roots for path in _masks((root / subject).glob("**/*"))]
    paths += masks_beside(anatomy) if anatomy else []
    paths = [*{path.parent.resolve() / path.name: path for path in paths}.values()]
    own = [path for path in paths if _is_of(path, run)]
    if anatomy and not own:
        own = [path for path in paths if path.parent == anatomy.parent]
    found = [Lesion(path, drawn_on(path, anatomy) if use_anat else None) for path in own]
    others = dict.fromkeys(paths, "it is of another session or run")
    for root in roots:
        for path in _masks(root.glob(f"derivatives/*/{subject}/**/*")):
            if _is_of(path, run) and not any(path.parent.glob("*_desc-qc_dwi.json")):
                others.setdefault(path, "it lies in derivatives/; copy it to the subject's anat/")
    found += [Lesion(path, None, why, bool(own)) for path, why in others.items() if path not in own]
    return tuple(found)


def masks_beside(image: Path) -> list[Path]:
    """The lesion masks in an image's folder whose names start as its own, or name nobody."""
    owner = image.name.partition(".")[0].partition("_")[0]
    starts = {path: re.split("[_.]", path.name)[0] for path in _masks(image.parent.glob("*"))}
    return [path for path, start in starts.items() if start == owner or _BARE.fullmatch(start)]


def drawn_on(source: Path | Image, usual: Path | None = None) -> Path | None:
    """The anatomical image that a mask's name and grid point to: one beside it, or the `usual`."""
    mask = Lesion(source).path
    named, space = entities(mask.name), named_space(mask.name)
    if is_template(space) and space not in _CONTRASTS:
        return None
    patterns = [f"[!.]*_{kind}.nii*" for kind in _CONTRASTS if mask.is_file()]
    beside = (path for pattern in patterns for path in sorted(mask.parent.glob(pattern)))
    ranks = {}
    for path in dict.fromkeys(filter(None, [usual, *beside])):
        own, contrast = entities(path.name), path.name.partition(".")[0].rpartition("_")[2]
        other = named_space(path.name)
        if _differ(named, own) or is_template(other) or (space == "ACPC") != (other == "ACPC"):
            continue
        with suppress(InputError):
            ranks[path] = (
                contrast in (space, named.get("desc"), named.get("mod")),
                sum(key in named and key in own for key in _OF_ONE_IMAGE[2:]),
                own.get("space") == named.get("space"),
                is_on(Lesion(source).open(), (image := open_volume(path)).grid, image.affine),
            )
    return max(ranks, key=ranks.__getitem__, default=None)


def is_on(image: Image, grid: tuple[int, ...], affine: np.ndarray) -> bool:
    """Whether an image has that very grid."""
    return image.grid == grid and same_grid(grid, image.affine, affine)


def with_header_of(
    mask: Image, grid: tuple[int, ...], affine: np.ndarray, name: str
) -> tuple[Image, str | None]:
    """A mask of an image's shape that has lost its header takes the image's. A clause says so."""
    if mask.grid != grid or is_on(mask, grid, affine):
        return mask, None
    linear, origin = mask.affine[:3, :3], mask.affine[:3, 3]
    if not (linear - np.diag(np.diag(linear))).any() and np.abs(origin).max() <= 1:
        return replace(mask, affine=affine), f"has a blank header, so that of {name} was used"
    middle = (np.array(grid) - 1) / 2
    apart = np.linalg.norm(apply_affine(mask.affine - affine, middle))
    doubt = f"has the shape of {name}, but its header puts it {apart:.0f} mm away; check its place"
    return mask, doubt if apart > _SAME_CENTRE_MM else None


def marked(mask: Image) -> np.ndarray:
    """The lesion's voxels in any volume: every label, or over half of a blurred mask's height."""
    values = np.max([np.nan_to_num(volume, posinf=0) for volume in mask.volumes()], axis=0)
    top = values.max()
    scaled = top in (100, 255) or (top > 20 and (values % 1).any())
    lesion = values >= (top / 2 if scaled else 0.5)
    if values.any() and not lesion.any():
        raise InputError(f"{mask.path}: has no value of 0.5 or more; a lesion is marked by 1")
    if (ml := lesion.sum() * abs(np.linalg.det(mask.affine)) / 1000) > _MOST_ML:
        raise InputError(
            f"{mask.path}: marks {ml:.0f} ml, so it seems inverted; a lesion is 1, and the rest 0"
        )
    return lesion


def _masks(paths: Iterable[Path]) -> list[Path]:
    def is_mask(name: str) -> bool:
        stem, _, ending = name.partition(".")
        parts = stem.split("_")
        fits = ending not in _NO_IMAGES and _MASKS.fullmatch(parts[-1])
        return bool(fits) and any(map(_OF_A_LESION.fullmatch, parts))

    return sorted(path for path in paths if is_mask(path.name))


def _is_of(mask: Path, run: Run) -> bool:
    """In dwi/, a mask's entities are those of a scan; elsewhere, of an anatomical image."""
    named, own = entities("_".join([*mask.parts[-3:-1], mask.name])), entities(run.source)
    return not _differ(named, own, _OF_ONE_IMAGE[1:] if mask.parent.name == "dwi" else ["ses"])


def _differ(
    one: dict[str, str], other: dict[str, str], keys: Sequence[str] = _OF_ONE_IMAGE
) -> bool:
    shared = (key for key in keys if key in one and key in other)
    return any(one[key].lstrip("0") != other[key].lstrip("0") for key in shared)
