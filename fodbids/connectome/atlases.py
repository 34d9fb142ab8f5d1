"""Find the atlases that a user names, and refuse unsound ones before anything is fitted."""

import logging
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fodbids.anatomy.files.find import image_of_labels
from fodbids.connectome import catalogue, names
from fodbids.connectome.files import MAX_REGIONS, read_labels, table_of
from fodbids.connectome.placement import check_placement, seems_interpolated
from fodbids.core.frames import same_grid
from fodbids.errors import InputError
from fodbids.io.freesurfer import SUFFIXES, open_volume
from fodbids.io.naming import OF_THE_ANATOMY, UNNAMED_SPACES, entities, is_template, named_space
from fodbids.io.templates import Template, find_template, templateflow_home
from fodbids.io.text import naming

logger = logging.getLogger(__name__)

_NAMING = ("atlas", "seg", "scale", "desc")
_RUN = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run")
_GRID = ("tpl", "space", "cohort", "res")
_NAME_THE_TEMPLATE = (
    "if it is in a template's space, start its name and its table's with that template's, as in "
    f"tpl-{catalogue.USUAL_TEMPLATE}_"
)
_INTERPOLATED = (
    "seems to have been interpolated, which draws false regions along every border; resample the "
    "original again with nearest-neighbour interpolation"
)
_ONE_TOO_LOW = "looks one too low: it counts from 0 and the image from 1, so add 1 to every index"


@dataclass(frozen=True)
class Atlas:
    """A label image and its names. `label` follows `seg-` in file names.

    Attributes
    ----------
    table : None for FreeSurfer's standard names, and for TemplateFlow's few atlases without any.
    template : what a scan is registered to for these labels; None if they are in its own space.
    anatomy : the image through whose alignment the labels may reach a scan.
    made_on_anatomy : whether their name, folder or grid shows that they must.
    in_scan_space : whether their name shows that they need not.
    """

    label: str
    image: Path
    table: Path | None
    template: Template | None = None
    anatomy: Path | None = None
    made_on_anatomy: bool = False
    in_scan_space: bool = False

    @property
    def files(self) -> list[Path]:
        """The image, and the table if there is one."""
        return [self.image, *filter(None, [self.table])]

    def load(self) -> tuple[np.ndarray, np.ndarray, dict[int, str]]:
        """The labels, their affine, and the name of each by ascending index."""
        labels, affine = read_labels(self.image)
        present = np.unique(labels[labels > 0]).tolist()
        listed = self._names(present)
        if unnamed := [index for index in present if index not in listed]:
            remedy = "add them, or set them to 0 in the image"
            if seems_interpolated(labels):
                remedy = f"the image {_INTERPOLATED}"
            elif 0 in listed and unnamed == [max(listed) + 1] and names.counts_from_zero(listed):
                remedy = f"the table {_ONE_TOO_LOW}"
            raise InputError(
                f"{self.table}: has no row for {len(unnamed)} of the labels in {self.image.name} "
                f"({', '.join(map(str, unnamed[:8]))}); {remedy}"
            )
        regions = names.regions_among(listed, present)
        if len(regions) > MAX_REGIONS:
            raise InputError(
                f"{self.table or self.image}: has {len(regions)} regions, over the limit of "
                f"{MAX_REGIONS}; merge some, or remove the rows that the image does not use"
            )
        if not regions.keys() >= {*present}:
            labels[~np.isin(labels, list(regions))] = 0
        return labels, affine, regions

    def doubts(self, labels: np.ndarray) -> list[str]:
        """Warnings about the labels that `load` gave, and about their table."""
        found = [f"{self.image.name} {_INTERPOLATED}."] * seems_interpolated(labels)
        if self.table and names.counts_from_zero(listed := self._names([])):
            found.append(
                f"{self.table.name} gives the name {listed[0]!r} to 0, which is no region. If "
                f"that is the name of label 1, the table {_ONE_TOO_LOW}."
            )
        return found

    def _names(self, present: list[int]) -> dict[int, str]:
        if self.table and not self.image.is_relative_to(templateflow_home()):
            return names.read_names(self.table)
        return names.catalogue_names(self.image, self.table, present)


def find_atlases(
    specs: Iterable[str | Path], *, spaces: Sequence[str] = (), fetch: bool = False
) -> tuple[Atlas, ...]:
    """The atlases named as `NAME[:desc-X][:tpl-T]` or by their files, once known to be sound.

    `spaces` are the templates in use already. They are searched first, to save a registration.
    """
    atlases = []
    for spec in dict.fromkeys(map(str, specs)):
        if "/" in spec or "." in spec:
            atlas = _from_file(Path(spec).expanduser().absolute(), spaces, fetch)
        else:
            image, table = catalogue.find_files(spec, spaces, fetch)
            template = _template(named_space(image.name), spaces, fetch)
            atlas = Atlas(_label(image), image, table, template)
        labels, affine, _ = atlas.load()
        if atlas.template:
            _, brain, grid = atlas.template.load()
            with naming(atlas.image):
                remedy = "register it to that template, or name the one that it is in"
                check_placement(labels, affine, brain, grid, atlas.template.label, remedy)
        atlases.append(atlas)
    return tuple(dict.fromkeys(atlases))


def atlases_for(
    atlases: Sequence[Atlas], source: str, anatomical: Sequence[Path] = ()
) -> tuple[Atlas, ...]:
    """One atlas of each label for a run. A file named `sub-X_...` serves only the runs it names.

    `anatomical` lists the subject's anatomical images, the run's own first.
    """
    run, chosen = entities(source), []
    for label in dict.fromkeys(atlas.label for atlas in atlases):
        alike = [atlas for atlas in atlases if atlas.label == label]
        fitting = [atlas for atlas in alike if _scope(atlas).items() <= run.items()]
        if not fitting:
            raise InputError(
                f"{alike[0].image}: is named for another scan, and {source} has no atlas {label}; "
                "add its file to --atlases, or leave it out with --participant-label or "
                "--session-label"
            )
        closest = max(len(_scope(atlas)) for atlas in fitting)
        chosen += [atlas for atlas in fitting if len(_scope(atlas)) == closest]
    require_distinct(chosen)
    return tuple(_in_space(atlas, run.get("space", ""), anatomical) for atlas in chosen)


def through_anatomy(atlas: Atlas, anatomical: Sequence[Path]) -> Atlas:
    """The atlas with the image that it was made on, or else with the first of the `anatomical`."""
    own, image = named_space(atlas.image.name), atlas.image
    if atlas.template or own not in (*UNNAMED_SPACES, *OF_THE_ANATOMY):
        return atlas
    made_on = image_of_labels(image, anatomical)
    told = own in OF_THE_ANATOMY or image.parent.name == "anat" or names.is_freesurfers(image)
    anatomy = made_on or next(iter(anatomical), None)
    return replace(atlas, anatomy=anatomy, made_on_anatomy=bool(made_on) or told)


def require_distinct(atlases: Iterable[Atlas]) -> None:
    """Raise `InputError` if two atlases of one run would be written under one label."""
    first: dict[str, Atlas] = {}
    for atlas in atlases:
        if (other := first.setdefault(atlas.label, atlas)) is not atlas:
            raise InputError(
                f"{other.image}, {atlas.image}: both would be written as seg-{atlas.label}; "
                "give one of them, and its table, another seg- in its name"
            )


def check_atlases(atlases: Iterable[Atlas], mask: np.ndarray, affine: np.ndarray) -> None:
    """Raise `InputError` if an atlas that is taken to be in a scan's space misses its brain."""
    for atlas in (atlas for atlas in atlases if not (atlas.template or atlas.anatomy)):
        check_atlas(atlas, *atlas.load()[:2], mask, affine)


def check_atlas(
    atlas: Atlas, labels: np.ndarray, grid: np.ndarray, mask: np.ndarray, affine: np.ndarray
) -> None:
    """Raise `InputError` if its labels miss a scan's brain when the affine `grid` places them."""
    on_grid = labels.shape == mask.shape and same_grid(mask.shape, affine, grid)
    known = on_grid or atlas.made_on_anatomy or named_space(atlas.image.name)
    with naming(atlas.image):
        if not known and open_volume(atlas.image).in_template:
            raise InputError(
                "its header puts it in a template's space, and its name does not say which; "
                f"{_NAME_THE_TEMPLATE}, or else resample it to the scan's grid"
            )
        remedy = f"{_NAME_THE_TEMPLATE}; otherwise register it to the scan"
        check_placement(labels, grid, mask, affine, "the scan", remedy)


def _from_file(image: Path, spaces: Sequence[str], fetch: bool) -> Atlas:
    open_volume(image)
    table = catalogue.find_table(image)
    if not table and not names.is_freesurfers(image):
        raise InputError(
            f"{image}: has no table of region names; write {table_of(image).name} beside "
            "it, with the columns index and name"
        )
    space = named_space(image.name) or _space_by_grid(image, spaces)
    if not is_template(space):
        return Atlas(_label(image), image, table)
    try:
        with naming(image):
            return Atlas(_label(image), image, table, _template(space, spaces, fetch))
    except InputError:
        if fetch:
            raise
        return Atlas(_label(image), image, table)  # a scan may be in that space already


def _in_space(atlas: Atlas, space: str, anatomical: Sequence[Path]) -> Atlas:
    """The atlas as a run in `space`, or in none, uses it."""
    own = named_space(atlas.image.name).replace(":cohort-", "+")
    if (own and own == space) or (own == "dwi" and not space):
        return replace(atlas, template=None, in_scan_space=True)
    atlas = through_anatomy(atlas, anatomical)
    if atlas.template or atlas.anatomy or not own or (own in UNNAMED_SPACES and not space):
        return atlas
    fetch = "run once with --fetch-templates if it is a template, or " * is_template(own)
    if own in OF_THE_ANATOMY:
        fetch = "give the image that it was made on with --anat, or "
    raise InputError(
        f"{atlas.image}: is in another space, {own}, which is neither the scan's "
        f"({space or 'its own'}) nor that of a template in {templateflow_home()}; {fetch}register "
        "it to the scan and take that space out of its name and its table's"
    )


def _scope(atlas: Atlas) -> dict[str, str]:
    """What a run's name must hold. The `acq-` or `run-` of anatomical labels are their T1w's."""
    image = atlas.image
    found, keys = entities(image.name), _RUN[:2] if image.parent.name == "anat" else _RUN
    if "sub" not in found and image.parent.name == "mri":  # FreeSurfer names only the folder
        found = entities(image.parents[1].name)
    return {key: found[key] for key in keys if key in found and "sub" in found}


def _label(image: Path) -> str:
    """From the entities that name an atlas, or else from the free words of the file's name."""
    found, words = entities(image.name), table_of(image).stem.split("_")
    free = [word for word in words if word.partition("-")[0] not in (*_RUN, *_GRID, "dseg")]
    named = [found[key] for key in _NAMING if key in found]
    return re.sub(r"[^A-Za-z0-9]", "", "".join(named or free)) or "atlas"


def _space_by_grid(path: Path, spaces: Sequence[str]) -> str:
    """The template in use, or else the usual one, that has an image on this very grid."""
    image = open_volume(path)
    for space in (
        []
        if "sub" in entities(path.name) or path.suffix in SUFFIXES
        else [*spaces, catalogue.USUAL_TEMPLATE]
    ):
        for mask in map(open_volume, catalogue.brain_masks(space)):
            if mask.grid == image.grid and same_grid(image.grid, image.affine, mask.affine):
                found = named_space(mask.path.name)
                logger.info("%s is on the grid of %s, and is taken to be in its space", path, found)
                return found
    return ""


def _template(space: str, spaces: Sequence[str], fetch: bool) -> Template:
    """At the resolution that is in use already, if one is."""
    in_use = (spec for spec in spaces if re.sub(r":res-\w+", "", spec) == space)
    return find_template(next(in_use, space), fetch=fetch)
