"""How kernels are compiled, and the arithmetic that they share."""

import logging
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import event
from numba.extending import intrinsic, overload

_Function = TypeVar("_Function", bound=Callable[..., Any])

Index = int | np.integer[Any]  # kernels index by unsigned numbers, which need no check for a negative index
Axes = tuple[int, ...]  # its length is the dimension: numba compiles a tuple's length in, and unrolls the loops

# Lets sums be vectorised, without the promise that no value is NaN or infinite.
_REORDER = {"reassoc", "contract", "arcp", "nsz"}
_LOG2_E = 1 / math.log(2)
_LN_2 = math.log(2)
_LEAST_EXPONENT = -500.0  # exp of this, times any ratio of weights, is nothing


def _compile(function: _Function, **options: Any) -> _Function:
    # Kernels never allocate, so they can do without numba's reference counts, whose atomic updates on every call and
    # slice cost more than the work itself.
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return cast(_Function, numba.njit(**options)(function))


def kernel(function: _Function) -> _Function:
    """Compiles with strict arithmetic, so that every machine puts a point in the same cell."""
    return _compile(function, fastmath=False)


def vector_kernel(function: _Function) -> _Function:
    """Compiles a loop whose sums may be reordered."""
    return _compile(function, fastmath=_REORDER)


def inline_kernel(function: _Function) -> _Function:
    """A strict kernel that is a step of some hot loop."""
    return _compile(function, fastmath=False, forceinline=True)


def inline_vector_kernel(function: _Function) -> _Function:
    """A short vector loop. A call would pass each array as seven words, which takes as long as the loop."""
    return _compile(function, fastmath=_REORDER, forceinline=True)


class _CompileNotice(event.Listener):
    """Explains the pause, once, when a kernel is not in numba's cache."""

    said = False

    def on_start(self, happening: Any) -> None:
        if not self.said and happening.data["dispatcher"].py_func.__module__.startswith("gk_beam."):
            self.said = True
            logging.getLogger("gk_beam").warning("compiling kernels for this machine; later runs reuse them")

    def on_end(self, happening: Any) -> None:
        """Nothing to say: the results follow."""


event.register("numba:compile", _CompileNotice())


def _reinterpret(source: Any, target: Any) -> Any:
    def typer(context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typer)


_float_from_bits = _reinterpret(numba.int64, numba.float64)
_narrow_from_bits = _reinterpret(numba.int32, numba.float32)
float_bits = _reinterpret(numba.float64, numba.uint64)


def _add_eight(context: Any, out: Any, at: Any, factor: Any, values: Any, signs: Any, sign_at: Any) -> Any:
    """out.flat[at : at + 8] += factor * values[:8] * signs.flat[sign_at : sign_at + 8], for float32 in C order.

    numba leaves so short a loop scalar, so the vector instructions are written out.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.FloatType(), 8)

        def address(index: int, offset: Any) -> Any:
            data = context.make_array(signature.args[index])(context, builder, arguments[index]).data
            return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())

        def load(pointer: Any) -> Any:
            return builder.load(pointer, align=4)

        factors = ir.Constant(vector, ir.Undefined)
        for lane in range(8):
            factors = builder.insert_element(factors, arguments[2], ir.IntType(32)(lane))
        target = address(0, arguments[1])
        terms = builder.fmul(load(address(3, ir.IntType(64)(0))), load(address(4, arguments[5])))
        builder.store(builder.fadd(load(target), builder.fmul(terms, factors)), target, align=4)

    return numba.void(out, at, factor, values, signs, sign_at), generate


def _prefetch(context: Any, array: Any, at: Any) -> Any:
    """Starts loading array.flat[at] into the cache. An address out of bounds does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        byte, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        hint = builder.module.declare_intrinsic(
            "llvm.prefetch", [byte], ir.FunctionType(ir.VoidType(), [byte, *[flag] * 3])
        )
        builder.call(hint, [builder.bitcast(builder.gep(data, [arguments[1]]), byte), flag(1), flag(3), flag(1)])

    return numba.void(array, at), generate


add_eight: Any = intrinsic(_add_eight)
prefetch: Any = intrinsic(_prefetch)


@vector_kernel
def exp_negative(x: float) -> float:
    """exp(x) for x <= 0, to 1e-13. Unlike the C library's, it inlines into vector instructions."""
    t = (x if x > _LEAST_EXPONENT else _LEAST_EXPONENT) * _LOG2_E
    k = np.rint(t)
    r = (t - k) * _LN_2
    high = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800)))))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * high)))))
    value: float = series * _float_from_bits((np.int64(np.int32(k)) + 1023) << 52)
    return value if x > _LEAST_EXPONENT else 0.0


@vector_kernel
def exp_narrow(x: np.float32) -> np.float32:
    """The same in float32, to 4e-6, and no less than 2e-35. Every constant is cast, or numba would widen the sum."""
    f = np.float32
    t = (x if x > f(-80) else f(-80)) * f(_LOG2_E)
    k = np.rint(t)
    r = (t - k) * f(_LN_2)
    series = f(1) + r * (f(1) + r * (f(1 / 2) + r * (f(1 / 6) + r * (f(1 / 24) + r * f(1 / 120)))))
    value: np.float32 = series * _narrow_from_bits(np.int32((np.int32(k) + 127) << 23))
    return value


def exp_alike(x: Any) -> Any:
    """In a kernel: whichever of the two suits the float type of x."""
    raise NotImplementedError


@overload(exp_alike, inline="always", strict=False)
def _exp_alike(x: Any) -> Any:
    return (lambda x: exp_narrow(x)) if x == numba.float32 else (lambda x: exp_negative(x))
