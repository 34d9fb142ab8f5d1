"""Pieces of LLVM code that the lanes and `fodbids.kernels.simd` are made of."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils

intrinsic: Any = extending.intrinsic  # its stub takes the first argument for one of the call's


def shuffled(builder: Any, first: Any, second: Any, places: Sequence[int]) -> Any:
    """The elements at some `places` of two vectors laid end to end."""
    return builder.shuffle_vector(
        first, second, ir.VectorType(cgutils.int32_t, len(places))([*places])
    )


def spread(builder: Any, value: Any, count: int) -> Any:
    """A vector that holds `value` so many times."""
    empty = ir.VectorType(value.type, count)(ir.Undefined)
    first = builder.insert_element(empty, value, cgutils.int32_t(0))
    return shuffled(builder, first, first, [0] * count)


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call one of LLVM's own functions, whose result has the type `result`."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)
