"""The name of every derivative. Names follow the BEP016 and BEP046 drafts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from fodbids.measures import USER

BIDS_VERSION = "1.10.0"
UNNAMED_SPACES = ("", "dwi", "individual", "native", "orig", "scanner")
OF_THE_ANATOMY = ("fsnative", "T1w", "T2w", "anat")
_QC = "_desc-qc_dwi.json"
_GRID_ENTITIES = ("space", "cohort", "res", "den")
_BEFORE_REC = ("sub", "ses", "task", "acq", "ce")


def entities(name: str) -> dict[str, str]:
    """The key-value pairs in a file name or a source, in order."""
    pairs = (part.partition("-") for part in name.partition(".")[0].split("_"))
    return {key: value for key, dash, value in pairs if dash}


def named_space(name: str) -> str:
    """The space that a file's name gives, as `NAME[:cohort-N]`; empty if it gives none."""
    found = entities(name)
    space, _, cohort = found.get("space", found.get("tpl", "")).partition("+")
    cohort = cohort or found.get("cohort", "")
    return f"{space}:cohort-{cohort}" if space and cohort else space


def is_template(space: str) -> bool:
    """Whether a named space is not one of a person's own."""
    return space not in (*UNNAMED_SPACES, *OF_THE_ANATOMY, "ACPC")


def run_folder(root: Path, source: str) -> Path:
    """`root/sub-X[/ses-Y]/dwi` for a source such as `sub-X_ses-Y_run-1`."""
    found = entities(source)
    levels = [f"{key}-{found[key]}" for key in ("sub", "ses") if key in found]
    return root.joinpath(*levels, "dwi")


def sidecar_of(path: Path) -> Path:
    """The JSON file that describes a derivative."""
    return path.with_name(path.name.partition(".")[0] + ".json")


def acquisition(source: str) -> str:
    """A source without the entities that only say on which grid its data lie."""
    return _joined({k: v for k, v in entities(source).items() if k not in _GRID_ENTITIES})


def space_entities(space: str) -> str:
    """`space-NAME[+COHORT][_res-N]` for a template labelled `NAME[_cohort-COHORT][_res-N]`."""
    return "space-" + space.replace("_cohort-", "+")


def template_stem(source: str, others: Iterable[str] = ()) -> str:
    """What precedes `space-` in the names of a run's files in a template.

    If one of the `others` is the same acquisition on another grid, the two would share their
    names, so the run's own grid is added to its `rec-` entity.
    """
    stem = acquisition(source)
    if all(other == source or acquisition(other) != stem for other in others):
        return stem
    found, kept = entities(source), entities(stem)
    grid = [key + found[key] for key in _GRID_ENTITIES[1:] if key in found]
    kept["rec"] = "+".join(filter(None, [found.get("rec"), found.get("space", "native"), *grid]))
    return _joined({k: kept[k] for k in (*_BEFORE_REC, "rec") if k in kept} | kept)


def spatial_fields(
    name: str, voxel_sizes: Iterable[float], sources: Sequence[str] = ()
) -> dict[str, str]:
    """What BIDS asks of the sidecar of an image whose name has `space-` or `res-`.

    `sources` are the BIDS URIs of images on the same grid.
    """
    found, fields = entities(name), {}
    if "space" in found:
        fields["SpatialReference"] = sources[0] if sources else "orig"
    if "res" in found:
        fields["Resolution"] = " x ".join(f"{size:.4g}" for size in voxel_sizes) + " mm"
    return fields


def xform_code(name: str, *, template: bool = False) -> str:
    """nibabel's name for the sform code of an image; `template` if its space is known as one."""
    space = entities(name).get("space", "")
    if space.startswith("MNI152"):
        return "mni"
    return "template" if template or space.startswith("MNI") else "scanner"


def _joined(pairs: dict[str, str]) -> str:
    return "_".join(f"{key}-{value}" for key, value in pairs.items())


def report_path(output_dir: Path, subject: str) -> Path:
    """A subject's HTML report."""
    return output_dir / f"sub-{subject}.html"


def group_folder(output_dir: Path) -> Path:
    """Where the group level writes."""
    return output_dir / "group"


def log_folder(output_dir: Path, subject: str) -> Path:
    """Where a subject's logs and crash files go."""
    return output_dir / f"sub-{subject}" / "log"


@dataclass(frozen=True)
class RunNames:
    """Paths of one run's derivatives; `source` is its input's entities, as in `sub-01_run-2`.

    If `flat`, they lie straight in `output_dir`.
    """

    output_dir: Path
    source: str
    flat: bool = False

    def in_space(self, space: str) -> "RunNames":
        """The same run in a template space, which takes the place of any it had."""
        return replace(self, source=f"{acquisition(self.source)}_{space_entities(space)}")

    def in_space_as_released(self, space: str) -> "RunNames":
        """Version 0.1's `in_space`, which is not valid BIDS where the two differ."""
        kept = [part for part in self.source.split("_") if not part.startswith("space-")]
        return replace(self, source="_".join([*kept, f"space-{space}"]))

    def dwimap(self, model: str, param: str) -> Path:
        """An image of a model's parameter: `fod`, `peaks`, `odi`, `uncertainty` and so on."""
        return self._path(f"_model-{model}_param-{param}_dwimap.nii.gz")

    def user_map(self, name: str) -> Path:
        """A map that the user brought. A label cannot hold the underscores that its name may."""
        return self.dwimap(USER, name.replace("_", "+"))

    def tractogram(self, model: str, method: str, extension: str = "tck") -> Path:
        """Streamlines through a model's fODFs."""
        return self._path(f"_model-{model}_track-{method}_tractogram.{extension}")

    def bundle(self, model: str, tract: str, hemi: str = "", extension: str = "tck") -> Path:
        """A named bundle's streamlines. One that crosses the midline has no `hemi`."""
        side = f"_hemi-{hemi}" if hemi else ""
        return self._path(f"_model-{model}{side}_tract-{tract}_tractogram.{extension}")

    def bundle_mask(self, model: str, tract: str, hemi: str = "") -> Path:
        """The voxels of a named bundle."""
        side = f"_hemi-{hemi}" if hemi else ""
        return self._path(f"_model-{model}{side}_tract-{tract}_mask.nii.gz")

    def territories(self, model: str) -> Path:
        """The voxels over which each node of each named bundle is measured."""
        return self._path(f"_model-{model}_desc-territories_stats.npz")

    def bundle_table(self, model: str) -> Path:
        """One row for each named bundle."""
        return self._path(f"_model-{model}_desc-bundles_stats.tsv")

    def profile_table(self, model: str) -> Path:
        """One row for each node of each named bundle."""
        return self._path(f"_model-{model}_desc-profiles_stats.tsv")

    @property
    def norm_scores(self) -> Path:
        """One row for each place and measure that was held against a norm."""
        return self._path("_desc-norm_stats.tsv")

    @property
    def norm_page(self) -> Path:
        """The page of those scores, beside the subject's report."""
        return self.output_dir / f"{self.source}_norm.html"

    def tensor_map(self, param: str) -> Path:
        """A map of the tensor fitted to every run: `fa`, `md`, `ad`, `rd` or `v1`."""
        return self.dwimap("tensor", param)

    @property
    def mask(self) -> Path:
        """The voxels that were fitted."""
        return self._path("_desc-brain_mask.nii.gz")

    @property
    def lesion(self) -> Path:
        """The lesion mask on the scan's grid."""
        return self._path("_desc-lesion_mask.nii.gz")

    @property
    def reference(self) -> Path:
        """The mean b=0 image."""
        return self._path("_dwiref.nii.gz")

    @property
    def response(self) -> Path:
        """The single-fibre response, as MRtrix3 reads it."""
        return self._path("_desc-wm_response.txt")

    @property
    def transform(self) -> Path:
        """In a template space: the affine that relates it to the scan's."""
        return self._path("_from-dwi_mode-image_xfm.txt")

    @property
    def warp(self) -> Path:
        """In a template space: the warp that brings the scan's images there."""
        return self._path(f"_from-dwi_to-{entities(self.source)['space']}_mode-image_xfm.nii.gz")

    @property
    def inverse_warp(self) -> Path:
        """In a template space: the warp that brings its images to the scan's grid."""
        return self._path(f"_from-{entities(self.source)['space']}_to-dwi_mode-image_xfm.nii.gz")

    @property
    def template_mask(self) -> Path:
        """In a template space: the template's own brain mask."""
        return self._path("_desc-template_mask.nii.gz")

    @property
    def qc(self) -> Path:
        """What was done to the run, with its warnings and quality figures."""
        return self._path(_QC)

    def _path(self, ending: str) -> Path:
        folder = self.output_dir if self.flat else run_folder(self.output_dir, self.source)
        return folder / (self.source + ending)


def recorded_runs(output_dir: Path, subject: str = "*") -> list[RunNames]:
    """The runs that have a QC file, be they finished, failed or skipped, sorted by name."""
    found = output_dir.glob(f"sub-{subject}/**/dwi/sub-*{_QC}")
    return [RunNames(output_dir, path.name.removesuffix(_QC)) for path in sorted(found)]
