"""FreeSurfer's images and colour tables."""

import re
import zipfile
from functools import cache
from importlib import metadata
from pathlib import Path

import nibabel as nib
import numpy as np

from fodbids.errors import InputError
from fodbids.io.images import DAMAGE, Image, hold_image, open_image
from fodbids.io.text import read_text, require_content

SUFFIXES = (".mgz", ".mgh")
TABLE_SUFFIXES = (".txt", ".ctab", ".lut")

_ROW = re.compile(r'^[ \t]*(\d{1,9})[ \t]+"?([^\s"]+)', re.MULTILINE)
_COLOUR_ROW = re.compile(r"^[ \t]*\d+[ \t]+\S+([ \t]+\d+){4}\s*(#.*)?$", re.MULTILINE)


def open_volume(path: Path) -> Image:
    """Like `open_image`, for FreeSurfer's format too, whose affine is the scanner's."""
    if path.suffix not in SUFFIXES:
        return open_image(path)
    require_content(path)
    try:
        stored = nib.MGHImage.from_filename(path)
        image = nib.Nifti1Image(np.asarray(stored.dataobj), stored.affine)
    except (*DAMAGE, TypeError, KeyError) as error:
        raise InputError(f"{path}: is not a readable FreeSurfer image ({error})") from error
    return hold_image(image, str(path))


def read_colour_table(path: Path) -> dict[int, str]:
    """Names by index, from lines of a number, a name and four colours; empty for another table."""
    text = read_text(path).replace("\r", "\n")
    return _names(text) if _COLOUR_ROW.search(text) else {}


@cache
def standard_names() -> dict[int, str]:
    """FreeSurferColorLUT's, from the copy that TemplateFlow's client installs."""
    archive = metadata.distribution("templateflow").locate_file(
        "templateflow/conf/templateflow-skel.zip"
    )
    with zipfile.ZipFile(str(archive)) as files:
        return _names(files.read("tpl-fsaverage/tpl-fsaverage_seg-aparc_dseg.tsv").decode())


def _names(text: str) -> dict[int, str]:
    return {int(index): name for index, name in _ROW.findall(text)}
