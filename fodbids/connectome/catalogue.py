"""Which files of a TemplateFlow folder, or around a user's image, make up an atlas."""

import re
from collections.abc import Sequence
from pathlib import Path

from fodbids.connectome.files import table_of
from fodbids.errors import InputError
from fodbids.io.naming import entities
from fodbids.io.templates import download, templateflow_home

USUAL_TEMPLATE = "MNI152NLin2009cAsym"

_SPEC = re.compile(r"(atlas-)?(?P<name>[A-Za-z0-9]+)(?P<entities>([:_][a-z]+-[A-Za-z0-9]+)*)")
_LEVELS_ABOVE = 3


def find_files(spec: str, spaces: Sequence[str], fetch: bool) -> tuple[Path, Path | None]:
    """The image and table of `NAME[:desc-X][:tpl-T]`, in one of `spaces` if it has them."""
    if not (parts := _SPEC.fullmatch(spec)):
        raise InputError(
            f"atlas {spec!r} is neither a .nii or .nii.gz file nor of the form "
            "NAME[:desc-X][:tpl-T], such as Schaefer2018:desc-100Parcels7Networks"
        )
    asked = entities(parts["entities"].replace(":", "_"))
    if "space" in asked:
        asked["tpl"] = asked.pop("space")

    def choose(folder: Path | None = None) -> list[Path]:
        image = _choose(spec, parts["name"], asked, spaces)
        return [image, *filter(None, [find_table(image)])]

    if fetch:
        download(asked.get("tpl", USUAL_TEMPLATE), lambda folder: [])  # lists the archive
        download(entities(choose()[0].name)["tpl"], choose)
    image, *tables = choose()
    if not all(map(_has_content, [image, *tables])):
        raise InputError(
            f"atlas {spec} is an empty placeholder in {image.parent}. Run once with "
            "--fetch-templates on a machine with internet access"
        )
    return image, tables[0] if tables else None


def find_table(image: Path) -> Path | None:
    """The TSV of the image's name, or the nearest that has some of its entities, as in BIDS."""
    if table_of(image).exists():
        return table_of(image)
    own = entities(image.name).items()
    for folder in image.parents[: _LEVELS_ABOVE + 1]:
        fitting = [
            path
            for path in sorted(folder.glob("*_dseg.tsv"))
            if (found := entities(path.name)).items() <= own and found.keys() & {"atlas", "seg"}
        ]
        if fitting or (folder / "dataset_description.json").exists():
            return max(fitting, key=lambda path: len(entities(path.name)), default=None)
    return None


def brain_masks(space: str) -> list[Path]:
    """A template's brain mask at each resolution that is at hand."""
    name, *modifiers = space.split(":")
    cohort = "".join(f"_{part}" for part in modifiers if part.startswith("cohort-"))
    masks = (templateflow_home() / f"tpl-{name}").glob(f"**/tpl-{name}{cohort}_*brain_mask.nii*")
    return sorted(filter(_has_content, masks))


def _has_content(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def _choose(spec: str, name: str, asked: dict[str, str], spaces: Sequence[str]) -> Path:
    """The finest image at hand of the one atlas that fits, or else its finest placeholder."""
    home = templateflow_home()
    listed = {path: entities(path.name) for path in sorted(home.glob("tpl-*/**/tpl-*_dseg.nii*"))}
    names = {path: found.get("atlas", found.get("seg")) for path, found in listed.items()}
    named = [path for path in listed if names[path] == name and "stat" not in listed[path]]
    if not named:
        there = ", ".join(sorted(set(filter(None, names.values())))) or "none"
        raise InputError(
            f"atlas {name} is not in {home}, which lists: {there}. Run once with "
            "--fetch-templates on a machine with internet access, point TEMPLATEFLOW_HOME at a "
            "filled TemplateFlow folder, or give the path of a label image"
        )
    fitting = [path for path in named if _has(listed[path], asked)]
    fitting = list(filter(_has_content, fitting)) or fitting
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
    # Placeholders count here, so that a name means the same whatever has been fetched so far.
    template = listed[fitting[0]]["tpl"]
    if len({listed[path]["tpl"] for path in fitting}) > 1:
        choices = variants(fitting, ("res",))
    else:
        kin = [path for path in named if _has(listed[path], {**asked, "tpl": template})]
        choices = variants(kin, ("res", "cohort") if "tpl" in asked else ("res", "cohort", "tpl"))
        choices = choices if len(choices) > 1 else variants(fitting, ("res",))
    if len(choices) > 1:
        raise InputError(f"atlas {spec} could be any of several; name one of {', '.join(choices)}")
    return min(fitting, key=lambda path: listed[path].get("res", "").zfill(4))


def _has(found: dict[str, str], wanted: dict[str, str]) -> bool:
    """TemplateFlow writes some labels as `02` and others as `2`."""
    return all(k in found and found[k].lstrip("0") == v.lstrip("0") for k, v in wanted.items())
