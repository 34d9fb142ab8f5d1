"""What a streamline's step needs of the processor, and numba does not offer.

Its loops over the 45 coefficients of order 8 stay scalar, so here they are one vector, which LLVM
splits into whatever registers there are.
"""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from fodbids.kernels.lanes.emitting import intrinsic, shuffled, spread

ORDER, WIDTH = 8, 45
_FAST = ("fast",)


@intrinsic
def contracted(_: Any, tensor: Any, x: Any, y: Any, z: Any) -> tuple[Any, Any]:
    """xx, xy, xz, yy, yz and zz of a rank-8 tensor that is contracted six times with (x, y, z).

    The tensor is stored as `core.ascent` describes.
    """
    kind = tensor.dtype

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entries = _load(context, builder, tensor, arguments[0])
        for places in _contractions():
            parts = [shuffled(builder, entries, entries, chosen) for chosen in places]
            entries = _combine(builder, arguments[1:], parts)
        values = [builder.extract_element(entries, cgutils.int32_t(i)) for i in range(6)]
        return context.make_tuple(builder, signature.return_type, values)

    def emit_lanes(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(tensor)(context, builder, arguments[0]).data
        entries = [builder.load(cgutils.gep(builder, data, i), align=4) for i in range(WIDTH)]
        for places in _contractions():
            parts = [[entries[i] for i in three] for three in zip(*places, strict=True)]
            entries = [_combine(builder, arguments[1:], three) for three in parts]
        return context.make_tuple(builder, signature.return_type, entries)

    signature = types.UniTuple(kind, 6)(tensor, kind, kind, kind)
    return signature, emit if isinstance(kind, types.Number) else emit_lanes


@intrinsic
def blend(_: Any, rows: Any, shares: Any, out: Any) -> tuple[Any, Any]:
    """Fill a contiguous `out` with the sum of a tuple of rows, each times its share."""
    if not out.is_contig or out.dtype != rows.dtype.dtype:
        raise TypeError("`out` must be contiguous, and of the rows' type")

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        arrays, factors = (cgutils.unpack_tuple(builder, value) for value in arguments[:2])
        vectors = [_load(context, builder, rows.dtype, array) for array in arrays]
        total = _combine(builder, factors, vectors)
        builder.store(total, _pointer(context, builder, out, arguments[2]), align=1)

    return types.none(rows, types.UniTuple(out.dtype, len(rows)), out), emit


def _contractions() -> Iterator[list[list[int]]]:
    """For each contraction in turn, the places of the entries that x, y and z multiply."""
    for rank in range(ORDER, 2, -1):
        rows = [r for r in range(1, rank + 1) for _ in range(r)]
        yield [[i + (r + axis - 1) * (axis > 0) for i, r in enumerate(rows)] for axis in range(3)]


def _pointer(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    vector = ir.VectorType(context.get_data_type(kind.dtype), WIDTH)
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(data, vector.as_pointer())


def _load(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    if kind.is_contig:
        return builder.load(_pointer(context, builder, kind, array), align=1)
    vector = ir.VectorType(context.get_data_type(kind.dtype), WIDTH)(ir.Undefined)
    strided = context.make_array(kind)(context, builder, array)
    for i in range(WIDTH):
        place = cgutils.get_item_pointer(context, builder, kind, strided, [cgutils.intp_t(i)])
        vector = builder.insert_element(vector, builder.load(place), cgutils.int32_t(i))
    return vector


def _combine(builder: Any, factors: Any, vectors: list[Any]) -> Any:
    """The sum of `factors`, which are numbers or lanes, times `vectors`."""
    total = None
    for factor, vector in zip(factors, vectors, strict=True):
        if factor.type != vector.type:
            factor = spread(builder, factor, vector.type.count)
        term = builder.fmul(factor, vector, flags=_FAST)
        total = term if total is None else builder.fadd(total, term, flags=_FAST)
    return total
