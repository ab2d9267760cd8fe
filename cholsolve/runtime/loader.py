"""Bringing a compiled function into this process: from the package or the cache, or else by compiling it."""

import ctypes
import os
import re
import sys
import threading
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from cholsolve.errors import CholsolveError
from cholsolve.runtime.cache import COMPILER, directories, find, store, symbol_for
from cholsolve.runtime.processor import host_target, new_machine
from cholsolve.runtime.settings import FORBIDS_COMPILING
from cholsolve.runtime.signatures import Caller, Constants, Kind, arrays_in
from cholsolve.runtime.traps import without_any_traps

METH_VARARGS = 1


class Loaded(NamedTuple):
    function: Callable[..., object]
    kinds: Kind
    caller: Caller
    origin: str  # "shipped", "cached" or "compiled"
    address: int


class _Method(ctypes.Structure):
    _fields_ = (("name", ctypes.c_char_p), ("code", ctypes.c_void_p), ("flags", ctypes.c_int), ("doc", ctypes.c_char_p))


LOADED: dict[str, Loaded] = {}  # by symbol
_METHODS: list[_Method] = []  # Python does not copy these
_LOCK = threading.RLock()

# A child that was forked while another thread compiled would wait for ever for that thread's lock.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_LOCK.acquire, after_in_parent=_LOCK.release, after_in_child=_LOCK.release)


def address_of(function: Callable[..., object], kinds: Kind, caller: Caller) -> int:
    symbol = symbol_for(function.__module__, function.__name__, kinds)
    with _LOCK:
        if symbol not in LOADED:
            code, origin = find(symbol) or (_compiled(function, kinds, caller, symbol), "compiled")
            _offer_python_api(code)
            _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
            _engine().finalize_object()
            LOADED[symbol] = Loaded(function, kinds, caller, origin, _engine().get_function_address(symbol))
        return LOADED[symbol].address


def builtin_for(function: Callable[..., object], kinds: Kind) -> Callable[..., object]:
    """The kernel for arguments of these kinds, as a built-in function."""
    method = _Method(function.__name__.encode(), address_of(function, kinds, Caller.PYTHON), METH_VARARGS)
    _METHODS.append(method)
    constants = (*Constants(), *(array.dtype for array in arrays_in(kinds)))
    make = python_function("PyCFunction_NewEx", ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    return make(ctypes.addressof(method), constants, None)


def python_function(name: str, *result_and_arguments: Any) -> Callable[..., Any]:
    """One of Python's C API. The one that `ctypes.pythonapi` holds is shared, so its types are not ours to set."""
    return ctypes.PYFUNCTYPE(*result_and_arguments)((name, ctypes.pythonapi))


@without_any_traps
def _compiled(function: Callable[..., object], kinds: Kind, caller: Caller, symbol: str) -> bytes:
    if FORBIDS_COMPILING:
        raise CholsolveError(f"the kernel {function.__name__} has to be compiled first: unset NUMBA_DISABLE_JIT")
    _announce_compilation()
    code: bytes = import_module(COMPILER).object_code(function, kinds, caller, symbol)
    store(symbol, code, directories())
    return code


@cache
def _announce_compilation() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("cholsolve: compiling kernels for this machine; later runs reuse them ...", file=sys.stderr)


def _offer_python_api(code: bytes) -> None:
    """A host that embeds Python need not export the functions that an object file names."""
    for name in map(bytes.decode, re.findall(rb"(Py[A-Za-z]*_\w+)\0", code)):
        if hasattr(ctypes.pythonapi, name):
            llvm.add_symbol(name, ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value)


@cache
def _engine() -> llvm.ExecutionEngine:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), new_machine(host_target()))
