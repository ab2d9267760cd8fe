"""Finding MKL and SciPy's OpenBLAS, and borrowing their thread settings."""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from cholsolve.errors import InputError
from cholsolve.kernels.blas import Blas
from cholsolve.kernels.host import processor

PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}
GNU_THREADING = 3


class Library:
    name: str

    def routines(self, dtype: np.dtype[Any]) -> Blas:
        names = ("gemm", "herk" if dtype.kind == "c" else "syrk", "trsm", "potrf")
        return Blas(*(self._address(PREFIXES[dtype.char] + name) for name in names))

    def using_threads(self, count: int) -> AbstractContextManager[None]:
        """Within this context, the calling thread's BLAS calls use `count` threads."""
        raise NotImplementedError

    def adopt_thread(self) -> None:
        """Make BLAS sequential for good in the calling thread, one of our own, if the library can."""

    def _address(self, routine: str) -> int:
        raise NotImplementedError


class OpenBlas(Library):
    """The BLAS that SciPy was built with, which in its wheels is OpenBLAS.

    Its thread count belongs to the whole process, so the first borrower sets it and the last restores it.
    """

    name = "openblas"

    def __init__(self) -> None:
        self._lock, self._borrowers = threading.Lock(), 0
        self._original: list[int] = []
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_borrowers)

    @cached_property
    def _pools(self) -> list[Any]:
        import scipy.linalg.cython_blas  # noqa: F401  (loads the library that we look for)
        from threadpoolctl import ThreadpoolController

        return list(ThreadpoolController().select(internal_api=["openblas", "blis", "flexiblas"]).lib_controllers)

    @contextmanager
    def using_threads(self, count: int) -> Iterator[None]:
        with self._lock:
            if self._borrowers == 0:
                self._original = [pool.num_threads for pool in self._pools]
            if self._borrowers == 0 or count == 1:  # a task graph needs sequential calls; the others only prefer
                self._set([count] * len(self._pools))
            self._borrowers += 1
        try:
            yield
        finally:
            with self._lock:
                self._borrowers -= 1
                if self._borrowers == 0:
                    self._set(self._original)

    def _set(self, counts: list[int]) -> None:
        for pool, count in zip(self._pools, counts, strict=True):
            pool.set_num_threads(count)

    def _forget_borrowers(self) -> None:
        if self._borrowers:
            self._set(self._original)
        self._lock, self._borrowers = threading.Lock(), 0

    def _address(self, routine: str) -> int:
        module = "cython_lapack" if routine.endswith("potrf") else "cython_blas"
        return int(get_cython_function_address(f"scipy.linalg.{module}", routine))


class Mkl(Library):
    name = "mkl"

    def __init__(self, path: Path) -> None:
        self._library, self._may_thread = ctypes.CDLL(str(path)), True
        if _gnu_openmp_is_in_charge() and "MKL_THREADING_LAYER" not in os.environ:
            # Intel's runtime would get half of MKL's calls and GNU's the rest, with wrong results.
            self._library.MKL_Set_Threading_Layer(GNU_THREADING)
            os.register_at_fork(after_in_child=self._stop_threading)

    def _stop_threading(self) -> None:
        self._may_thread = False  # GNU's runtime hangs in a forked child

    @contextmanager
    def using_threads(self, count: int) -> Iterator[None]:
        original = self._library.MKL_Set_Num_Threads_Local(count if self._may_thread else 1)
        try:
            yield
        finally:
            self._library.MKL_Set_Num_Threads_Local(original)

    def adopt_thread(self) -> None:
        self._library.MKL_Set_Num_Threads_Local(1)

    def _address(self, routine: str) -> int:
        return ctypes.cast(getattr(self._library, routine), ctypes.c_void_p).value or 0


def _gnu_openmp_is_in_charge() -> bool:
    if sys.platform != "linux":
        return False
    process = ctypes.CDLL(None)
    return hasattr(process, "GOMP_parallel") and not hasattr(process, "__kmpc_fork_call")


def borrowed(library: Library | None, threads: int) -> AbstractContextManager[None]:
    return nullcontext() if library is None else library.using_threads(threads)


@cache
def find_mkl() -> Path | None:
    """MKL's runtime library: from the `mkl` wheel, a conda environment or MKLROOT."""
    from importlib import metadata

    try:
        candidates = [Path(str(file.locate())) for file in metadata.files("mkl") or ()]
    except metadata.PackageNotFoundError:
        candidates = []
    for root in filter(None, (sys.prefix, os.environ.get("CONDA_PREFIX"), os.environ.get("MKLROOT"))):
        for folder in ("lib", "lib/intel64", "bin", "Library/bin"):
            candidates += sorted(Path(root, folder).glob("*mkl_rt*"))
    runtimes = (path for path in candidates if "mkl_rt" in path.name and {".so", ".dll", ".dylib"} & set(path.suffixes))
    return next((path.resolve() for path in runtimes if path.exists()), None)


def _is_intel() -> bool:
    triple, name, _ = processor()
    return triple.startswith("x86_64") and not name.startswith(("znver", "bdver", "btver", "generic", "x86-64"))


_OPENBLAS = OpenBlas()


@cache
def library_named(name: str) -> Library:
    """The library for `blas=name`. MKL is at its best only on Intel processors."""
    if name == "auto":
        return library_named("mkl" if _is_intel() and find_mkl() else "openblas")
    if name == "openblas":
        return _OPENBLAS
    if (path := find_mkl()) is None:
        raise InputError(
            "blas='mkl' needs Intel MKL, which was not found: run `pip install mkl` (the extra cholsolve[mkl]; "
            "x86-64 only), set MKLROOT, or use blas='openblas'"
        )
    return Mkl(path)
