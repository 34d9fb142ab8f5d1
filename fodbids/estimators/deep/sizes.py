"""The sizes of the networks in a model file of `deep`."""

from collections.abc import Collection
from types import MappingProxyType
from typing import NamedTuple


class Size(NamedTuple):
    """One network. `inputs` is for model format 1, for 2 and 3, and for 4; 0 if that lacks it."""

    inputs: tuple[int, ...]
    width: int
    blocks: int
    outputs: int


SIZES = MappingProxyType(
    {
        "coarse": Size((297, 349, 354), 128, 2, 45),
        "fine": Size((297, 349, 354), 192, 3, 45),
        "crisp": Size((0, 402, 0), 192, 3, 45),
        "tissues": Size((0, 72, 72), 64, 2, 3),
        "cones": Size((72, 113, 113), 48, 2, 1),
    }
)


def is_current(names: Collection[str]) -> bool:
    """Whether a model's arrays are of format 4."""
    return "blend" in names


def layer_shapes(inputs: int, width: int, blocks: int, outputs: int) -> list[tuple[int, int]]:
    """The shape of each of a network's `Layers`."""
    gates = 2 * width // 3
    block = [(2 * gates, width + 1), (width, gates + 1)]
    return [(width, inputs + 1), *block * blocks, (outputs, width + 1)]


def expected_shapes(names: Collection[str]) -> dict[str, tuple[int, ...]]:
    """The layers that a whole model must have, in the format that its arrays' `names` show."""
    age = 2 if is_current(names) else any(name.startswith("tissues.") for name in names)
    return {
        f"{network}.{number}": shape
        for network, (inputs, *rest) in SIZES.items()
        if inputs[age] and (network != "crisp" or "polishes" in names)
        for number, shape in enumerate(layer_shapes(inputs[age], *rest))
    }
