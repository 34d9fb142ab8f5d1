"""The flags of microstructure models and of weighted streamlines."""

from fodbids.cli.flags import FlagGroup, number
from fodbids.microstructure.registry import MODELS
from fodbids.microstructure.settings import MicrostructureSettings


def microstructure_flags(add: FlagGroup) -> None:
    """The flags of `MicrostructureSettings`, and the weights of `TrackSettings`."""
    add.value(
        "--microstructure",
        "microstructure.models",
        tuple(MODELS),
        f"fit any of {', '.join(MODELS)} (with no names: all that the shells allow)",
        nargs="*",
        action="extend",
        metavar="MODEL",
    )
    for part, text in (("neurite", "along NODDI's neurites"), ("water", "of free water")):
        default = getattr(MicrostructureSettings, f"{part}_diffusivity")
        add.value(
            f"--{part}-diffusivity",
            f"microstructure.{part}_diffusivity",
            number(float, 0),
            f"diffusivity {text}, in mm^2/s (default: {default:g})",
            metavar="D",
        )
    add.switch(
        "--streamline-weights",
        "tracking.weights",
        "fit a weight for each streamline to the fibre density, and add a weighted connectome",
    )
