"""Every estimator that `--models` can name. Importing this loads none of them."""

from dataclasses import dataclass
from pkgutil import resolve_name
from types import MappingProxyType
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from fodbids.estimators.contract import Estimator


@dataclass(frozen=True)
class Model:
    """One estimator.

    Attributes
    ----------
    function : `module:name` of its `Estimator`, below `fodbids.estimators`.
    description : a noun phrase for sidecars, the report and the methods text.
    shells : whether it is given all selected shells or a single one, with the b=0 volumes.
    weights : `shipped` in the package, or `trained` once per protocol; None if it has none.
    """

    function: str
    description: str
    shells: Literal["all", "single"]
    weights: Literal["shipped", "trained"] | None = None

    def load(self) -> "Estimator":
        """Import the estimator."""
        return resolve_name(f"fodbids.estimators.{self.function}")


MODELS = MappingProxyType(
    {
        "deep": Model(
            "deep.estimator:estimate",
            "a protocol-independent neural network trained on simulated tissue",
            "all",
            "shipped",
        ),
        "csd": Model("csd:estimate", "constrained spherical deconvolution", "single"),
        "msmt": Model(
            "msmt:estimate",
            "multi-shell, multi-tissue constrained spherical deconvolution",
            "all",
        ),
        "sfm": Model("sfm:estimate", "the sparse fascicle model", "single"),
        "csa": Model("qball:estimate_csa", "constant-solid-angle q-ball imaging", "single"),
        "opdf": Model(
            "qball:estimate_opdf", "the orientation probability density transform", "single"
        ),
        "qball": Model("qball:estimate_qball", "analytical q-ball imaging", "single"),
        "gqi": Model("gqi:estimate", "generalised q-sampling imaging", "all"),
        "dti": Model("dti:estimate", "the diffusion tensor", "single"),
        "multitensor": Model(
            "multitensor:estimate", "multi-tensor fitting with bootstrap model selection", "single"
        ),
        "ballsticks": Model("ballsticks:estimate", "the Bayesian ball-and-sticks model", "single"),
        "mlp": Model(
            "networks.estimator:estimate",
            "the multilayer perceptron of Karimi et al. (2021)",
            "single",
            "trained",
        ),
        "cnn2d": Model(
            "networks.estimator:estimate",
            "a convolutional network on the cyclically shifted signal (Koppers and Merhof 2016)",
            "single",
            "trained",
        ),
        "cnn3d": Model(
            "networks.estimator:estimate",
            "a convolutional network on 3x3x3 voxels (Lin et al. 2019)",
            "single",
            "trained",
        ),
        "shvoxel": Model(
            "networks.estimator:estimate",
            "the voxel-wise spherical-harmonic network of Yao et al. (2023)",
            "single",
            "trained",
        ),
        "shpatch": Model(
            "networks.estimator:estimate",
            "the patch-wise spherical-harmonic network of Yao et al. (2023)",
            "single",
            "trained",
        ),
    }
)
