"""Every model that `--microstructure` can name. Importing this loads none of them."""

import math
from dataclasses import dataclass
from pkgutil import resolve_name
from types import MappingProxyType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fodbids.microstructure.contract import Prepare


@dataclass(frozen=True)
class Model:
    """One model. Its maps are the rows of `fodbids.measures` that have its name as their source.

    Attributes
    ----------
    function : `module:name` of its `Prepare`, below `fodbids.microstructure`.
    description : a noun phrase for sidecars, the report and the methods text.
    needs_b : the strongest shell must reach this, in s/mm^2.
    holds_to_b : the model describes the signal up to here, and stronger shells are left out.
    settings : the fields of `MicrostructureSettings` that change its result.
    """

    function: str
    description: str
    needs_b: float
    holds_to_b: float = math.inf
    settings: tuple[str, ...] = ()

    def load(self) -> "Prepare":
        """Import the model."""
        return resolve_name(f"fodbids.microstructure.{self.function}")


MODELS = MappingProxyType(
    {
        "dki": Model("kurtosis:Kurtosis", "diffusion kurtosis imaging", 1500, 3000),
        "noddi": Model(
            "noddi:Noddi",
            "neurite orientation dispersion and density imaging",
            1500,
            settings=("neurite_diffusivity", "water_diffusivity"),
        ),
        "freewater": Model(
            "freewater:FreeWater",
            "the diffusion tensor with a compartment of free water",
            700,
            2000,
            ("water_diffusivity",),
        ),
    }
)
