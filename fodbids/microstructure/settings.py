"""What is asked of the microstructure models. Importing this loads no numerical library."""

from dataclasses import dataclass

from fodbids.errors import InputError
from fodbids.microstructure.registry import MODELS

_DIFFUSIVITIES = (1e-4, 4e-3)  # from cold fixed tissue to well above water at body heat


@dataclass(frozen=True)
class MicrostructureSettings:
    """Which models are fitted, and the diffusivities in mm^2/s that they take as known.

    `models` is None for none, and empty for all that a scan's shells allow.
    """

    models: tuple[str, ...] | None = None
    neurite_diffusivity: float = 1.7e-3
    water_diffusivity: float = 3.0e-3

    def __post_init__(self) -> None:
        for model in self.models or ():
            if model not in MODELS:
                raise InputError(
                    f"a microstructure model must be one of {', '.join(MODELS)}, not {model!r}"
                )
        low, high = _DIFFUSIVITIES
        if not low <= self.neurite_diffusivity <= self.water_diffusivity <= high:
            raise InputError(
                f"diffusivities are in mm^2/s, from {low:g} to {high:g}, and that of neurites "
                f"({self.neurite_diffusivity:g}) cannot exceed that of free water "
                f"({self.water_diffusivity:g})"
            )

    @property
    def chosen(self) -> tuple[str, ...]:
        """The models to try, in the registry's order."""
        if self.models is None:
            return ()
        return tuple(name for name in MODELS if name in (self.models or MODELS))
