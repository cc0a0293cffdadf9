"""Array types, and the one way that kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
import numpy.typing as npt

Floats = npt.NDArray[np.float64]
Ints = npt.NDArray[np.int64]
Bools = npt.NDArray[np.bool_]
Arrays = dict[str, npt.NDArray[Any]]

FloatT = TypeVar("FloatT", bound=np.floating[Any])
FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])

# Lets LLVM reorder and vectorise arithmetic while NaN and infinity keep their meaning.
_REORDERING = {"reassoc", "contract", "arcp", "nsz"}


def zeroed(values: npt.NDArray[FloatT]) -> npt.NDArray[FloatT]:
    """With 0 for NaN. `nan_to_num` takes three times as long, as it also looks for infinities."""
    return np.where(np.isnan(values), 0, values)


def read_only(column: Floats) -> Floats:
    """A view typed as a panel's own columns are, so that a kernel that takes either is compiled once."""
    view = np.ascontiguousarray(column, np.float64).view()
    view.flags.writeable = False
    return view


def kernel(function: FunctionT) -> FunctionT:
    """Compile to cached machine code that releases the GIL, so threads and the heartbeat run beside it.

    The cache watches only the kernel's own file: keep a kernel and those that it calls together.
    """
    return cast(FunctionT, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def fast_kernel(function: FunctionT) -> FunctionT:
    """A `kernel` whose sums may be reordered."""
    compile_ = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=_REORDERING)
    return cast(FunctionT, compile_(function))


def inner_kernel(function: FunctionT) -> FunctionT:
    """A `fast_kernel` that Python cannot call, and that may neither make nor return arrays.

    It counts no references to arrays, which can cost a small loop more than its arithmetic, and it has no
    wrappers to compile. It is inlined in its callers, which cache it.
    """
    options: dict[str, Any] = {
        "_nrt": False,
        "forceinline": True,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
    }
    return cast(FunctionT, numba.njit(error_model="numpy", fastmath=_REORDERING, **options)(function))
