"""Lanes from and to the rows of contiguous float32 matrices."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from fodbids.kernels.lanes.arithmetic import _NUMBER_VECTOR, _NUMBERS, COUNT
from fodbids.kernels.lanes.emitting import call, intrinsic, shuffled, spread

_CORNER = types.UniTuple(types.intp, 2)
_ZEROS, _ALIGNMENT, _ALL = _NUMBER_VECTOR(None), cgutils.int32_t(4), cgutils.intp_t(COUNT)


class _Matrix:
    """Emits the loads and stores of one matrix, which stop at the end of a row."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        if not (kind.dtype == types.float32 and kind.ndim == 2 and kind.is_c_contig):
            raise TypeError(f"lanes are kept in contiguous float32 matrices, not in {kind}")
        self.builder, self.array = builder, context.make_array(kind)(context, builder, value)
        self.height, self.width = cgutils.unpack_tuple(builder, self.array.shape)
        # Other processors mask one lane at a time, so they move all lanes wherever that is safe.
        self.has_masks = "+avx" in context.codegen().magic_tuple()[2]

    def load(self, row: Any, column: Any, checked: bool = False) -> Any:
        builder, (start, address, count) = self.builder, self._place(row, column, checked)
        if self.has_masks:
            return _masked_load(builder, address, count)
        values = cgutils.alloca_once(builder, _NUMBER_VECTOR)
        fits = builder.icmp_signed("<=", builder.add(start, _ALL), self.array.nitems)
        with builder.if_else(fits, likely=True) as (inside, at_the_end):
            with inside:
                whole = builder.load(address, align=4)
                builder.store(builder.select(_first(builder, count), whole, _ZEROS), values)
            with at_the_end:
                builder.store(_apart(builder, _masked_load, _NUMBER_VECTOR, address, count), values)
        return builder.load(values)

    def store(self, row: Any, column: Any, values: Any, checked: bool = False) -> None:
        builder, (_, address, count) = self.builder, self._place(row, column, checked)
        if self.has_masks:
            _masked_store(builder, address, count, values)
            return
        with builder.if_else(builder.icmp_signed(">=", count, _ALL), likely=True) as (whole, part):
            with whole:
                builder.store(values, address, align=4)
            with part:
                _apart(builder, _masked_store, ir.VoidType(), address, count, values)

    def _place(self, row: Any, column: Any, checked: bool) -> tuple[Any, Any, Any]:
        """The flat index, the address and the rest of the row: none of a `checked` absent row."""
        builder = self.builder
        start, count = (
            builder.add(builder.mul(row, self.width), column),
            builder.sub(self.width, column),
        )
        if checked:
            count = builder.select(builder.icmp_signed("<", row, self.height), count, count.type(0))
        address = builder.gep(self.array.data, [start])
        return start, builder.bitcast(address, _NUMBER_VECTOR.as_pointer()), count


def _first(builder: Any, count: Any) -> Any:
    counts = spread(builder, builder.trunc(count, cgutils.int32_t), COUNT)
    return builder.icmp_signed("<", counts.type([*range(COUNT)]), counts)


def _masked_load(builder: Any, address: Any, count: Any) -> Any:
    given = address, _ALIGNMENT, _first(builder, count), _ZEROS
    return call(builder, "llvm.masked.load.v16f32.p0", _NUMBER_VECTOR, *given)


def _masked_store(builder: Any, address: Any, count: Any, values: Any) -> None:
    given = values, address, _ALIGNMENT, _first(builder, count)
    call(builder, "llvm.masked.store.v16f32.p0", ir.VoidType(), *given)


def _apart(builder: Any, emit: Any, result: Any, *arguments: Any) -> Any:
    """Call what `emit` makes as a function of its own, which is then compiled only once."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"fodbids{emit.__name__}")
    if function.is_declaration:
        function.linkage = "linkonce_odr"
        function.attributes.add("noinline")
        body = ir.IRBuilder(function.append_basic_block())
        value = emit(body, *function.args)
        body.ret_void() if value is None else body.ret(value)
    return builder.call(function, arguments)


@intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> tuple[Any, Any]:
    """`matrix[row, column:]` as lanes, with zeros beyond the row's end. `row` is not checked."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return _Matrix(context, builder, matrix, arguments[0]).load(*arguments[1:])

    return _NUMBERS(matrix, types.intp, types.intp), emit


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, values: Any) -> tuple[Any, Any]:
    """The reverse of `load`."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        _Matrix(context, builder, matrix, arguments[0]).store(*arguments[1:])

    return types.void(matrix, types.intp, types.intp, _NUMBERS), emit


@intrinsic
def transpose(_: Any, source: Any, start: Any, target: Any, end: Any) -> tuple[Any, Any]:
    """Copy a square of `COUNT` from one (row, column) to another, with its rows as columns.

    Either square may overhang its matrix.
    """

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        def square(corner: Any) -> list[tuple[Any, Any]]:
            row, column = cgutils.unpack_tuple(builder, corner)
            return [(builder.add(row, cgutils.intp_t(i)), column) for i in range(COUNT)]

        given = _Matrix(context, builder, source, arguments[0])
        rows = [given.load(*place, checked=True) for place in square(arguments[1])]
        for size in (1, 2, 4, 8):
            low = [i + (COUNT - size) * bool(i & size) for i in range(COUNT)]
            for i in (i for i in range(COUNT) if not i & size):
                pair = rows[i], rows[i + size]
                rows[i] = shuffled(builder, *pair, low)
                rows[i + size] = shuffled(builder, *pair, [place + size for place in low])
        out = _Matrix(context, builder, target, arguments[2])
        for place, values in zip(square(arguments[3]), rows, strict=True):
            out.store(*place, values, checked=True)

    return types.void(source, _CORNER, target, _CORNER), emit


@intrinsic
def by_row(_: Any, array: Any) -> tuple[Any, Any] | None:
    """An (N, `COUNT`) array seen as N lanes. The caller keeps the array alive."""
    if array != types.float32[:, ::1]:
        return None
    kind = types.Array(_NUMBERS, 1, "C", aligned=False)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        given = context.make_array(array)(context, builder, arguments[0])
        view = context.make_array(kind)(context, builder)
        data, size = builder.bitcast(given.data, view.data.type), cgutils.intp_t(4 * COUNT)
        populate_array(view, data, [builder.extract_value(given.shape, 0)], [size], size, None)
        return view._getvalue()

    return kind(array), emit
