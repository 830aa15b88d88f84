"""The decorators that compile a function as a kernel, and the fast exponentials that kernels share.

A kernel never allocates (its caller passes scratch and output arrays) and releases the GIL.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload

from gk_beam.kernels.numba_internals import compile_kernel, make_bitcast

_Function = TypeVar("_Function", bound=Callable[..., Any])

Index = int | np.integer[Any]  # kernels index by unsigned numbers, which need no check for a negative index
Axes = tuple[int, ...]  # its length is the dimension: numba compiles a tuple's length in, and unrolls the loops

_REORDER = {"reassoc", "contract", "arcp", "nsz"}  # fastmath, without the promise that no value is NaN or infinite
_LOG2_E = 1 / math.log(2)
_LN_2 = math.log(2)
_LEAST_EXPONENT = -500.0  # exp of this, times any ratio of weights, is negligible

_float64_from_bits = make_bitcast(numba.int64, numba.float64)
_float32_from_bits = make_bitcast(numba.int32, numba.float32)
float_bits = make_bitcast(numba.float64, numba.uint64)


def kernel(function: _Function) -> _Function:
    """Compiles with strict arithmetic, so that every machine puts a point in the same cell."""
    return cast(_Function, compile_kernel(function, fastmath=False))


def vector_kernel(function: _Function) -> _Function:
    """Compiles a loop whose sums may be reordered, so that it can use vector instructions."""
    return cast(_Function, compile_kernel(function, fastmath=_REORDER))


def inline_kernel(function: _Function) -> _Function:
    """Compiles a step of a hot loop with strict arithmetic, and inlines it in its callers."""
    return cast(_Function, compile_kernel(function, fastmath=False, forceinline=True))


def inline_vector_kernel(function: _Function) -> _Function:
    """Compiles and inlines a short vector loop. A call passes each array as seven words, and takes as long as it."""
    return cast(_Function, compile_kernel(function, fastmath=_REORDER, forceinline=True))


@vector_kernel
def exp_negative(x: float) -> float:
    """Returns exp(x) for x <= 0, to 1e-13. Unlike the C library's, it inlines into vector instructions."""
    t = (x if x > _LEAST_EXPONENT else _LEAST_EXPONENT) * _LOG2_E
    k = np.rint(t)
    r = (t - k) * _LN_2
    high = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800)))))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * high)))))
    value: float = series * _float64_from_bits((np.int64(np.int32(k)) + 1023) << 52)
    return value if x > _LEAST_EXPONENT else 0.0


@vector_kernel
def exp_float32(x: np.float32) -> np.float32:
    """Returns exp(x) for x <= 0, to 4e-6 and no less than 2e-35. Constants are cast, or numba would widen the sum."""
    f = np.float32
    t = (x if x > f(-80) else f(-80)) * f(_LOG2_E)
    k = np.rint(t)
    r = (t - k) * f(_LN_2)
    series = f(1) + r * (f(1) + r * (f(1 / 2) + r * (f(1 / 6) + r * (f(1 / 24) + r * f(1 / 120)))))
    value: np.float32 = series * _float32_from_bits(np.int32((np.int32(k) + 127) << 23))
    return value


def exp_same_type(x: Any) -> Any:
    """Calls `exp_float32` or `exp_negative`, whichever suits the type of x. It can be used only inside a kernel."""
    raise NotImplementedError


@overload(exp_same_type, inline="always", strict=False)
def _exp_same_type(x: Any) -> Any:
    return (lambda x: exp_float32(x)) if x == numba.float32 else (lambda x: exp_negative(x))
