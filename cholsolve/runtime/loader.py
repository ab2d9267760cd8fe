"""Bringing a compiled function into this process: from the package or the cache, or else by compiling it."""

import ctypes
import re
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from cholsolve.errors import CholsolveError, Message, Remedy
from cholsolve.runtime.cache import COMPILER, directories, find, store, symbol_for
from cholsolve.runtime.caps import MB, require_address_space
from cholsolve.runtime.forks import LOADING
from cholsolve.runtime.processor import host_target, new_machine
from cholsolve.runtime.settings import FORBIDS_COMPILING
from cholsolve.runtime.signatures import HEADER_SYMBOL, Caller, Constants, Kind, arrays_in
from cholsolve.runtime.traps import without_any_traps

METH_VARARGS = 1
KNOWN_NUMBAS = "0.61", "0.68"  # the first and the last that `compiler` has been tested with
ROOM_TO_LOAD, ROOM_TO_COMPILE, COMPILER_STACK = 4 * MB, 300 * MB, 16 * MB


class Loaded(NamedTuple):
    function: Callable[..., object]
    kinds: Kind
    caller: Caller
    origin: str  # "shipped", "cached" or "compiled"
    address: int


class _Method(ctypes.Structure):
    _fields_ = (("name", ctypes.c_char_p), ("code", ctypes.c_void_p), ("flags", ctypes.c_int), ("doc", ctypes.c_char_p))


LOADED: dict[str, Loaded] = {}  # by symbol
_HEADER_BYTES = ctypes.c_int64(object.__basicsize__)
_METHODS: list[_Method] = []  # Python does not copy these


def address_of(function: Callable[..., object], kinds: Kind, caller: Caller) -> int:
    symbol = symbol_for(function.__module__, function.__name__, kinds)
    with LOADING:
        if symbol not in LOADED:
            code, origin = find(symbol) or (_compiled(function, kinds, caller, symbol), "compiled")
            require_address_space(ROOM_TO_LOAD, "loading a kernel")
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
    require_address_space(ROOM_TO_COMPILE, f"compiling {function.__name__}", Remedy("Or run `cholsolve warmup` first"))
    _announce_compilation()
    try:
        code: bytes = _on_deep_stack(lambda: import_module(COMPILER).object_code(function, kinds, caller, symbol))
    except MemoryError:
        raise
    except Exception as error:
        raise _failure_to_compile(function.__name__, error) from error
    store(symbol, code, directories())
    return code


def _on_deep_stack(work: Callable[[], Any]) -> Any:
    """A host's other threads may have stacks that are too small for numba and LLVM."""
    if threading.current_thread() is threading.main_thread():
        return work()
    result: Future[Any] = Future()

    def run() -> None:
        try:
            result.set_result(work())
        except BaseException as error:
            result.set_exception(error)

    hosts = threading.stack_size(COMPILER_STACK)
    try:
        threading.Thread(target=run).start()
    except RuntimeError:  # no more threads are allowed
        run()
    finally:
        threading.stack_size(hosts)
    return result.result()


def _failure_to_compile(name: str, error: Exception) -> CholsolveError:
    first, last = KNOWN_NUMBAS
    version = getattr(sys.modules.get("numba"), "__version__", "(which cannot be imported)")
    cause = f"numba {version} could not compile the kernel {name}, and only {first} to {last} are known to work"
    remedy = Remedy(f"run `pip install 'numba=={last}.*'`")
    return CholsolveError(Message(f"{type(error).__name__}: {str(error).strip()}\n{cause}", remedy))


@cache
def _announce_compilation() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("cholsolve: compiling kernels for this machine; later runs reuse them ...", file=sys.stderr)


def _offer_python_api(code: bytes) -> None:
    """A host that embeds Python need not export the functions that an object file names."""
    for name in re.findall(rb"(Py[A-Za-z]*_\w+)\0", code):
        _offer_function(name.decode())


@cache
def _offer_function(name: str) -> None:
    if hasattr(ctypes.pythonapi, name):
        llvm.add_symbol(name, ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value)


@cache
def _engine() -> llvm.ExecutionEngine:
    llvm.add_symbol(HEADER_SYMBOL, ctypes.addressof(_HEADER_BYTES))
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), new_machine(host_target()))
