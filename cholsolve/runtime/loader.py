"""Bringing a compiled function into this process: from the package or the cache, or else by compiling it."""

import ctypes
import gc
import os
import sys
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import llvmlite.binding as llvm
import numpy as np
from numba.core import config
from numba.core.compiler_lock import global_compiler_lock

from cholsolve.errors import CholsolveError
from cholsolve.runtime.cache import directories, find, store, symbol_for
from cholsolve.runtime.compiler import host_machine, object_code
from cholsolve.runtime.entries import PYTHON_API, Entry, python_entry
from cholsolve.runtime.signatures import Kind, arrays_in

METH_VARARGS = 1


class Loaded(NamedTuple):
    function: Callable[..., object]
    kinds: Kind
    entry: Entry
    origin: str  # "shipped", "cached" or "compiled"
    address: int


class _Method(ctypes.Structure):
    _fields_ = (("name", ctypes.c_char_p), ("code", ctypes.c_void_p), ("flags", ctypes.c_int), ("doc", ctypes.c_char_p))


LOADED: dict[str, Loaded] = {}  # by symbol
_METHODS: list[_Method] = []  # Python does not copy these

# A child that was forked while another thread compiled would wait for ever for that thread's lock.
if hasattr(os, "register_at_fork"):
    _release = global_compiler_lock._lock.release
    os.register_at_fork(before=global_compiler_lock._lock.acquire, after_in_parent=_release, after_in_child=_release)


def address_of(function: Callable[..., object], kinds: Kind, entry: Entry) -> int:
    symbol = symbol_for(function.__module__, function.__name__, kinds)
    with global_compiler_lock._lock:
        if symbol not in LOADED:
            code, origin = find(symbol) or (_compiled(function, kinds, entry, symbol), "compiled")
            _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
            _engine().finalize_object()
            LOADED[symbol] = Loaded(function, kinds, entry, origin, _engine().get_function_address(symbol))
        return LOADED[symbol].address


def builtin_for(function: Callable[..., object], kinds: Kind) -> Callable[..., object]:
    """The kernel for arguments of these kinds, as a built-in function."""
    method = _Method(function.__name__.encode(), address_of(function, kinds, python_entry), METH_VARARGS)
    _METHODS.append(method)
    constants = (np.ndarray, NotImplemented, IndexError, MemoryError, *(array.dtype for array in arrays_in(kinds)))
    make = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    return make(("PyCFunction_NewEx", ctypes.pythonapi))(ctypes.addressof(method), constants, None)


def _compiled(function: Callable[..., object], kinds: Kind, entry: Entry, symbol: str) -> bytes:
    if config.DISABLE_JIT:
        raise CholsolveError(f"the kernel {function.__name__} has to be compiled first: unset NUMBA_DISABLE_JIT")
    _announce_compilation()
    was_collecting = gc.isenabled()
    try:
        gc.disable()  # it would search numba's many objects again and again, and find little
        code = object_code(function, kinds, entry, symbol)
    finally:
        if was_collecting:
            gc.enable()
    store(symbol, code, directories())
    return code


@cache
def _announce_compilation() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("cholsolve: compiling kernels for this machine; later runs reuse them ...", file=sys.stderr)


@cache
def _engine() -> llvm.ExecutionEngine:
    for name in PYTHON_API:  # a host that embeds Python need not export them
        llvm.add_symbol(name, ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value)
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), host_machine())
