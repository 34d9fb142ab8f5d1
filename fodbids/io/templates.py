"""Find a template in a TemplateFlow folder, downloading it only on request.

The folder is searched directly, because importing TemplateFlow's client writes to it, which
fails where it is mounted read-only.
"""

import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import filterfalse
from pathlib import Path

import numpy as np
from platformdirs import user_cache_dir

from fodbids.errors import InputError
from fodbids.io.derivatives import write_text
from fodbids.io.images import load_image
from fodbids.io.locks import holding
from fodbids.io.naming import entities
from fodbids.io.text import require_content

_SPEC = re.compile(r"[A-Za-z0-9]+(:(res|cohort)-[A-Za-z0-9]+)*")
_CONTRASTS = ("T1w", "T2w", "T2star", "UNIT1")
_USUAL_RESOLUTION = "2"


@dataclass(frozen=True)
class Template:
    """Images of one template on one grid; `label` is `NAME[_cohort-N][_res-N]`."""

    label: str
    images: tuple[Path, ...]
    mask: Path

    def load(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The (X, Y, Z, contrasts) images, zero outside the brain; its mask; and the affine."""
        values, affine = load_image(self.mask)
        mask = values > 0.5
        if mask.ndim != 3 or not mask.any():
            raise InputError(f"{self.mask} is not a 3D mask with any voxel set")
        channels = []
        for path in self.images:
            image, image_affine = load_image(path)
            if image.shape != mask.shape or not np.allclose(image_affine, affine, atol=1e-2):
                raise InputError(f"{path} is not on the grid of {self.mask.name}")
            channels.append(np.nan_to_num(image) * mask)
        return np.stack(channels, -1), mask, affine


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
