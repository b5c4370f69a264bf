"""All that rests on Numba's and LLVM's lower interfaces, which may change from one release to the next.

Numba is imported only when something is compiled.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from symgen.runtime.backends._bessel_loop import bessel_sums
from symgen.runtime.backends._scalars import call_loop
from symgen.runtime.numerics._bessel import DEBYE, SERIES_TERMS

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


def _emit_call_loop(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    from llvmlite import ir

    data = [_first_element(context, builder, *each) for each in zip(signature.args[1:5], values[1:5])]
    arguments = [*data, *values[5:]]
    loop = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(builder.inttoptr(values[0], loop.as_pointer()), arguments)
    return context.get_dummy_value()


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
    """A function that is compiled from LLVM's instructions."""

    plain: Callable
    emit: Callable
    doubles: int  # how many it returns


# A standalone module keeps the rows whose first function it can reach. The first lets the march be compiled
# once for all models. Without the second, a square-root model takes over twice as long.
INTRINSICS = (
    Intrinsic(call_loop, _emit_call_loop, 0),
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
        return signature(types.UniTuple(types.float64, doubles) if doubles else types.void, *kinds)

    infer_global(function)(type(function.__name__, (AbstractTemplate,), {"generic": typed}))
    lower_builtin(function, types.VarArg(types.Any))(emit)
