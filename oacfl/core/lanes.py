"""Vectors of eight 32-bit numbers for kernels, which LLVM maps to AVX2, NEON or plain registers.

A row of the default constellation has eight entries. The compiler does not see that by itself, and
numba widens every integer to 64 bits, which halves the speed of a loop that it does vectorise.

`Lanes` have the arithmetic and bitwise operators, < and >, with each other or with a number,
which takes their type. A comparison gives int32 lanes of -1 where it holds and 0 elsewhere. All
this works inside kernels only, on contiguous arrays, and nothing checks an array's bounds.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from oacfl.core.jit import inlined

WIDTH = 8
Lanes: TypeAlias = Any


class _Type(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(_Type)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Type) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, WIDTH))


_FLOATS, _INTEGERS = _Type(types.float32), _Type(types.int32)


def _lanes_of(array: Any) -> _Type:
    return _INTEGERS if array.dtype == types.uint8 else _Type(array.dtype)


def _shuffle(builder: Any, first: Any, second: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), WIDTH)(places))


def _broadcast(context: Any, builder: Any, value: Any, own: Any, kind: _Type) -> Any:
    if isinstance(own, _Type):
        return value
    empty = context.get_value_type(kind)(ir.Undefined)
    lane = context.cast(builder, value, own, kind.dtype)
    return _shuffle(builder, builder.insert_element(empty, lane, ir.IntType(32)(0)), empty, [0] * 8)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, place: Any) -> Any:
    if kind.layout != "C":
        raise TypeError(f"lanes need a contiguous array; got {kind}")
    entry = builder.gep(context.make_array(kind)(context, builder, array).data, [place])
    vector = ir.VectorType(context.get_data_type(kind.dtype), WIDTH)
    return builder.bitcast(entry, vector.as_pointer())


def _holds(builder: Any, dtype: Any, relation: str, first: Any, second: Any) -> Any:
    if dtype == types.float32:
        return builder.fcmp_ordered(relation, first, second)
    compare = builder.icmp_signed if dtype.signed else builder.icmp_unsigned
    return compare(relation, first, second)


def _define(function: Any, generate: Callable[..., Any], result: _Type | None = None) -> None:
    """Give lanes a function of two arguments. `generate(builder, dtype, first, second)` is it."""

    @type_callable(function)
    def typing(_: Any) -> Any:
        def infer(first: Any, second: Any) -> Any:
            kinds = {kind for kind in (first, second) if isinstance(kind, _Type)}
            return (result or kinds.pop()) if len(kinds) == 1 else None

        return infer

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = next(own for own in signature.args if isinstance(own, _Type))
        pairs = zip(arguments, signature.args, strict=True)
        return generate(
            builder, kind.dtype, *(_broadcast(context, builder, *p, kind) for p in pairs)
        )

    for kinds in (_Type, _Type), (_Type, types.Number), (types.Number, _Type):
        lower_builtin(function, *kinds)(lower)


def _instruction(on_floats: str, on_signed: str, on_unsigned: str = "") -> Callable[..., Any]:
    names = {types.float32: on_floats, types.uint32: on_unsigned}
    return lambda builder, dtype, *pair: getattr(builder, names.get(dtype) or on_signed)(*pair)


def _comparison(relation: str) -> Callable[..., Any]:
    mask = ir.VectorType(ir.IntType(32), WIDTH)
    return lambda builder, dtype, *pair: builder.sext(_holds(builder, dtype, relation, *pair), mask)


def _extreme(relation: str) -> Callable[..., Any]:
    return lambda builder, dtype, *two: builder.select(_holds(builder, dtype, relation, *two), *two)


def minimum(first: Lanes, second: Lanes) -> Lanes:
    raise TypeError("lanes exist inside kernels only")


def maximum(first: Lanes, second: Lanes) -> Lanes:
    raise TypeError("lanes exist inside kernels only")


for _name, _instructions in {
    "add": ("fadd", "add"),
    "sub": ("fsub", "sub"),
    "mul": ("fmul", "mul"),
    "truediv": ("fdiv", ""),
    "and": ("", "and_"),
    "or": ("", "or_"),
    "xor": ("", "xor"),
    "lshift": ("", "shl"),
    "rshift": ("", "ashr", "lshr"),
}.items():
    for _form in f"__{_name}__", f"__i{_name}__":
        _define(getattr(operator, _form), _instruction(*_instructions))
_define(operator.lt, _comparison("<"), _INTEGERS)
_define(operator.gt, _comparison(">"), _INTEGERS)
_define(minimum, _extreme("<"))
_define(maximum, _extreme(">"))


@intrinsic
def full(typing_context: Any, number: Any) -> Any:
    """Eight times a 32-bit number."""
    kind = _Type(number)
    return kind(number), lambda context, builder, _, given: _broadcast(
        context, builder, given[0], number, kind
    )


@intrinsic
def load(typing_context: Any, array: Any, place: Any) -> Any:
    """array.flat[place : place + 8]. Bytes become int32."""
    kind = _lanes_of(array)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        values = builder.load(_pointer(context, builder, array, *arguments), align=1)
        return builder.zext(values, context.get_value_type(kind))  # none if the types are equal

    return kind(array, types.intp), generate


@intrinsic
def store(typing_context: Any, array: Any, place: Any, values: Any) -> Any:
    """array.flat[place : place + 8] = values. Bytes take the low bits of int32 lanes."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        vector = ir.VectorType(context.get_data_type(array.dtype), WIDTH)
        pointer = _pointer(context, builder, array, *arguments[:2])
        builder.store(builder.trunc(arguments[2], vector), pointer, align=1)

    return types.void(array, types.intp, _lanes_of(array)), generate


@intrinsic
def columns(typing_context: Any, table: Any, row: Any) -> Any:
    """The eight columns of table[row : row + 8]. Past the table's end, its last row is repeated."""
    kind = types.UniTuple(_lanes_of(table), WIDTH)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        array, first = arguments
        shape = context.make_array(table)(context, builder, array).shape
        last = builder.sub(builder.extract_value(shape, 0), first.type(1))
        indices = [builder.add(first, first.type(offset)) for offset in range(WIDTH)]
        row_type = context.get_value_type(kind.dtype)
        slots = [cgutils.alloca_once(builder, row_type) for _ in indices]

        def read(indices: list[Any]) -> None:
            for slot, index in zip(slots, indices, strict=True):
                pointer = _pointer(context, builder, table, array, builder.mul(index, last.type(8)))
                builder.store(builder.zext(builder.load(pointer, align=1), row_type), slot)

        is_inside = builder.icmp_signed("<=", indices[-1], last)
        with builder.if_else(is_inside, likely=True) as (inside, beyond):
            with inside:
                read(indices)
            with beyond:
                read([_extreme("<")(builder, types.intp, index, last) for index in indices])
        rows = [builder.load(slot) for slot in slots]
        # Swap single entries between neighbouring rows, then pairs, then halves.
        for step in 1, 2, 4:
            low = [i + WIDTH - step if i & step else i for i in range(WIDTH)]
            high = [place + step for place in low]
            for i in (i for i in range(WIDTH) if not i & step):
                pair = builder, rows[i], rows[i + step]
                rows[i], rows[i + step] = _shuffle(*pair, low), _shuffle(*pair, high)
        return context.make_tuple(builder, kind, rows)

    return kind(table, types.intp), generate


@inlined
def row_sums(table: NDArray[Any], row: int) -> Lanes:
    """The sums of the rows that `columns` reads."""
    a, b, c, d, e, f, g, h = columns(table, row)
    return ((a + b) + (c + d)) + ((e + f) + (g + h))


def _reduction(combine: Callable[..., Any]) -> Any:
    def reduce(typing_context: Any, values: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            result = arguments[0]
            for step in 4, 2, 1:
                swapped = _shuffle(builder, result, result, [i ^ step for i in range(WIDTH)])
                result = combine(builder, values.dtype, result, swapped)
            return builder.extract_element(result, ir.IntType(32)(0))

        return values.dtype(values), generate

    return intrinsic(reduce)


#: The sum of the lanes, and the largest of them.
total, largest = _reduction(_instruction("fadd", "add")), _reduction(_extreme(">"))


@intrinsic
def is_any(typing_context: Any, values: Any) -> Any:
    """Whether any bit is set."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(32 * WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(values), generate


@intrinsic
def where(typing_context: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes where the int32 `mask` is negative."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        is_set = builder.icmp_signed("<", arguments[0], arguments[0].type(None))
        return builder.select(is_set, *arguments[1:])

    return chosen(_INTEGERS, chosen, chosen), generate


@intrinsic
def sqrt(typing_context: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        signature = ir.FunctionType(arguments[0].type, [arguments[0].type])
        root = cgutils.get_or_insert_function(builder.module, signature, "llvm.sqrt.v8f32")
        return builder.call(root, arguments)

    return _FLOATS(_FLOATS), generate


def _conversion(instruction: str, kind: _Type) -> Any:
    def convert(typing_context: Any, values: Any) -> Any:
        return kind(values), lambda context, builder, _, given: getattr(builder, instruction)(
            given[0], context.get_value_type(kind)
        )

    return intrinsic(convert)


#: The nearest float32 to each int32, and each float32 cut off to an int32.
to_float, to_int = _conversion("sitofp", _FLOATS), _conversion("fptosi", _INTEGERS)
#: The same bits as another type.
as_float, as_int = _conversion("bitcast", _FLOATS), _conversion("bitcast", _INTEGERS)
