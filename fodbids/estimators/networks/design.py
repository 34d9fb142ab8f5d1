"""What each network reads, what it predicts and how large its layers are."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fodbids.core import harmonics
from fodbids.core.scan import Gradients
from fodbids.errors import InputError
from fodbids.estimators.contract import Weights
from fodbids.estimators.support import only_shell

YAO = ("shvoxel", "shpatch")
SHELL_TOLERANCE = 0.15
"""The share by which a b-value may differ from the one a network was trained at."""

_FOD_COEFFICIENTS = harmonics.coefficient_count(harmonics.DEFAULT_ORDER)


@dataclass(frozen=True)
class Design:
    """One network.

    Attributes
    ----------
    model : its registry name, which decides the convolutions in front of the dense layers.
    hidden : widths of the hidden dense layers.
    signal_order : order of the SH fit to the signal; 0 interpolates by Karimi's Eq. 1 instead.
    signal_grid : points on which the signal is given; 0 gives its SH coefficients instead.
    fod_grid : points on which the fODF is predicted; 0 predicts SH coefficients instead.
    """

    model: str
    hidden: tuple[int, ...]
    signal_order: int
    signal_grid: int
    fod_grid: int

    @staticmethod
    def published(model: str) -> "Design":
        """The network of a model's paper."""
        return {
            "mlp": Design("mlp", (300, 300, 300, 400, 500, 600), 0, 100, 362),
            "cnn2d": Design("cnn2d", (400, 400), 4, 24, 362),
            "cnn3d": Design("cnn3d", (384,), 4, 0, 0),
            "shvoxel": Design("shvoxel", (400, 45, 200), 8, 0, 0),
            "shpatch": Design("shpatch", (256,), 8, 0, 0),
        }[model]

    @staticmethod
    def of(weights: Weights) -> "Design":
        """The design recorded with trained weights."""
        stored = weights.card["design"]
        return Design(**{**stored, "hidden": tuple(stored["hidden"])})

    @property
    def reads_patches(self) -> bool:
        """Whether it reads the 3x3x3 voxels around the one it predicts."""
        return self.model in ("cnn3d", "shpatch")

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of every array, in the order of use. The first two are not trained."""
        features = self.signal_grid or harmonics.coefficient_count(self.signal_order)
        kernels: list[tuple[int, ...]] = []
        flat = features
        if self.model == "cnn2d":
            kernels, flat = [(4, 4, 1, 16), (3, 3, 16, 32)], (features // 4 - 1) ** 2 * 32
        elif self.model == "cnn3d":
            kernels, flat = [(2, 2, 2, features, 128), (2, 2, 2, 128, 384)], 384
        elif self.model == "shpatch":
            kernels, flat = [(features, 32), (3, 3, 3, 32, 32), (32, features)], 27 * features
        widths = (flat, *self.hidden, self.fod_grid or _FOD_COEFFICIENTS)
        shapes: dict[str, tuple[int, ...]] = {"centre": (features,), "whitening": (features,) * 2}
        for index, kernel in enumerate([*kernels, *pairwise(widths)]):
            shapes |= {f"kernel{index}": kernel, f"bias{index}": kernel[-1:]}
        return shapes

    @property
    def parameter_count(self) -> int:
        """Number of trained values."""
        return sum(int(np.prod(shape)) for shape in list(self.shapes().values())[2:])


@dataclass(frozen=True)
class TrainedOn:
    """The shell and the tissue that a network has seen."""

    bvalue: int
    directions: int
    axial_diffusivity: float

    @staticmethod
    def of(weights: Weights) -> "TrainedOn":
        """The facts recorded with trained weights."""
        data = weights.card["data"]
        return TrainedOn(
            int(data["bvalue"]), int(data["directions"]), float(data["axial_diffusivity"])
        )


def check_shell(weights: Weights, gradients: Gradients) -> None:
    """Refuse a shell that the network was not trained for."""
    trained, given = TrainedOn.of(weights).bvalue, only_shell(gradients)
    if abs(given - trained) > SHELL_TOLERANCE * trained:
        raise InputError(
            f"this '{weights.model}' network was trained at b={trained}, but the scan's shell is "
            f"b={given}; choose another with --shell, or train a network for this one"
        )
