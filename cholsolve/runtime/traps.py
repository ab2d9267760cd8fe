"""Holding off the host's floating-point traps, and NumPy's, while our code runs.

A failed pivot is found by the NaN that it leaves, and vectors carry junk in their unused lanes. In a program that
traps invalid operations, either would end the process. Threads that we start inherit the held state.
"""

import ctypes
import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Environment = ctypes.c_uint64 * 8  # room for any platform's fenv_t

# PyDLL keeps the GIL, which takes longer to release than these calls take to run.
_LIBM = ctypes.PyDLL("ucrtbase" if sys.platform == "win32" else None)
if not hasattr(_LIBM, "feholdexcept"):
    _LIBM = ctypes.PyDLL("libm.so.6")
_hold, _restore = _LIBM.feholdexcept, _LIBM.fesetenv


def without_traps(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For the calls of every step, which leave NumPy's arithmetic to the helpers that need it."""

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Result:
        saved = Environment()
        try:
            _hold(saved)
            result = function(*arguments, **options)
            _restore(saved)
            return result
        except BaseException as error:
            if any(saved):
                _restore(saved)
            if isinstance(error, MemoryError):  # every public call passes through here
                from cholsolve.runtime.caps import raise_with_the_cap  # not at the top, because it loads NumPy

                raise_with_the_cap(error)
            raise

    return call


def without_any_traps(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Also sets aside `numpy.seterr`."""
    import numpy as np  # not at the top, because this module guards NumPy's own loading

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Result:
        with np.errstate(all="ignore"):
            return function(*arguments, **options)

    return without_traps(call)
