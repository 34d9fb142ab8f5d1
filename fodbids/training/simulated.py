"""Training examples from Karimi's simulator."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fodbids.core import sphere
from fodbids.estimators.networks import encoding
from fodbids.estimators.networks.design import YAO, Design
from fodbids.simulation import karimi
from fodbids.training.augmentation import spread_subsets
from fodbids.training.recipes import Recipe
from fodbids.training.source import Examples

_POWERS = (2, 18)
_CSD_POWER = 30.0  # Gives lobes about as sharp as the CSD labels of Yao's networks.


@dataclass(frozen=True)
class Simulated:
    """Endless examples. Every draw has its own gradient table, so any such table will do later."""

    protocol: karimi.Protocol

    def draw(
        self, design: Design, recipe: Recipe, rng: np.random.Generator, count: int
    ) -> Examples:
        """`count` new voxels. A rescan has its own table and noise."""
        centres = karimi.random_voxels(rng, count)
        voxels = (
            karimi.surround(rng, centres, encoding.OFFSETS) if design.reads_patches else centres
        )
        scans = [
            self._acquire(design, recipe, rng, voxels)
            for _ in range(2 if recipe.rescan_weight else 1)
        ]
        powers = np.full(count, _CSD_POWER) if design.model in YAO else rng.uniform(*_POWERS, count)
        if design.fod_grid:
            targets = centres.fod(powers, sphere.hemisphere(design.fod_grid)) * design.fod_grid
        else:
            targets = encoding.to_targets(design, centres.sh(powers))
        return Examples(np.stack(scans, axis=1), targets)

    def describe(self, recipe: Recipe) -> dict[str, Any]:
        """Facts for the model card."""
        return {
            "source": "simulation",
            "bvalue": self.protocol.bvalue,
            "directions": self.protocol.directions,
            "axial_diffusivity": float(np.mean(karimi.AXIAL)) * self.protocol.diffusivity_scale,
            "augmentation": ["well-spread subsets of the directions"] if recipe.augment else [],
        }

    def _acquire(
        self, design: Design, recipe: Recipe, rng: np.random.Generator, voxels: karimi.Voxels
    ) -> np.ndarray:
        table = self.protocol.random_table(rng)
        if recipe.augment:
            tables = [table, *(table[kept] for kept in spread_subsets(table))]
            table = tables[rng.integers(len(tables))]
        clean = voxels.signal(self.protocol.bvalue * self.protocol.diffusivity_scale, table)
        noisy = karimi.add_noise(rng, clean.reshape(len(clean), -1, len(table)))
        features = noisy.reshape(-1, len(table)) @ encoding.encoder(design, table)
        return features.reshape(*noisy.shape[:2], -1)
