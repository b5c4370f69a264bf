"""All that rests on Numba's and LLVM's lower interfaces, which may change from one release to the next.

Numba is imported only when something is compiled.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from symgen.runtime.backends._bessel_loop import bessel_sums
from symgen.runtime.backends._scalars import (
    call_loop,
    exponent_of,
    four_dots,
    power_of_two,
    subtract_by_fours,
)
from symgen.runtime.numerics._bessel import DEBYE, SERIES_TERMS
from symgen.runtime.numerics._linear_algebra import borrowed

# No `nnan` or `ninf`: they would switch off the tests for NaN.
_FAST = {"contract", "arcp"}
NUMBA_OPTIONS = {"error_model": "numpy", "fastmath": _FAST}


def compile_in_place_of(
    original: Callable, replacement: Callable, reorder: bool, inline: bool, allocates: bool
) -> None:
    """Compiled code that calls `original` gets `replacement`."""
    from numba.extending import overload

    options = {
        **NUMBA_OPTIONS,
        "fastmath": _FAST | {"reassoc"} if reorder else _FAST,
        "forceinline": inline,
        "no_cfunc_wrapper": True,
        "_nrt": allocates,
    }
    overload(original, jit_options=options, strict=False)(lambda *arguments: replacement)


def compiled_entry(function: Callable, arguments: tuple, nogil: bool, use_cache: bool) -> Callable:
    """Machine code for arguments of exactly these types, entered without a check of them."""
    import numba

    dispatcher = numba.njit(function, cache=use_cache, nogil=nogil, no_cfunc_wrapper=True, **NUMBA_OPTIONS)
    return dispatcher.compile(tuple(map(numba.typeof, arguments)))


def compiled_callback(loop: Callable, use_cache: bool) -> Any:
    """An object whose `address` suits `call_loop` for as long as it lives."""
    import numba

    doubles, whole = numba.types.CPointer(numba.float64), numba.int64
    signature = numba.void(doubles, doubles, doubles, doubles, whole, whole)
    return numba.cfunc(signature, cache=use_cache, **NUMBA_OPTIONS)(loop)


def flush_cached_code(function: Callable) -> None:
    from numba.core.caching import FunctionCache

    FunctionCache(function).flush()


def _first_element(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.make_array(kind)(context, builder, array).data


def _quad_type() -> Any:
    from llvmlite import ir

    return ir.VectorType(ir.DoubleType(), 4)


def _quad_at(context: Any, builder: Any, kind: Any, array: Any, first: Any, quad: Any) -> Any:
    """A pointer to four doubles of an array, taken as flat."""
    index = builder.add(first, builder.shl(quad, quad.type(2)))
    element = builder.gep(_first_element(context, builder, kind, array), [index])
    return builder.bitcast(element, _quad_type().as_pointer())


def _emit_call_loop(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    from llvmlite import ir

    data = [_first_element(context, builder, *each) for each in zip(signature.args[1:5], values[1:5])]
    arguments = [*data, *values[5:]]
    loop = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(builder.inttoptr(values[0], loop.as_pointer()), arguments)
    return context.get_dummy_value()


def _emit_four_dots(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    from llvmlite import ir
    from numba.core import cgutils

    def pairwise_sums(a: Any, b: Any) -> Any:
        lanes = ir.VectorType(ir.IntType(32), 4)
        return builder.fadd(*(builder.shuffle_vector(a, b, lanes([*range(k, 8, 2)])) for k in (0, 1)))

    def quad_of(argument: int, quad: Any) -> Any:
        return _quad_at(
            context, builder, signature.args[argument], values[argument], values[argument + 1], quad
        )

    totals, count = [cgutils.alloca_once_value(builder, _quad_type()([0.0] * 4)) for _ in range(4)], values[6]
    with cgutils.for_range(builder, count) as loop:
        a = builder.load(quad_of(2, loop.index), align=8)
        for row, total in enumerate(totals):
            b = builder.load(
                quad_of(4, builder.add(loop.index, builder.mul(count, count.type(row)))), align=8
            )
            term = builder.fmul(a, b, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
    a, b, c, d = map(builder.load, totals)
    builder.store(pairwise_sums(pairwise_sums(a, b), pairwise_sums(c, d)), quad_of(0, count.type(0)), align=8)
    return context.get_dummy_value()


def _emit_subtract_by_fours(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    from llvmlite import ir
    from numba.core import cgutils

    scale = _quad_type()(ir.Undefined)
    for lane in range(4):
        scale = builder.insert_element(scale, values[5], ir.IntType(32)(lane))
    with cgutils.for_range(builder, values[4]) as loop:
        place, other = (
            _quad_at(context, builder, signature.args[k], values[k], values[k + 1], loop.index)
            for k in (0, 2)
        )
        term = builder.fmul(scale, builder.load(other, align=8), flags=["contract"])
        builder.store(builder.fsub(builder.load(place, align=8), term, flags=["contract"]), place, align=8)
    return context.get_dummy_value()


def _emit_power_of_two(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    from llvmlite import ir

    bits = builder.bitcast(values[0], ir.IntType(64))
    return builder.bitcast(builder.shl(bits, ir.IntType(64)(52)), ir.DoubleType())


def _emit_exponent_of(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    from llvmlite import ir

    whole, double = ir.IntType(64), ir.DoubleType()
    field = builder.lshr(builder.bitcast(values[0], whole), whole(52))
    # The field as the low bits of 2**52, since AVX2 cannot convert whole numbers of this width.
    return builder.fsub(
        builder.bitcast(builder.or_(field, whole(0x433 << 52)), double), double(2.0**52 + 1023)
    )


def _emit_borrowed(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    from numba import types

    def bare(kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, value)
            array.meminfo, array.parent = array.meminfo.type(None), array.parent.type(None)
            return array._getvalue()
        for k, member in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
            value = builder.insert_value(value, bare(member, builder.extract_value(value, k)), k)
        return value

    return bare(signature.args[0], values[0])


def _emit_bessel_sums(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """With no loop, so that the caller's vectorises; LLVM lifts the coefficients out of that."""
    order, ratio, inverse_scale, u, is_near = values
    number, flags = order.type, ["contract"]

    def fused(a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b, flags=flags), c, flags=flags)

    count = max(SERIES_TERMS, 3 * len(DEBYE) - 2)
    power, debye, height = [number(1.0)], [number(0.0)] * count, number(1.0)
    for k in range(1, count):
        power.append(builder.fdiv(power[-1], builder.fmul(number(k), builder.fadd(order, number(k)))))
    for k, row in enumerate(DEBYE):
        term = height
        for j in range(k + 1):
            debye[k + 2 * j], term = fused(term, number(row[j]), debye[k + 2 * j]), builder.fmul(term, ratio)
        height = builder.fmul(height, inverse_scale)
    total = slope = number(0.0)
    for near, far in zip(power[::-1], debye[::-1]):
        total, slope = fused(total, u, builder.select(is_near, near, far)), fused(slope, u, total)
    return context.make_tuple(builder, signature.return_type, (total, builder.fmul(slope, u)))


class Intrinsic(NamedTuple):
    plain: Callable
    emit: Callable
    doubles: int | None  # how many it returns; None for its own argument


# A standalone module keeps the rows whose first function it can reach.
INTRINSICS = (
    Intrinsic(call_loop, _emit_call_loop, 0),
    Intrinsic(borrowed, _emit_borrowed, None),
    Intrinsic(four_dots, _emit_four_dots, 0),
    Intrinsic(subtract_by_fours, _emit_subtract_by_fours, 0),
    Intrinsic(exponent_of, _emit_exponent_of, 1),
    Intrinsic(power_of_two, _emit_power_of_two, 1),
    Intrinsic(bessel_sums, _emit_bessel_sums, 2),
)


@cache
def declare_intrinsic(intrinsic: Intrinsic) -> None:
    from numba import types
    from numba.core.typing.templates import AbstractTemplate, infer_global, signature
    from numba.extending import lower_builtin

    function, emit, doubles = intrinsic

    def typed(_: Any, arguments: tuple, keywords: dict) -> Any:
        if any(getattr(kind, "layout", "C") != "C" for kind in arguments):
            return None
        kinds = (types.int64 if isinstance(kind, types.Integer) else kind for kind in arguments)
        results = (types.void, types.float64, types.UniTuple(types.float64, 2))
        return signature(arguments[0] if doubles is None else results[doubles], *kinds)

    infer_global(function)(type(function.__name__, (AbstractTemplate,), {"generic": typed}))
    lower_builtin(function, types.VarArg(types.Any))(emit)
