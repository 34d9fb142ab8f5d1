"""Training examples from the white matter of labelled scans."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fodbids.core.scan import Scan
from fodbids.estimators.networks import encoding
from fodbids.estimators.networks.design import Design
from fodbids.training.augmentation import shell_subsets
from fodbids.training.cohort import Labelled
from fodbids.training.recipes import Recipe
from fodbids.training.source import Examples, join


class _Shell:
    """A single-shell scan as one network reads it: whole, or by one of its subsets."""

    def __init__(self, design: Design, scan: Scan) -> None:
        self.attenuation, self.reached = encoding.attenuation(scan), scan.b0 > 0
        directions = scan.gradients.directions[~scan.gradients.is_b0]
        subsets, self.augmentation = shell_subsets(scan.gradients)
        self.encoders = [encoding.encoder(design, directions)]
        for kept in subsets:
            self.encoders.append(np.zeros_like(self.encoders[0]))
            self.encoders[-1][kept] = encoding.encoder(design, directions[kept])

    def inputs(self, footprints: np.ndarray, augment: bool, rng: np.random.Generator) -> np.ndarray:
        encoder = self.encoders[rng.integers(len(self.encoders)) if augment else 0]
        return encoding.inputs(self.attenuation, footprints, encoder)


class _Pair:
    """The white-matter voxels of a scan, and of its rescan if it has one."""

    def __init__(self, design: Design, labelled: Labelled) -> None:
        scan = labelled.recording.single
        self.first = _Shell(design, scan)
        self.second = labelled.rescan and _Shell(design, labelled.rescan.single)
        self.footprints = encoding.footprints(design, scan.mask, scan.affine)[labelled.white]
        self.sh = labelled.sh[labelled.white]

    def draw(
        self, design: Design, recipe: Recipe, rng: np.random.Generator, count: int
    ) -> Examples:
        voxels = rng.integers(len(self.sh), size=count)
        rows = self.footprints[voxels]
        scans = [self.first.inputs(rows, recipe.augment, rng)]
        if recipe.rescan_weight:
            scans.append(scans[0].copy())
            if self.second:
                both = self.second.reached[rows].all(1)
                scans[1][both] = self.second.inputs(rows[both], recipe.augment, rng)
        return Examples(np.stack(scans, axis=1), encoding.to_targets(design, self.sh[voxels]))


class LabelledScans:
    """Examples for one design, drawn evenly from all white-matter voxels."""

    def __init__(self, design: Design, scans: Sequence[Labelled]) -> None:
        self._scans = scans
        self._pairs = [_Pair(design, labelled) for labelled in scans]
        self._sizes = np.array([len(pair.sh) for pair in self._pairs])

    def draw(
        self, design: Design, recipe: Recipe, rng: np.random.Generator, count: int
    ) -> Examples:
        """`count` voxels, with replacement."""
        counts = rng.multinomial(count, self._sizes / self._sizes.sum())
        shares = zip(self._pairs, counts, strict=True)
        return join([pair.draw(design, recipe, rng, share) for pair, share in shares if share])

    def describe(self, recipe: Recipe) -> dict[str, Any]:
        """Facts for the model card. No subject is named, so that the file can be shared."""
        scans, shells = self._scans, [pair.first for pair in self._pairs]
        notes = {shell.augmentation for shell in shells}
        return {
            "source": "scans",
            "labels": sorted({scan.method for scan in scans}),
            "subjects": len({scan.subject for scan in scans}),
            "scans": len(scans),
            "rescans": sum(scan.rescan is not None for scan in scans if recipe.rescan_weight),
            "voxels": int(self._sizes.sum()),
            "bvalue": int(np.median([scan.recording.shell for scan in scans])),
            "directions": int(np.median([shell.attenuation.shape[1] for shell in shells])),
            "axial_diffusivity": float(np.median([s.calibration.diffusivities[0] for s in scans])),
            "augmentation": sorted(notes) if recipe.augment else [],
        }
