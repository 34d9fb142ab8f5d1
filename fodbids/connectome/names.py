"""The names of an atlas's regions, and which of its labels are regions at all."""

import logging
import re
from collections import Counter
from collections.abc import Collection, Mapping
from pathlib import Path

from fodbids.errors import InputError
from fodbids.io import freesurfer
from fodbids.io.delimited import read_rows
from fodbids.io.naming import entities

logger = logging.getLogger(__name__)

HIGHEST_LABEL = 2**31 - 1

_INDEX = ("index", "id", "label_id", "number", "no.", "value", "label")
_NAME = ("name", "label_name", "full_name", "label", "region", "structure")
_NO_REGION = re.compile(
    r"\W*|0|n/?a|bg|air|.*(back ?ground|unknown|none|null|unlabel|unassigned|unclassified|"
    r"undefined|clear|outside|empty|void|medial.wall|no.label).*",
    re.IGNORECASE,
)
_NOT_GREY_MATTER = re.compile(
    r"White-Matter|-Ventricle|Inf-Lat-Vent|^CSF|choroid-plexus|vessel|hypointensities|"
    r"Optic-Chiasm|^CC_|undetermined|^ctx[-_].h[-_]([Uu]nknown|corpuscallosum|Medial_wall)"
)
_WHITE_MATTER = {2: "Left-Cerebral-White-Matter", 41: "Right-Cerebral-White-Matter"}
_CORTEX = {1024, 2024}  # the precentral gyri, in FreeSurfer's Desikan-Killiany and DKT atlases


def read_names(path: Path) -> dict[int, str]:
    """Every row of a table with columns `index` and `name`, or of FreeSurfer's colour table."""
    if path.suffix in freesurfer.TABLE_SUFFIXES and (names := freesurfer.read_colour_table(path)):
        return names
    rows = read_rows(path, [_INDEX, _NAME])
    index, name, side = rows.place(_INDEX), rows.place(_NAME), rows.place(["hemi", "hemisphere"])
    if index is None or name is None or index == name:
        raise InputError(f"{path}: needs a header line with the columns index, name")
    counts, names = Counter(cells[name] for cells in rows.cells.values()), {}
    for line, cells in rows.cells.items():
        number = re.sub(r"[.,]0+$", "", cells[index])
        if not number.isdecimal() or len(number) > 10 or int(number) > HIGHEST_LABEL:
            raise InputError(f"{path}: line {line}: {number[:20]!r} is not the number of a label")
        if int(number) in names:
            raise InputError(f"{path}: index {number} is listed twice; keep one row for it")
        prefix = f"{cells[side]} " if side is not None and counts[cells[name]] > 1 else ""
        names[int(number)] = (prefix + cells[name]).strip() or number
    return names


def counts_from_zero(names: Mapping[int, str]) -> bool:
    """Whether the row for 0, which is no region in an image, seems to have a region's name."""
    return not _NO_REGION.fullmatch(names.get(0, ""))


def catalogue_names(image: Path, table: Path | None, present: Collection[int]) -> dict[int, str]:
    """Names for an atlas of TemplateFlow, whose tables no user can mend. A gap gets its number."""
    names: dict[int, str] = {}
    try:
        names = read_names(table) if table else {}
    except InputError as error:
        logger.debug("The regions keep their numbers: %s", error)
    atlas = entities(image.name).get("atlas")
    if table and atlas == "HOCPAL" and entities(table.name).get("atlas") == "HOCPA":
        sides = (("Left", 1), ("Right", 0))
        names = {2 * i - odd: f"{side} {name}" for i, name in names.items() for side, odd in sides}
    elif not table and (is_freesurfers(image) or _CORTEX.issubset(present)):
        names = freesurfer.standard_names()
    return {index: str(index) for index in present} | names


def is_freesurfers(image: Path) -> bool:
    """Whether an image is named as FreeSurfer's segmentations are, or fMRIPrep's copies of them."""
    return bool(re.search(r"aseg(?![a-z])|^wmparc", image.name))


def regions_among(names: Mapping[int, str], present: Collection[int]) -> dict[int, str]:
    """The nodes of a connectome, by ascending index: every row of a table but that for 0.

    FreeSurfer's table lists all its atlases at once, so only the image's grey matter counts.
    """
    kept = names.keys() - {0}
    if _WHITE_MATTER.items() <= names.items():
        kept = {index for index in kept & {*present} if not _NOT_GREY_MATTER.search(names[index])}
    return {index: names[index] for index in sorted(kept)}
