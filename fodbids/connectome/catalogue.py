"""Which files of a TemplateFlow folder, or around a user's image, make up an atlas."""

import re
from collections.abc import Sequence
from pathlib import Path

from fodbids.connectome.files import table_of
from fodbids.errors import InputError
from fodbids.io.freesurfer import TABLE_SUFFIXES
from fodbids.io.naming import entities
from fodbids.io.templates import download, templateflow_home

USUAL_TEMPLATE = "MNI152NLin2009cAsym"

_SPEC = re.compile(r"(atlas-)?(?P<name>[A-Za-z0-9]+)(?P<entities>([:_][a-z]+-[A-Za-z0-9]+)*)")
_LEVELS_ABOVE = 3
_NAMING = ("atlas", "seg", "desc")
# CerebrA's table is misspelt, and HOCPAL's counts from 0 and lacks half its rows.
_TABLES = {"CerebrA": "CerebA", "HOCPAL": "HOCPA"}


def find_files(spec: str, spaces: Sequence[str], fetch: bool) -> tuple[Path, Path | None]:
    """The image and table of `NAME[:desc-X][:tpl-T]`, in one of `spaces` if it has them."""
    if not (parts := _SPEC.fullmatch(spec)):
        raise InputError(
            f"atlas {spec!r} is neither an image file nor of the form "
            "NAME[:desc-X][:tpl-T], such as Schaefer2018:desc-100Parcels7Networks"
        )
    asked = entities(parts["entities"].replace(":", "_"))
    if "space" in asked:
        asked["tpl"] = asked.pop("space")

    def choose(folder: Path | None = None) -> list[Path]:
        image = _choose(spec, parts["name"], asked, spaces)
        return [image, *filter(None, [_catalogue_table(image)])]

    if fetch:
        download(asked.get("tpl", USUAL_TEMPLATE), choose)
    image, *tables = choose()
    if not all(map(_has_content, [image, *tables])):
        raise InputError(
            f"atlas {spec} is an empty placeholder in {image.parent}. Run once with "
            "--fetch-templates on a machine with internet access, or name another template's "
            "copy of it with :tpl-"
        )
    return image, tables[0] if tables else None


def find_table(image: Path) -> Path | None:
    """The table of the image's name, or the nearest that has some of its entities, as in BIDS."""
    beside = [table_of(image).with_suffix(end) for end in (".tsv", ".csv", *TABLE_SUFFIXES)]
    if table := next(filter(Path.exists, beside), None):
        return table
    own = entities(image.name).items()
    for folder in image.parents[: _LEVELS_ABOVE + 1]:
        fitting = [
            path
            for path in sorted(folder.glob("*_dseg.tsv"))
            if (found := entities(path.name)).items() <= own and found.keys() & {*_NAMING}
        ]
        if fitting or (folder / "dataset_description.json").exists():
            return max(fitting, key=lambda path: len(entities(path.name)), default=None)
    return None


def _catalogue_table(image: Path) -> Path | None:
    """TemplateFlow keeps some tables with only one of the templates that have their atlas."""
    name = _name(entities(image.name))
    elsewhere = sorted(
        templateflow_home().glob(f"tpl-*/tpl-*_atlas-{_TABLES.get(name, name)}_dseg.tsv")
    )
    tables = (
        [*elsewhere, find_table(image)] if name == "HOCPAL" else [find_table(image), *elsewhere]
    )
    return next(filter(None, tables), None)


def _name(found: dict[str, str]) -> str:
    return next((found[key] for key in _NAMING if key in found), "")


def brain_masks(space: str) -> list[Path]:
    """A template's brain mask at each resolution that is at hand."""
    name, *modifiers = space.split(":")
    cohort = "".join(f"_{part}" for part in modifiers if part.startswith("cohort-"))
    masks = (templateflow_home() / f"tpl-{name}").glob(f"**/tpl-{name}{cohort}_*brain_mask.nii*")
    return sorted(filter(_has_content, masks))


def _has_content(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def _choose(spec: str, name: str, asked: dict[str, str], spaces: Sequence[str]) -> Path:
    """The finest image at hand of the one atlas that fits, or else its finest placeholder.

    Placeholders count, so that a name means the same atlas whatever has been fetched so far.
    """
    home = templateflow_home()
    listed = {path: entities(path.name) for path in sorted(home.glob("tpl-*/**/tpl-*_dseg.nii*"))}
    names = {path: _name(found) for path, found in listed.items()}
    named = [path for path in listed if names[path] == name and "stat" not in listed[path]]
    if not named:
        there = ", ".join(sorted(set(filter(None, names.values())))) or "none"
        raise InputError(
            f"atlas {name} is not in {home}, which lists: {there}. Run once with "
            "--fetch-templates on a machine with internet access, point TEMPLATEFLOW_HOME at a "
            "filled TemplateFlow folder, or give the path of a label image"
        )
    fitting = [path for path in named if _has(listed[path], asked)]
    for space in [*spaces, USUAL_TEMPLATE]:
        wanted = entities(f"tpl-{space}".replace(":", "_"))
        wanted.pop("res", None)
        fitting = [path for path in fitting if _has(listed[path], wanted)] or fitting

    def variants(paths: list[Path], hidden: tuple[str, ...]) -> list[str]:
        """Each atlas among some files, as a user would ask for it."""
        pairs = (listed[path].items() for path in paths)
        told = ([f"{k}-{v}" for k, v in pair if k not in hidden and v != name] for pair in pairs)
        return sorted({":".join([name, *words]) for words in told})

    if not fitting:
        there = ", ".join(variants(named, ("res",)))
        raise InputError(f"atlas {spec} is not in {home}, which lists: {there}")
    several = len({listed[path]["tpl"] for path in fitting}) > 1 or "tpl" in asked
    choices = variants(fitting, ("res",) if several else ("res", "tpl"))
    if len(choices) > 1:
        raise InputError(f"atlas {spec} could be any of several; name one of {', '.join(choices)}")
    return min(
        fitting, key=lambda path: (not _has_content(path), listed[path].get("res", "").zfill(4))
    )


def _has(found: dict[str, str], wanted: dict[str, str]) -> bool:
    """TemplateFlow writes some labels as `02` and others as `2`."""
    return all(k in found and found[k].lstrip("0") == v.lstrip("0") for k, v in wanted.items())
