"""Training examples from Karimi's simulator."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fodbids.core import harmonics, sphere
from fodbids.estimators.networks import encoding
from fodbids.estimators.networks.design import YAO, Design
from fodbids.simulation import karimi
from fodbids.training.augmentation import spread_subsets
from fodbids.training.recipes import Recipe
from fodbids.training.source import Examples

_POWERS = (2, 18)
_CSD_POWER = 30.0  # Gives lobes about as sharp as the CSD labels of Yao's networks.
_SHARP_POWER = 60.0  # Keeps fibres 40 degrees apart distinct at SH order 8.
_MOST_CELLS = 0.5

USUAL_SNR = 24
"""The SNR at b=0 to train for when there is no scan to measure it on."""


def simulated_training(
    model: str, protocol: karimi.Protocol, *, published: bool = False
) -> tuple[Design, "Simulated"]:
    """A model's network and its examples: the papers', or ours, which depart in four ways.

    The noise is the scan's, Karimi's lobes are sharper and the voxels more varied, and the MLP's
    grid is filled by an SH fit, which depends far less on the gradient table than Eq. 1 does.
    """
    design = Design.published(model)
    if published:
        return design, Simulated(replace(protocol, snr=None))
    source = Simulated(protocol) if model in YAO else Simulated(protocol, _SHARP_POWER, _MOST_CELLS)
    return replace(design, signal_order=design.signal_order or harmonics.DEFAULT_ORDER), source


@dataclass(frozen=True)
class Simulated:
    """Endless examples. Every draw has its own gradient table, so any such table will do later.

    `power` is the exponent of every lobe; None takes that of the network's paper. `cells` is
    the largest share of a voxel that is isotropic tissue.
    """

    protocol: karimi.Protocol
    power: float | None = None
    cells: float = 0.0

    def draw(
        self, design: Design, recipe: Recipe, rng: np.random.Generator, count: int
    ) -> Examples:
        """`count` new voxels. A rescan has its own table and noise."""
        centres = karimi.random_voxels(rng, count)
        if self.cells:
            centres = karimi.with_cells(rng, centres, self.cells)
        voxels = (
            karimi.surround(rng, centres, encoding.OFFSETS) if design.reads_patches else centres
        )
        scans = [
            self._acquire(design, recipe, rng, voxels)
            for _ in range(2 if recipe.rescan_weight else 1)
        ]
        power = self.power or (_CSD_POWER if design.model in YAO else None)
        powers = np.full(count, power) if power else rng.uniform(*_POWERS, count)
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
            "snr": self.protocol.snr,
            "lobe_power": self.power,
            "cell_share": self.cells,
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
        noisy = karimi.add_noise(rng, clean.reshape(len(clean), -1, len(table)), self.protocol.snr)
        features = noisy.reshape(-1, len(table)) @ encoding.encoder(design, table)
        return features.reshape(*noisy.shape[:2], -1)
