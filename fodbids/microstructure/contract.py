"""What every microstructure model is given and what it returns."""

from collections.abc import Callable

import numpy as np

from fodbids.core.scan import Gradients
from fodbids.microstructure.settings import MicrostructureSettings

MOST_FLUID = 0.9
"""With more free water than this, too little tissue is left to be described."""

Fit = Callable[[np.ndarray], dict[str, np.ndarray]]
"""From (B, N) signals to the model's (B,) maps, by their `param` label.

Signals are positive, rid of their noise floor, and 1 at b=0. Each voxel is fitted by itself. A
value that is implausible or undefined is NaN. A voxel whose fit failed is NaN in every map.
"""

Prepare = Callable[[Gradients, MicrostructureSettings], Fit]
"""Does what depends on the protocol alone. A table that will not serve raises `InputError`."""
