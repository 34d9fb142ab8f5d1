"""The name of every derivative. Names follow the BEP016 and BEP046 drafts."""

from dataclasses import dataclass, replace
from pathlib import Path

BIDS_VERSION = "1.10.0"
_QC = "_desc-qc_dwi.json"


def entities(name: str) -> dict[str, str]:
    """The key-value pairs in a file name or a source, in order."""
    pairs = (part.partition("-") for part in name.partition(".")[0].split("_"))
    return {key: value for key, dash, value in pairs if dash}


def run_folder(root: Path, source: str) -> Path:
    """`root/sub-X[/ses-Y]/dwi` for a source such as `sub-X_ses-Y_run-1`."""
    found = entities(source)
    levels = [f"{key}-{found[key]}" for key in ("sub", "ses") if key in found]
    return root.joinpath(*levels, "dwi")


def sidecar_of(path: Path) -> Path:
    """The JSON file that describes a derivative."""
    return path.with_name(path.name.partition(".")[0] + ".json")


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
    """Paths of one run's derivatives; `source` is its input's entities, as in `sub-01_run-2`."""

    output_dir: Path
    source: str

    def in_space(self, space: str) -> "RunNames":
        """The same run in a template space, which takes the place of any it had."""
        kept = [part for part in self.source.split("_") if not part.startswith("space-")]
        return replace(self, source="_".join([*kept, f"space-{space}"]))

    def dwimap(self, model: str, param: str) -> Path:
        """An image of a model's parameter: `fod`, `peaks`, `odi`, `uncertainty` and so on."""
        return self._path(f"_model-{model}_param-{param}_dwimap.nii.gz")

    def tractogram(self, model: str, method: str, extension: str = "tck") -> Path:
        """Streamlines through a model's fODFs."""
        return self._path(f"_model-{model}_track-{method}_tractogram.{extension}")

    def tensor_map(self, param: str) -> Path:
        """A map of the tensor fitted to every run: `fa`, `md` or `v1`."""
        return self.dwimap("tensor", param)

    @property
    def mask(self) -> Path:
        """The voxels that were fitted."""
        return self._path("_desc-brain_mask.nii.gz")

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
    def template_mask(self) -> Path:
        """In a template space: the template's own brain mask."""
        return self._path("_desc-template_mask.nii.gz")

    @property
    def qc(self) -> Path:
        """What was done to the run, with its warnings and quality figures."""
        return self._path(_QC)

    def _path(self, ending: str) -> Path:
        return run_folder(self.output_dir, self.source) / (self.source + ending)


def recorded_runs(output_dir: Path, subject: str = "*") -> list[RunNames]:
    """The runs that have a QC file, be they finished, failed or skipped, sorted by name."""
    found = output_dir.glob(f"sub-{subject}/**/dwi/sub-*{_QC}")
    return [RunNames(output_dir, path.name.removesuffix(_QC)) for path in sorted(found)]
