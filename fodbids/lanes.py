"""Sixteen float32 numbers that a kernel treats as one, which numba does not offer.

Arithmetic, comparisons, `sqrt`, `min` and `max` work on each lane, and take plain numbers too.
`where` and `some` stand in for `if`, so that one function can serve both lanes and numbers.
LLVM splits the lanes over whatever registers the processor has.
"""

import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.np.arrayobj import populate_array

COUNT = 16

Lanes = Any
"""In annotations: lanes of numbers or of truths, or a plain one that stands for all."""

_FLAGS = ("contract", "reassoc", "nsz")  # an idle lane may hold NaN
_NUMBER_VECTOR, _TRUTH_VECTOR = (ir.VectorType(k, COUNT) for k in (ir.FloatType(), ir.IntType(1)))
_intrinsic: Any = extending.intrinsic  # its stub takes the first argument for one of the call's


class _Kind(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"lanes({element})")

    def unify(self, _: Any, other: Any) -> Any:
        plain = types.Boolean if self.element == types.boolean else types.Number
        return self if isinstance(other, plain) else None

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return self.unify(context, other) and Conversion.safe


_NUMBERS, _TRUTHS = _Kind(types.float32), _Kind(types.boolean)


@extending.register_model(_Kind)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Kind) -> None:
        super().__init__(manager, kind, _TRUTH_VECTOR if kind == _TRUTHS else _NUMBER_VECTOR)


def _shuffled(builder: Any, first: Any, second: Any, places: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(cgutils.int32_t, COUNT)([*places]))


def _spread(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, COUNT)(ir.Undefined)
    first = builder.insert_element(empty, value, cgutils.int32_t(0))
    return _shuffled(builder, first, first, [0] * COUNT)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@extending.lower_cast(types.Boolean, _Kind)
@extending.lower_cast(types.Number, _Kind)
def _widen(context: Any, builder: Any, source: Any, target: _Kind, value: Any) -> Any:
    return _spread(builder, context.cast(builder, value, source, target.element))


def _define(function: Any, takes: _Kind, gives: _Kind, emit: Callable[..., Any]) -> None:
    """Let `function` take lanes. It has one argument if `emit` has one beside the builder."""

    def typed(*given: Any) -> Any:
        return gives(*[takes] * len(given)) if takes in given else None

    unary = function in (operator.neg, operator.invert, math.sqrt)
    typer = (lambda a: typed(a)) if unary else (lambda a, b: typed(a, b))
    extending.type_callable(function)(lambda _: typer)
    lower = extending.lower_builtin(function, *[takes] * (2 - unary))
    lower(lambda _, builder, __, arguments: emit(builder, *arguments))


def _instruction(name: str, *first: Any, **options: Any) -> Callable[..., Any]:
    return lambda builder, *values: getattr(builder, name)(*first, *values, **options)


def _extreme(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(
        builder.fcmp_ordered(sign, a, b, flags=_FLAGS), a, b
    )


def _define_all() -> None:
    for name, own in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
        for function in (getattr(operator, name), getattr(operator, f"i{name}")):
            _define(function, _NUMBERS, _NUMBERS, _instruction(own, flags=_FLAGS))
    for name, sign in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")):
        compare = _instruction("fcmp_ordered", sign, flags=_FLAGS)
        _define(getattr(operator, name), _NUMBERS, _TRUTHS, compare)
    for name in ("and", "or"):
        for function in (getattr(operator, f"{name}_"), getattr(operator, f"i{name}")):
            _define(function, _TRUTHS, _TRUTHS, _instruction(f"{name}_"))
    _define(operator.invert, _TRUTHS, _TRUTHS, _instruction("not_"))
    _define(operator.neg, _NUMBERS, _NUMBERS, _instruction("fneg"))
    _define(min, _NUMBERS, _NUMBERS, _extreme("<"))
    _define(max, _NUMBERS, _NUMBERS, _extreme(">"))
    _define(math.sqrt, _NUMBERS, _NUMBERS, lambda b, a: _call(b, "llvm.sqrt.v16f32", a.type, a))


_define_all()


@_intrinsic
def where(_: Any, condition: Any, yes: Any, no: Any) -> tuple[Any, Any]:
    """The number `yes` where the condition holds, and `no` elsewhere."""
    kind = _NUMBERS if {_TRUTHS, _NUMBERS} & {condition, yes, no} else types.float64
    truth = _TRUTHS if kind == _NUMBERS else types.boolean
    return kind(truth, kind, kind), lambda _, builder, __, arguments: builder.select(*arguments)


@_intrinsic
def some(_: Any, condition: Any) -> tuple[Any, Any]:
    """Whether the condition holds in any lane."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        if condition != _TRUTHS:
            return arguments[0]
        bits = builder.bitcast(arguments[0], ir.IntType(COUNT))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(condition), emit


@_intrinsic
def total(_: Any, values: Any) -> tuple[Any, Any]:
    """The sum of the lanes."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        (sums,) = arguments
        for size in (8, 4, 2, 1):
            sums = builder.fadd(sums, _shuffled(builder, sums, sums, range(size, COUNT + size)))
        return builder.extract_element(sums, cgutils.int32_t(0))

    return types.float32(_NUMBERS), emit


@_intrinsic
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


def _place(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> tuple:
    """The address of lanes in a matrix, its alignment, and which of them their row has."""
    if not (kind.dtype == types.float32 and kind.ndim == 2 and kind.is_c_contig):
        raise TypeError(f"lanes are kept in contiguous float32 matrices, not in {kind}")
    made = context.make_array(kind)(context, builder, array)
    width = builder.extract_value(made.shape, 1)
    address = builder.gep(made.data, [builder.add(builder.mul(row, width), column)])
    left = _spread(builder, builder.trunc(builder.sub(width, column), cgutils.int32_t))
    within = builder.icmp_signed("<", left.type([*range(COUNT)]), left)
    return builder.bitcast(address, _NUMBER_VECTOR.as_pointer()), cgutils.int32_t(4), within


def _square(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> Iterator:
    """The `_place` of `COUNT` rows, which have no lanes below the matrix."""
    height = builder.extract_value(context.make_array(kind)(context, builder, array).shape, 0)
    for at in (builder.add(row, cgutils.intp_t(i)) for i in range(COUNT)):
        *start, within = _place(context, builder, kind, array, at, column)
        yield (
            *start,
            builder.select(builder.icmp_signed("<", at, height), within, within.type(None)),
        )


def _load(builder: Any, place: tuple) -> Any:
    return _call(
        builder, "llvm.masked.load.v16f32.p0", _NUMBER_VECTOR, *place, _NUMBER_VECTOR(None)
    )


def _store(builder: Any, place: tuple, values: Any) -> None:
    _call(builder, "llvm.masked.store.v16f32.p0", ir.VoidType(), values, *place)


@_intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> tuple[Any, Any]:
    """`matrix[row, column:]` as lanes, with zeros beyond the row's end. `row` is not checked."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return _load(builder, _place(context, builder, matrix, *arguments))

    return _NUMBERS(matrix, types.intp, types.intp), emit


@_intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, values: Any) -> tuple[Any, Any]:
    """The reverse of `load`."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        _store(builder, _place(context, builder, matrix, *arguments[:3]), arguments[3])

    return types.void(matrix, types.intp, types.intp, _NUMBERS), emit


@_intrinsic
def transpose(_: Any, source: Any, start: Any, target: Any, end: Any) -> tuple[Any, Any]:
    """Copy a square of `COUNT` from one (row, column) to another, with its rows as columns.

    Either square may overhang its matrix.
    """

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        start, end = (cgutils.unpack_tuple(builder, corner) for corner in arguments[1::2])
        rows = [
            _load(builder, at) for at in _square(context, builder, source, arguments[0], *start)
        ]
        for size in (1, 2, 4, 8):
            low = [i + (COUNT - size) * bool(i & size) for i in range(COUNT)]
            for i in (i for i in range(COUNT) if not i & size):
                pair = rows[i], rows[i + size]
                rows[i] = _shuffled(builder, *pair, low)
                rows[i + size] = _shuffled(builder, *pair, [place + size for place in low])
        for at, row in zip(
            _square(context, builder, target, arguments[2], *end), rows, strict=True
        ):
            _store(builder, at, row)

    corner = types.UniTuple(types.intp, 2)
    return types.void(source, corner, target, corner), emit
