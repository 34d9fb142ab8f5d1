"""Find a template: the one in nilearn's wheel, or one in a TemplateFlow folder.

The folder is searched directly, because importing TemplateFlow's client writes to it, which
fails where it is mounted read-only.
"""

import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import filterfalse
from pathlib import Path

import numpy as np
from platformdirs import user_cache_dir

from fodbids.errors import InputError
from fodbids.io.derivatives import write_text
from fodbids.io.images import load_image, open_image
from fodbids.io.locks import holding
from fodbids.io.naming import entities
from fodbids.io.text import require_content

OFFLINE_SPACE = "MNI152NLin2009aSym"
"""The template that is installed with nilearn. Its images are T1w, white and grey matter."""

_SPEC = re.compile(r"[A-Za-z0-9]+(:(res|cohort)-[A-Za-z0-9]+)*")
_CONTRASTS = ("T1w", "T2w", "T2star", "UNIT1")
_USUAL_RESOLUTION = "2"


@dataclass(frozen=True)
class Template:
    """Images of one template on one grid; `label` is `NAME[_cohort-N][_res-N]`.

    With `halved`, the template has half the resolution of its files.
    """

    label: str
    images: tuple[Path, ...]
    mask: Path
    halved: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of its grid."""
        return tuple(
            (size + 1) // 2 if self.halved else size for size in open_image(self.mask).grid
        )

    def brain(self) -> tuple[np.ndarray, np.ndarray]:
        """Its brain mask, and the affine."""
        values, affine = load_image(self.mask)
        mask = values > 0.5
        if mask.ndim != 3 or not mask.any():
            raise InputError(f"{self.mask} is not a 3D mask with any voxel set")
        if self.halved:
            return _halve(mask) > 0.5, affine @ np.diag([2, 2, 2, 1])
        return mask, affine

    def load(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The (X, Y, Z, contrasts) images, zero outside the brain; its mask; and the affine."""
        (mask, affine), stored, channels = self.brain(), open_image(self.mask), []
        for path in self.images:
            image, image_affine = load_image(path)
            if image.shape != stored.grid or not np.allclose(
                image_affine, stored.affine, atol=1e-2
            ):
                raise InputError(f"{path} is not on the grid of {self.mask.name}")
            channels.append(np.nan_to_num(_halve(image) if self.halved else image) * mask)
        return np.stack(channels, -1), mask, affine


def _halve(image: np.ndarray) -> np.ndarray:
    """Every second voxel, with half the weight given to its neighbours."""
    for _ in range(3):
        padded = np.pad(image, [(1, 1), (0, 0), (0, 0)], "edge").astype(np.float32, copy=False)
        image = np.moveaxis((padded[:-2:2] + 2 * padded[1:-1:2] + padded[2::2]) / 4, 0, -1)
    return np.ascontiguousarray(image)


def space_label(spec: str) -> str:
    """`NAME[:res-N][:cohort-N]` as the label `NAME[_cohort-N][_res-N]`."""
    if not _SPEC.fullmatch(spec):
        raise InputError(
            f"output space {spec!r} is not of the form NAME[:res-N][:cohort-N], "
            "such as MNI152NLin2009cAsym:res-2"
        )
    name, *modifiers = spec.split(":")
    return "_".join([name, *sorted(modifiers)])


def templateflow_home() -> Path:
    """The folder of TemplateFlow's own client, unless only ~/.cache holds one."""
    if chosen := os.environ.get("TEMPLATEFLOW_HOME"):
        return Path(chosen).expanduser().absolute()
    usual = Path(user_cache_dir("templateflow"))
    plain = Path(os.path.expanduser("~/.cache/templateflow"))
    return (plain if os.path.isdir(plain) and not os.path.isdir(usual) else usual).absolute()


def find_template(spec: str, *, fetch: bool = False) -> Template:
    """The template named as `NAME[:res-N][:cohort-N]`, once its files are known to load."""
    label = space_label(spec)
    name, asked = label.partition("_")[0], entities(label)
    if name == OFFLINE_SPACE:
        return _offline_template(label, asked)
    home = templateflow_home()
    if fetch:
        download(name, lambda folder: _offered(folder, asked))
    files = _select(home / f"tpl-{name}", asked, _has_content)
    if not files:
        raise InputError(
            f"template {spec} is not in {home}: it needs a brain mask and a T1w or T2w image "
            "that are not empty placeholders. Run once with --fetch-templates on a machine with "
            "internet access, or point TEMPLATEFLOW_HOME at a filled TemplateFlow folder"
        )
    template = Template(label, tuple(files[1:]), files[0])
    try:
        template.load()
    except InputError as error:
        raise InputError(
            f"template {spec} is damaged; run once with --fetch-templates: {error}"
        ) from error
    return template


def _offline_template(label: str, asked: dict[str, str]) -> Template:
    """Importing nilearn would take seconds, so only its folder is looked up."""
    resolution = _number(asked.get("res", _USUAL_RESOLUTION))
    if "cohort" in asked or resolution not in ("1", "2"):
        raise InputError(f"template {OFFLINE_SPACE} has res-1 and res-2, and no cohorts")
    package = find_spec("nilearn")
    folder = Path(package.origin).parent if package and package.origin else Path("nilearn")
    images = tuple(
        folder / f"datasets/data/mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz"
        for kind in ("t1", "wm", "gm")
    )
    if absent := [path for path in images if not _has_content(path)]:
        raise InputError(f"{absent[0]}: template {OFFLINE_SPACE} needs it; install nilearn again")
    # The T1w is zero outside the brain, and so serves as the mask.
    return Template(label, images, images[0], halved=resolution == "2")


def _has_content(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def _number(label: str) -> str:
    """TemplateFlow writes some labels as `02` and others as `2`."""
    return label.lstrip("0") or label


def _select(folder: Path, asked: dict[str, str], usable: Callable[[Path], bool]) -> list[Path]:
    """A brain mask and then one image per contrast, all of one resolution; or nothing."""
    listed = {path: entities(path.name) for path in sorted(folder.glob("**/tpl-*.nii*"))}
    cohorts = {found["cohort"] for found in listed.values() if "cohort" in found}
    if cohorts and "cohort" not in asked:
        raise InputError(
            f"template {folder.name.removeprefix('tpl-')} needs a cohort: "
            f"add one of {', '.join(f':cohort-{cohort}' for cohort in sorted(cohorts))}"
        )
    by_resolution: dict[str, dict[str, Path]] = {}
    for path, found in listed.items():
        suffix = path.name.partition(".")[0].rpartition("_")[2]
        part = found.get("desc", found.get("label"))
        wanted = part == "brain" or (part is None and suffix != "mask")
        wanted &= found.keys() <= {"tpl", "cohort", "res", "desc", "label"}
        wanted &= all(_number(found.get(key, "")) == _number(asked[key]) for key in asked)
        if wanted and usable(path):
            by_resolution.setdefault(_number(found.get("res", "")), {}).setdefault(suffix, path)
    for resolution in sorted(by_resolution, key=lambda label: (label != _USUAL_RESOLUTION, label)):
        files = by_resolution[resolution]
        images = [files[suffix] for suffix in _CONTRASTS if suffix in files]
        if images and "mask" in files:
            return [files["mask"], *images]
    return []


def _offered(folder: Path, asked: dict[str, str]) -> list[Path]:
    """What `_select` would choose from TemplateFlow's whole archive."""
    if files := _select(folder, asked, lambda path: True):
        return files
    raise InputError(
        f"TemplateFlow has no {folder.name.removeprefix('tpl-')} with a brain mask and an "
        "anatomical image" + "".join(f", {key} {value}" for key, value in asked.items())
    )


def download(name: str, select: Callable[[Path], Iterable[Path]]) -> None:
    """Fetch the files that `select` picks from a template's folder of empty placeholders.

    If they are all there and whole, nothing is written, so the folder may be read-only.
    """
    home = templateflow_home()
    with suppress(InputError):
        if (wanted := list(select(home / f"tpl-{name}"))) and all(map(_is_whole, wanted)):
            return
    try:
        from templateflow import TemplateFlowClient

        client = TemplateFlowClient(home)
        with holding(home / "fodbids"):
            client.cache.update(local=True, overwrite=False, silent=True)
            for path in filterfalse(_is_whole, select(home / f"tpl-{name}")):
                if path.is_file():  # The client fetches only what is empty, not what was cut short.
                    write_text(path, "")
                exactly = client.cache.layout.get_file(path).get_entities(metadata=False)
                client.get(**{"desc": None, "atlas": None, "hemi": None, **exactly})
    except (OSError, RuntimeError) as error:
        raise InputError(f"could not download template {name} into {home}: {error}") from error


def _is_whole(path: Path) -> bool:
    try:
        (load_image if ".nii" in path.suffixes else require_content)(path)
    except InputError:
        return False
    return True
