"""Compile the helpers that only kernels call."""

from typing import cast

import numba

from workers.solvers.numerics.arrays import _REORDERING, FunctionT


def inner_kernel(function: FunctionT) -> FunctionT:
    """A `fast_kernel` that Python cannot call, and that may neither make nor return arrays.

    It counts no references to arrays, which can cost a small loop more than its arithmetic, and it has no
    wrappers to compile. It is inlined in its callers, which cache it.
    """
    options = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(FunctionT, numba.njit(error_model="numpy", fastmath=_REORDERING, **options)(function))
