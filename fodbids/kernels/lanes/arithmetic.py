"""The type of lanes in numba, and what can be computed with them."""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typeconv import Conversion

from fodbids.kernels.lanes.emitting import call, intrinsic, shuffled, spread

COUNT = 16

Lanes = Any
"""In annotations: lanes of numbers or of truths, or a plain one that stands for all."""

_FLAGS = ("contract", "reassoc", "nsz")  # an idle lane may hold NaN
_NUMBER_VECTOR, _TRUTH_VECTOR = (ir.VectorType(k, COUNT) for k in (ir.FloatType(), ir.IntType(1)))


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


@extending.lower_cast(types.Boolean, _Kind)
@extending.lower_cast(types.Number, _Kind)
def _widen(context: Any, builder: Any, source: Any, target: _Kind, value: Any) -> Any:
    return spread(builder, context.cast(builder, value, source, target.element), COUNT)


def _define(function: Any, takes: _Kind, gives: _Kind, emit: Callable[..., Any]) -> None:
    """Let `function` take lanes. `emit` is given a builder and the function's arguments."""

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
    _define(math.sqrt, _NUMBERS, _NUMBERS, lambda b, a: call(b, "llvm.sqrt.v16f32", a.type, a))


_define_all()


@intrinsic
def where(_: Any, condition: Any, yes: Any, no: Any) -> tuple[Any, Any]:
    """The number `yes` where the condition holds, and `no` elsewhere."""
    kind = _NUMBERS if {_TRUTHS, _NUMBERS} & {condition, yes, no} else types.float64
    truth = _TRUTHS if kind == _NUMBERS else types.boolean
    return kind(truth, kind, kind), lambda _, builder, __, arguments: builder.select(*arguments)


@intrinsic
def some(_: Any, condition: Any) -> tuple[Any, Any]:
    """Whether the condition holds in any lane."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        if condition != _TRUTHS:
            return arguments[0]
        bits = builder.bitcast(arguments[0], ir.IntType(COUNT))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(condition), emit


@intrinsic
def total(_: Any, values: Any) -> tuple[Any, Any]:
    """The sum of the lanes."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        (sums,) = arguments
        for size in (8, 4, 2, 1):
            sums = builder.fadd(sums, shuffled(builder, sums, sums, range(size, COUNT + size)))
        return builder.extract_element(sums, cgutils.int32_t(0))

    return types.float32(_NUMBERS), emit
