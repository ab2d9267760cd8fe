"""The decorators that turn Python functions into machine code."""

import os
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing import Signature

from cholsolve.errors import CholsolveError
from cholsolve.records import Dtype
from cholsolve.runtime.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])
Definition: TypeAlias = tuple[Signature, Callable[..., object]]  # an intrinsic's types, and what emits its code
INT32 = np.dtype(np.int32)
OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
# numba compiles a helper again for every integer type and every constant that it is called with.
as_int64 = cast(Callable[[Any], int], np.int64)


# A child that was forked while another thread compiled would wait for ever for that thread's lock.
if hasattr(os, "register_at_fork"):
    _release = global_compiler_lock._lock.release
    os.register_at_fork(before=global_compiler_lock._lock.acquire, after_in_parent=_release, after_in_child=_release)


def _refuse_without_jit(*_: object) -> None:
    raise CholsolveError("cholsolve's kernels exist only as compiled code: unset NUMBA_DISABLE_JIT")


def _cached(function: Function, **options: bool) -> Function:
    if numba.config.DISABLE_JIT:  # importing must still work, for programs that set it to test their own code
        return cast(Function, _refuse_without_jit)
    dispatcher: Any = numba.njit(nogil=True, **OPTIONS, **options)(function)
    dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL."""
    return _cached(function)


def lean_kernel(function: Function) -> Function:
    """A `kernel` that allocates nothing, and so needs no reference counting."""
    return _cached(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Compile a helper into its callers. It may not allocate or return arrays."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, forceinline=True, _nrt=False, **OPTIONS)(function))


def hybrid(function: Function) -> Function:
    """Let compiled code call a function that Python goes on calling uncompiled, with whole arrays."""
    return cast(Function, numba.extending.register_jitable(function))


def intrinsic(definition: Callable[..., Any], prefers_constants: bool = False) -> Callable[..., Any]:
    """numba's decorator of that name, typed for callers, who pass values where the definition sees types."""
    return cast(Callable[..., Any], numba.extending.intrinsic(prefer_literal=prefers_constants)(definition))


def routine(arguments: str) -> Callable[[Callable[..., None]], Callable[..., int]]:
    """Turn a function into a lookup from dtype to the address of its machine code.

    Kernels call it by address, as they call BLAS, so its large body compiles once and not again in each
    caller. `arguments` has a letter each: n for an integer, x for a pointer to the dtype, i for one to indices,
    and f for the form of the factorization, which is an integer that is fixed at compile time.
    """

    def decorate(function: Callable[..., None]) -> Callable[..., int]:
        dispatcher: Any = _cached(function, _nrt=False, no_cpython_wrapper=True)

        def address(dtype: Dtype, index: Dtype = INT32, form: int = 0) -> int:
            numbers, indices = (types.CPointer(numba.from_dtype(kind)) for kind in (dtype, index))
            kinds = {"n": types.int64, "x": numbers, "i": indices, "f": types.literal(form)}
            signature = tuple(kinds[letter] for letter in arguments)
            dispatcher.compile(signature)
            compiled = dispatcher.overloads[signature]
            return cast(int, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))

        return address

    return decorate
