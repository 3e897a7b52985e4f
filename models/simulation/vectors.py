"""Short vectors that live in the processor's registers, for kernels that run one lane at a time.

numba vectorises only long loops. These take `+` and `*`, with each other and with numbers, and
`[i]`. They are LLVM's own vectors, so they work on any processor.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from runoff.models.compiler import inlined

_INDEX = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype}, {width})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.width))


def _primitive(typer: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(prefer_literal=True)(typer))


def _address(context: Any, builder: Any, signature: Any, values: Any, kind: _Vector) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    number = context.cast(builder, values[1], signature.args[1], types.intp)
    place = builder.gep(data, [builder.mul(number, number.type(kind.width))])
    return builder.bitcast(place, context.get_value_type(kind).as_pointer())


def _spread(context: Any, builder: Any, value: Any, given: Any, kind: _Vector) -> Any:
    if given == kind:
        return value
    number = context.cast(builder, value, given, kind.dtype)
    vector = builder.insert_element(context.get_value_type(kind)(None), number, _INDEX(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, kind.width)(None))


@_primitive
def load(_: Any, array: Any, number: Any, width: Any) -> Any:
    """Of a C-ordered array cut into vectors of this constant width, the one with this number."""
    kind = _Vector(array.dtype, width.literal_value)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, kind), align=4)

    return (kind(array, number, width), build) if array.layout == "C" else None


@_primitive
def store(_: Any, array: Any, number: Any, vector: Any) -> Any:
    """The reverse of `load`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values, vector), align=4)

    fits = array.layout == "C" and array.dtype == vector.dtype
    return (types.void(array, number, vector), build) if fits else None


@_primitive
def doubles(_: Any, vector: Any) -> Any:
    """A vector of single precision, in double."""
    kind = _Vector(types.float64, vector.width)

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.fpext(values[0], context.get_value_type(kind))

    return kind(vector), build


@_primitive
def clip(_: Any, vector: Any, low: Any, high: Any) -> Any:
    """Each element held between two numbers."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        result = values[0]
        for test, value, given in ((">", values[1], low), ("<", values[2], high)):
            bound = _spread(context, builder, value, given, vector)
            result = builder.select(builder.fcmp_ordered(test, result, bound), result, bound)
        return result

    return vector(vector, low, high), build


@_primitive
def count_below(_: Any, vector: Any, bound: Any) -> Any:
    """How many elements are less than this number."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        bounds = _spread(context, builder, values[1], bound, vector)
        flags = builder.fcmp_ordered("<", values[0], bounds)
        count = builder.ctpop(builder.bitcast(flags, ir.IntType(vector.width)))
        return builder.zext(count, cgutils.intp_t)

    return types.uintp(vector, bound), build


@_primitive
def running_sums(_: Any, vector: Any) -> Any:
    """Each element plus all before it."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        sums, width, step = values[0], vector.width, 1
        while step < width:
            places = [k - step if k >= step else width for k in range(width)]
            earlier = builder.shuffle_vector(
                sums, sums.type(None), ir.VectorType(_INDEX, width)(places)
            )
            sums, step = builder.fadd(sums, earlier), 2 * step
        return sums

    return vector(vector), build


@_primitive
def _element(_: Any, vector: Any, place: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return vector.dtype(vector, place), build


@overload(operator.getitem, strict=False)
def _getitem(vector: Any, place: Any) -> Any:
    return (lambda vector, place: _element(vector, place)) if isinstance(vector, _Vector) else None


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @_primitive
    def apply(_: Any, left: Any, right: Any) -> Any:
        kind = left if isinstance(left, _Vector) else right

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            both = (_spread(context, builder, value, given, kind) for value, given in pairs)
            return getattr(builder, instruction)(*both)

        return kind(left, right), build

    @overload(operation, strict=False)
    def _(left: Any, right: Any) -> Any:
        is_ours = isinstance(left, _Vector) or isinstance(right, _Vector)
        return (lambda left, right: apply(left, right)) if is_ours else None


_define(operator.add, "fadd")
_define(operator.mul, "fmul")


@inlined
def rough_exp(vector: Any) -> Any:
    """The exponential to about 1e-5 relative within ±20. The argument is held within ±60."""
    x = clip(vector, -60.0, 60.0) * (1 / 64)
    square = x * x
    high = 1 / 24 + x * (1 / 120) + square * (1 / 720)
    result = 1 + (x + square * (1 / 2 + x * (1 / 6) + square * high))
    for _ in range(6):
        result = result * result
    return result
