"""Finding MKL and SciPy's BLAS."""

import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import TypeVar

import numpy as np

from cholsolve.errors import InputError, Message, Remedy
from cholsolve.records import Dtype
from cholsolve.runtime.blas_threads import LimitPerThread, ThreadLimit, limit_for
from cholsolve.runtime.caps import MB, has_address_space, require_address_space
from cholsolve.runtime.loader import python_function
from cholsolve.runtime.machine import address_caps, allowed_cores
from cholsolve.runtime.processor import processor

Result = TypeVar("Result")
PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}
MKL_BYTES = 400 * MB  # its parts took 300 MB of address space in 2026
ROOM_FOR_BLAS_THREAD = 16 * MB  # BLAS ends the process if it cannot start one, or get the memory to share out work
OPENBLAS_THREADS = 64  # the most that SciPy's starts
SEQUENTIAL_LAYER, GNU_LAYER = 1, 3  # for MKL_Set_Threading_Layer
THREADING_RUNTIMES = {"intel": "libiomp5.so", "gnu": "libgomp.so.1", "tbb": "libtbb.so.12", "pgi": "libnvomp.so"}
# MKL's runtime loads these by itself at the first call, and ends the process if one is missing.
MKL_PARTS = ("core", "intel_thread", "sequential", "avx2", *(() if sys.platform == "win32" else ("intel_lp64",)))
MKL_PARTS += ("avx512", "def") if sys.platform != "darwin" else ()

_capsule_name = python_function("PyCapsule_GetName", ctypes.c_char_p, ctypes.py_object)
_capsule_pointer = python_function("PyCapsule_GetPointer", ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)


class Library:
    name: str

    def routines(self, dtype: Dtype) -> list[int]:
        """The addresses of gemm, syrk or herk, trsm and potrf."""
        names = ("gemm", "herk" if dtype.kind == "c" else "syrk", "trsm", "potrf")
        return [self._address(PREFIXES[dtype.char] + name) for name in names]

    def limit(self) -> ThreadLimit:
        raise NotImplementedError

    def admit(self, threads: int) -> int:
        """Make room for some threads to call the library at once. Returns how many may, which is at least one."""
        raise NotImplementedError

    def _address(self, routine: str) -> int:
        raise NotImplementedError


class OpenBlas(Library):
    """The BLAS that SciPy was built with, which in its wheels is OpenBLAS. It is loaded only when it is needed."""

    name = "openblas"

    def __init__(self) -> None:
        self._limits: list[ThreadLimit] = []
        self._buffers = 0

    def limit(self) -> ThreadLimit:
        if not self._limits:  # threads that race here all go on with the first one's
            self._limits.append(next(filter(None, map(limit_for, _scipy_libraries())), ThreadLimit()))
        return self._limits[0]

    def admit(self, threads: int) -> int:
        """OpenBLAS keeps a buffer for each caller, and ends the process if it cannot get one. So get them now."""
        threads = min(threads, self.limit().most_callers)
        if threads > self._buffers and hasattr(library := next(_scipy_libraries()), "blas_memory_alloc"):
            library.blas_memory_alloc.restype = ctypes.c_void_p
            held: list[ctypes.c_void_p] = []
            if self._buffers == 0:
                require_address_space(_buffer_bytes("scipy"), "SciPy's BLAS")
            while len(held) < threads and (len(held) < self._buffers or has_address_space(_buffer_bytes("scipy"))):
                held.append(ctypes.c_void_p(library.blas_memory_alloc(0)))
            for buffer in held:
                library.blas_memory_free(buffer)
            threads = self._buffers = len(held)
        return threads

    def _address(self, routine: str) -> int:
        prepare_import("scipy.linalg")
        module = "cython_lapack" if routine.endswith("potrf") else "cython_blas"
        capsule = import_module(f"scipy.linalg.{module}").__pyx_capi__[routine]
        return int(_capsule_pointer(capsule, _capsule_name(capsule)))


@cache
def _has_own_openblas(package: str) -> bool:
    return any(Path(import_module(package).__path__[0] + ".libs").glob("*openblas*"))


def _buffer_bytes(package: str) -> int:
    """With some slack. The wheels' builds of OpenBLAS have smaller buffers than its default."""
    return (36 if _has_own_openblas(package) else 132) * MB


def prepare_import(module: str) -> None:
    """Call this before a late import. Most of SciPy loads its BLAS, whose threads each get a stack and a buffer."""
    if module not in sys.modules:
        asked = os.environ.get("OPENBLAS_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS", "")
        threads = min(int(asked) if asked.isdecimal() and int(asked) else OPENBLAS_THREADS, allowed_cores())
        may_load_blas = module.startswith("scipy.") and "scipy.linalg" not in sys.modules
        require_address_space((16 + (32 + 42 * threads) * may_load_blas) * MB, f"loading {module}")


def prepare_numpy_blas() -> None:
    """Let NumPy's OpenBLAS take its buffer while there is room. Another BLAS may be slow to load, so it needs a cap."""
    if _has_own_openblas("numpy") or address_caps():
        require_address_space(_buffer_bytes("numpy"), "NumPy's BLAS")
        np.linalg.cholesky(np.ones((1, 1)))


def _scipy_libraries() -> Iterator[ctypes.CDLL]:
    prepare_import("scipy.linalg")
    from scipy.linalg import cython_blas

    yield ctypes.CDLL(cython_blas.__file__)  # a look-up here also searches what it is linked to, except on Windows
    from threadpoolctl import threadpool_info

    paths = [pool["filepath"] for pool in threadpool_info() if pool["user_api"] == "blas"]
    yield from map(ctypes.CDLL, sorted(paths, key=lambda path: "numpy" in path))


class Mkl(Library):
    name = "mkl"

    def __init__(self, path: Path) -> None:
        """Raises OSError if this copy of MKL cannot be used."""
        for part in MKL_PARTS:
            if not _has_part(path, part):
                raise OSError(f"{path} has no mkl_{part} library beside it")
        require_address_space(2 * path.stat().st_size, "loading MKL", Remedy("Or use {}", blas="openblas"))
        self._library = ctypes.CDLL(str(path))
        if not hasattr(self._library, "MKL_Set_Threading_Layer"):
            raise OSError(f"{path} is not MKL's runtime")
        self._limit = limit_for(self._library) or ThreadLimit()
        self._path, self._is_loaded = path, False
        if sys.platform == "linux":
            self._choose_threading()

    def _choose_threading(self) -> None:
        """MKL ends the process if it cannot load its threading layer. It then runs on one thread instead."""
        path, process = self._path, ctypes.CDLL(None)
        if (layer := os.environ.get("MKL_THREADING_LAYER", "").lower()) in THREADING_RUNTIMES:
            if not (_has_part(path, f"{layer}_thread") and _loads(THREADING_RUNTIMES[layer], path.parent)):
                self._library.MKL_Set_Threading_Layer(SEQUENTIAL_LAYER)
        elif layer == "sequential" or hasattr(process, "__kmpc_fork_call"):
            return
        elif hasattr(process, "GOMP_parallel"):
            # Intel's runtime would get half of MKL's calls and GNU's the rest, with wrong results.
            self._library.MKL_Set_Threading_Layer(GNU_LAYER if _has_part(path, "gnu_thread") else SEQUENTIAL_LAYER)
            os.register_at_fork(after_in_child=self._stop_threading)
        elif not _loads(THREADING_RUNTIMES["intel"], path.parent):
            self._library.MKL_Set_Threading_Layer(SEQUENTIAL_LAYER)

    def limit(self) -> ThreadLimit:
        return self._limit

    def admit(self, threads: int) -> int:
        """MKL loads its parts at the first call, and ends the process if they do not fit. So make that call now."""
        if not self._is_loaded:
            require_address_space(MKL_BYTES, "loading MKL", Remedy("Or use {}", blas="openblas"))
            one, number = ctypes.byref(ctypes.c_int64(1)), ctypes.byref(ctypes.c_double(1))
            self._library.dpotrf(b"L", one, number, one, ctypes.byref(ctypes.c_int64()))
            self._is_loaded = True
        return threads

    def _stop_threading(self) -> None:
        """GNU's runtime hangs in a forked child."""
        self._limit = LimitPerThread(lambda: 1, self._library.MKL_Set_Num_Threads_Local, returns_old=True)

    def _address(self, routine: str) -> int:
        return ctypes.cast(getattr(self._library, routine), ctypes.c_void_p).value or 0


def _has_part(runtime: Path, part: str) -> bool:
    """Whether a library of the runtime's own version, and of its own file format, lies beside it."""
    sibling = runtime.with_name(runtime.name.replace("mkl_rt", f"mkl_{part}"))
    with suppress(OSError), open(runtime, "rb") as own, open(sibling, "rb") as other:
        return own.read(6) == other.read(6)
    return False


def _loads(name: str, folder: Path) -> bool:
    """Load a library from the system's folders or from the one given, so that MKL finds it in the process."""
    for candidate in (name, str(folder / name)):
        with suppress(OSError):
            return bool(ctypes.CDLL(candidate))
    return False


def with_blas_threads(library: Library | None, threads: int, work: Callable[[], Result]) -> Result:
    if library is None:
        return work()
    has_room = threads == 1 or has_address_space(threads * ROOM_FOR_BLAS_THREAD)
    return library.limit().run(threads if has_room else 1, work)


@cache
def mkl_runtimes() -> list[Path]:
    """The copies of MKL's runtime library: from the `mkl` wheel, a conda environment or MKLROOT."""
    from importlib import metadata

    try:
        candidates = [Path(str(file.locate())) for file in metadata.files("mkl") or ()]
    except metadata.PackageNotFoundError:
        candidates = []
    for root in filter(None, (sys.prefix, os.environ.get("CONDA_PREFIX"), os.environ.get("MKLROOT"))):
        for folder in ("lib", "lib/intel64", "bin", "Library/bin"):
            candidates += sorted(Path(root, folder).glob("*mkl_rt*"))
    runtimes = (path for path in candidates if "mkl_rt" in path.name and {".so", ".dll", ".dylib"} & set(path.suffixes))
    return list(dict.fromkeys(path.resolve() for path in runtimes if path.exists()))


def find_mkl() -> Path | None:
    """The first copy of MKL that is complete. It is not loaded."""
    return next((path for path in mkl_runtimes() if all(_has_part(path, part) for part in MKL_PARTS)), None)


def _is_intel() -> bool:
    architecture, name, _ = processor()
    return architecture == "x86_64" and not name.startswith(("znver", "bdver", "btver", "generic", "x86-64"))


_OPENBLAS = OpenBlas()


@cache
def library_named(name: str) -> Library:
    """The library for `blas=name`. MKL is at its best only on Intel processors."""
    if name == "auto" and _is_intel():
        with suppress(InputError, MemoryError):
            return library_named("mkl")
    if name != "mkl":
        return _OPENBLAS
    cause = "was not found"
    for path in mkl_runtimes():
        try:
            return Mkl(path)
        except OSError as error:
            cause = f"cannot be used ({error})"
    install = Remedy("run `pip install mkl` (the extra cholsolve[mkl]; x86-64 only), or set MKLROOT")
    raise InputError(Message(f"Intel MKL {cause}", install, Remedy("Or use {}", blas="openblas")))
