"""What Numba lacks: calls through an address, short vector loops, and an exp that can be vectorised."""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from symgen.runtime.special._elementary import erf, erfc, exp, log, where

# No `nnan` or `ninf`: they would switch off the tests for NaN.
_FAST = {"contract", "arcp"}
_DOUBLES = types.CPointer(types.float64)
# Every loop of a model takes three inputs, an output, a length and a selector.
LOOP_SIGNATURE = types.void(_DOUBLES, _DOUBLES, _DOUBLES, _DOUBLES, types.int64, types.int64)
NUMBA_OPTIONS = {"error_model": "numpy", "fastmath": _FAST}
REPLACEMENTS: dict[Callable, Callable] = {}


def replaces(
    original: Callable, reorder: bool = False, inline: bool = False, allocates: bool = True
) -> Callable[[Callable], Callable]:
    """Compiled code that calls `original` gets the decorated function.

    `reorder` lets sums vectorise. A function that neither allocates nor returns arrays skips reference
    counts.
    """
    options = {
        **NUMBA_OPTIONS,
        "fastmath": _FAST | {"reassoc"} if reorder else _FAST,
        "forceinline": inline,
        "_nrt": allocates,
    }

    def register(replacement: Callable) -> Callable:
        overload(original, jit_options=options, strict=False)(lambda *arguments: replacement)
        REPLACEMENTS[original] = replacement
        return replacement

    return register


@intrinsic
def call_loop(context: Any, address: Any, a: Any, b: Any, c: Any, out: Any, count: Any, selector: Any) -> Any:
    arrays = (a, b, c, out)
    if any(array.layout != "C" for array in arrays):
        return None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = [
            context.make_array(kind)(context, builder, value).data for kind, value in zip(arrays, values[1:])
        ]
        arguments = [*data, *values[5:]]
        loop = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], loop.as_pointer()), arguments)
        return context.get_dummy_value()

    return types.void(types.int64, *arrays, types.int64, types.int64), build


_QUAD = ir.VectorType(ir.DoubleType(), 4)


def _quad_at(context: Any, builder: Any, kind: Any, array: Any, first: Any, quad: Any) -> Any:
    """A pointer to four doubles of an array, taken as flat."""
    index = builder.add(first, builder.shl(quad, quad.type(2)))
    return builder.bitcast(
        builder.gep(context.make_array(kind)(context, builder, array).data, [index]), _QUAD.as_pointer()
    )


# LLVM vectorises a loop sixteen doubles at a time, and leaves shorter ones scalar. These two go by fours.


@intrinsic
def four_dots(
    context: Any,
    out: Any,
    out_first: Any,
    left: Any,
    left_first: Any,
    right: Any,
    right_first: Any,
    quads: Any,
) -> Any:
    """The products of one row of `left` with four consecutive rows of `right`, each of `quads` fours."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def pairwise_sums(a: Any, b: Any) -> Any:
            lanes = ir.VectorType(ir.IntType(32), 4)
            return builder.fadd(*(builder.shuffle_vector(a, b, lanes([*range(k, 8, 2)])) for k in (0, 1)))

        totals, count = [cgutils.alloca_once_value(builder, _QUAD([0.0] * 4)) for _ in range(4)], values[6]
        with cgutils.for_range(builder, count) as loop:
            a = builder.load(_quad_at(context, builder, left, values[2], values[3], loop.index), align=8)
            for row, total in enumerate(totals):
                quad = builder.add(loop.index, builder.mul(count, count.type(row)))
                b = builder.load(_quad_at(context, builder, right, values[4], values[5], quad), align=8)
                term = builder.fmul(a, b, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        a, b, c, d = map(builder.load, totals)
        place = _quad_at(context, builder, out, values[0], values[1], count.type(0))
        builder.store(pairwise_sums(pairwise_sums(a, b), pairwise_sums(c, d)), place, align=8)
        return context.get_dummy_value()

    return types.void(out, types.int64, left, types.int64, right, types.int64, types.int64), build


@intrinsic
def subtract_by_fours(
    context: Any, out: Any, out_first: Any, other: Any, other_first: Any, quads: Any, multiple: Any
) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        scale = _QUAD(ir.Undefined)
        for lane in range(4):
            scale = builder.insert_element(scale, values[5], ir.IntType(32)(lane))
        with cgutils.for_range(builder, values[4]) as loop:
            place = _quad_at(context, builder, out, values[0], values[1], loop.index)
            term = builder.load(_quad_at(context, builder, other, values[2], values[3], loop.index), align=8)
            term = builder.fmul(scale, term, flags=["contract"])
            builder.store(
                builder.fsub(builder.load(place, align=8), term, flags=["contract"]), place, align=8
            )
        return context.get_dummy_value()

    return types.void(out, types.int64, other, types.int64, types.int64, types.float64), build


@intrinsic
def _power_of_two(context: Any, biased: Any) -> Any:
    """2**k from the double 2**52 + 1023 + k, whose low bits are the exponent field of the result."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(64))
        return builder.bitcast(builder.shl(bits, ir.IntType(64)(52)), ir.DoubleType())

    return types.float64(types.float64), build


_BIAS = 2.0**52 + 1023
_T2, _T3, _T4, _T5, _T6, _T7, _T8, _T9, _T10, _T11, _T12, _T13 = (1 / math.factorial(n) for n in range(2, 14))


def _reduced_exp(u: float) -> tuple[float, float]:
    """2**k and expm1(r), where u = k log(2) + r. By Estrin's scheme, whose chains of products are short."""
    biased = u * 1.4426950408889634 + _BIAS
    k = biased - _BIAS
    r = (u - k * 0.6931471803691238) - k * 1.9082149292705877e-10
    r2 = r * r
    r4 = r2 * r2
    low = (_T2 + _T3 * r) + (_T4 + _T5 * r) * r2
    middle = (_T6 + _T7 * r) + (_T8 + _T9 * r) * r2
    high = (_T10 + _T11 * r) + (_T12 + _T13 * r) * r2
    return _power_of_two(biased), r + r2 * (low + r4 * (middle + r4 * high))


@replaces(exp, inline=True)
def vector_exp(u: float) -> float:
    scale, rest = _reduced_exp(u)
    value = scale + scale * rest
    value = 0.0 if u < -708.0 else value
    return math.inf if u > 709.0 else value


def vector_expm1(u: float) -> float:
    """For u up to 709."""
    scale, rest = _reduced_exp(u)
    value = (scale - 1.0) + scale * rest
    return -1.0 if u < -708.0 else value


replaces(_reduced_exp, inline=True)(_reduced_exp)
replaces(vector_expm1, inline=True)(vector_expm1)
replaces(log, inline=True)(lambda u: math.log(u))
replaces(erf)(lambda u: math.erf(u))
replaces(erfc)(lambda u: math.erfc(u))
replaces(where, inline=True)(lambda condition, then, otherwise: then if condition else otherwise)
