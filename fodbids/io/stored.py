"""Read back what the participant level wrote for a run."""

from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fodbids.errors import InputError
from fodbids.io.derivatives import read_json_or_empty
from fodbids.io.images import load_image
from fodbids.io.naming import RunNames, entities, sidecar_of
from fodbids.settings import ANATOMICAL_SPACES
from fodbids.spaces.normalise import anatomy


class StoredRun:
    """A run's QC file and the images it lists."""

    def __init__(self, names: RunNames) -> None:
        self.names, self.source = names, names.source
        self.subject = entities(names.source)["sub"]
        self.qc: dict[str, Any] = read_json_or_empty(names.qc) or {
            "Status": "failed",
            "Reason": f"{names.qc.name} is damaged; run the participant level again",
        }

    @property
    def used(self) -> bool:
        """Whether it was processed, as opposed to skipped or failed."""
        return self.qc.get("Status") == "used"

    @property
    def models(self) -> list[str]:
        """The finished models that were fitted to the scan as it was last read."""
        scan = self.qc.get("Fingerprint", {}).get("Scan")
        return [
            model
            for model, entry in self.qc.get("Models", {}).items()
            if self.used
            and entry.get("Status") == "done"
            and entry.get("Fingerprint", {}).get("Scan") == scan
        ]

    @property
    def gradient_check(self) -> dict[str, Any]:
        """The verdict on the gradient table."""
        return self.qc.get("Input", {}).get("GradientCheck", {})

    @property
    def wrong_gradients(self) -> bool:
        """Whether it was fitted with a table that failed the check."""
        check = self.gradient_check
        return check.get("Passed") is False and not check.get("Corrected")

    @property
    def suspect_gradients(self) -> bool:
        """Whether its table is wrong or in doubt."""
        return self.wrong_gradients or self.gradient_check.get("Status") == "doubtful"

    @property
    def phase_encoding(self) -> str | None:
        """The input's PhaseEncodingDirection, if its sidecar gave one."""
        return self.qc.get("Input", {}).get("Acquisition", {}).get("PhaseEncodingDirection")

    def outputs(self, model: str) -> list[Path]:
        """A model's files. Others of its name may be left from an earlier command."""
        folder = self.names.qc.parent
        return [folder / Path(name).name for name in self.qc["Models"][model].get("Outputs", [])]

    def spaces(self, model: str) -> list[str]:
        """Labels of the template spaces that a model's fODFs were resampled to."""
        ending = self.names.dwimap(model, "fod").name.removeprefix(self.source)
        made = [path for path in self.outputs(model) if path.name != self.source + ending]
        labels = dict.fromkeys(
            path.name.removesuffix(ending).partition("_space-")[2].replace("+", "_cohort-")
            for path in made
            if path.name.endswith(ending)
        )
        templates = [label for label in labels if label.partition("_")[0] not in ANATOMICAL_SPACES]
        return [label for label in templates if self.in_space(label).dwimap(model, "fod") in made]

    def in_space(self, space: str) -> RunNames:
        """The names that its files in a template were given."""
        if source := self.qc.get("Spaces", {}).get(space, {}).get("Source"):
            return RunNames(self.names.output_dir, Path(source).name)
        names = self.names.in_space(space)
        return names if names.transform.exists() else self.names.in_space_as_released(space)

    def registration(self, space: str) -> dict[str, Any]:
        """The figures of its registration to a template."""
        recorded = self.qc.get("Spaces", {}).get(space)
        return recorded or read_json_or_empty(sidecar_of(self.in_space(space).transform))

    def atlases(self, model: str) -> list[str]:
        """The atlases that a model has a table of regions for."""
        made = [path.name for path in self.outputs(model) if path.name.endswith("_stats.tsv")]
        return [entities(name)["seg"] for name in made if "_seg-" in name]

    def bundles(self, model: str) -> dict[str, Any]:
        """A model's QC entry on its named bundles; empty if none were looked for."""
        return self.qc["Models"][model].get("Bundles", {})

    def has_bundle_tables(self, model: str) -> bool:
        """Whether the tables of whole bundles and of profiles are among a model's files."""
        return self.names.profile_table(model) in self.outputs(model)

    @property
    def empty_regions(self) -> dict[str, list[str]]:
        """The names of the regions that have no voxel, for each atlas that has any such."""
        placed = self.qc.get("Atlases", {}).items()
        return {atlas: own["EmptyRegions"] for atlas, own in placed if own.get("EmptyRegions")}

    @cached_property
    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        """The boolean mask and its affine."""
        mask, affine = load_image(self.names.mask)
        return mask > 0, affine

    @cached_property
    def fa(self) -> np.ndarray:
        """(X, Y, Z) fractional anisotropy."""
        return load_image(self.names.tensor_map("fa"))[0]

    def mean_fa(self) -> float | None:
        """The mean over the mask, without keeping the image; None if it cannot be read."""
        with suppress(InputError):
            fa = load_image(self.names.tensor_map("fa"))[0]
            return float(fa.sum(dtype=float) / self.qc["Input"]["MaskVoxels"])
        return None

    def anatomy(self) -> np.ndarray:
        """(X, Y, Z, 2) b=0 and FA, to register by. The brightest fluid is cut off."""
        return anatomy(load_image(self.names.reference)[0], self.fa, self.grid[0])
