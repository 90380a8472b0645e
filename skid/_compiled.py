"""How every recursion is compiled, and the array types that the recursions take."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _compile(function: _Function, **options: Any) -> _Function:
    # NumPy's error model drops the branch before each division, which would block vectorising.
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        warnings.warn(
            "skid found no writable folder for its compiled code, so each process compiles it "
            "again. Set NUMBA_CACHE_DIR to a writable folder to keep it.",
            stacklevel=1,
        )
        return cast(_Function, numba.njit(**options)(function))


def compiled(function: _Function) -> _Function:
    """Compile with strict floating-point arithmetic."""
    return _compile(function, fastmath=False)


def vectorised(function: _Function) -> _Function:
    """Compile with sums free to reorder, so that they use SIMD. NaN and inf still propagate."""
    return _compile(function, fastmath={"reassoc", "contract"})
