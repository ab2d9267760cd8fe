"""The solvers a user would pick instead, each driven at its best through its own C interface.

Every peer analyses in its constructor and offers `refactor(A)` and `solve(b)`.
`A` is a full CSR matrix with sorted indices. Cutting out the triangle that a
peer wants happens in `prepare`, so that a benchmark can leave it out of the timing.
"""

import ctypes as ct
import ctypes.util
import glob
import sys
from functools import cache

import numpy as np
import scipy.sparse as sp

UNUSED = np.zeros(1)


@cache
def library(name):
    return ct.CDLL(glob.glob(f"{sys.prefix}/lib/libmkl_rt.so*")[0] if name == "mkl" else ctypes.util.find_library(name))


def address(array):
    return ct.c_void_p(array.ctypes.data)


class Pardiso:
    """MKL PARDISO as a Cholesky solver (mtype 2) or as LDL^T (-2); `refactor` is phase 22 alone."""

    def __init__(self, A, two_level=False, definite=True, matching=False):
        self.mkl = library("mkl")
        self.handle = np.zeros(64, np.int64)
        self.iparm = np.zeros(64, np.int32)
        self.iparm[[0, 1, 23, 34]] = 1, 2, two_level, 1  # METIS, no refinement, zero-based
        self.mtype = 2 if definite else -2
        if not definite:  # refinement as needed, pivots perturbed at 1e-8, scaling, matching, Bunch-Kaufman
            self.iparm[[7, 9, 10, 12, 20]] = 0, 8, matching, matching, 1
        self.upper = self.prepare(A)
        self._phase(11)

    @staticmethod
    def prepare(A):
        return sp.triu(A, format="csr")

    def refactor(self, upper):
        self.upper = upper
        self._phase(22)

    def solve(self, b):
        b = np.asfortranarray(b)
        x = np.empty_like(b)
        self._phase(33, b, x)
        return x

    def _phase(self, phase, b=UNUSED, x=UNUSED):
        def integer(value):
            return ct.byref(ct.c_int(value))

        U, error = self.upper, ct.c_int(0)
        self.mkl.pardiso(
            address(self.handle),
            integer(1),
            integer(1),
            integer(self.mtype),
            integer(phase),
            integer(U.shape[0]),
            address(U.data),
            address(U.indptr),
            address(U.indices),
            None,
            integer(b.shape[1] if b.ndim == 2 else 1),
            address(self.iparm),
            integer(0),
            address(b),
            address(x),
            ct.byref(error),
        )
        if error.value:
            raise RuntimeError(f"PARDISO phase {phase} failed with error {error.value}")


class PardisoLu(Pardiso):
    """MKL PARDISO's LU: the general one (mtype 11) with `matching`, and else the one for symmetric patterns (1)."""

    def __init__(self, A, matching=False):
        self.mkl, self.mtype = library("mkl"), 11 if matching else 1
        self.handle, self.iparm = np.zeros(64, np.int64), np.zeros(64, np.int32)
        self.iparm[[0, 1, 9, 10, 12, 34]] = 1, 2, 13, matching, matching, 1
        self.upper = A
        self._phase(11)

    @staticmethod
    def prepare(A):
        return A


class _Sparse(ct.Structure):
    _fields_ = (
        [(name, ct.c_size_t) for name in ("nrow", "ncol", "nzmax")]
        + [(name, ct.c_void_p) for name in ("p", "i", "nz", "x", "z")]
        + [(name, ct.c_int) for name in ("stype", "itype", "xtype", "dtype", "sorted", "packed")]
    )


class _Dense(ct.Structure):
    _fields_ = (
        [(name, ct.c_size_t) for name in ("nrow", "ncol", "nzmax", "d")]
        + [(name, ct.c_void_p) for name in ("x", "z")]
        + [(name, ct.c_int) for name in ("xtype", "dtype")]
    )


class Cholmod:
    """The system's CHOLMOD on the system's BLAS. Needs `apt-get install libsuitesparse-dev libopenblas0`.

    With `perm` it keeps the better of that ordering and its own.
    """

    def __init__(self, A, perm=None):
        self.lib = lib = library("cholmod")
        lib.cholmod_analyze_p.restype = ct.c_void_p
        lib.cholmod_solve.restype = ct.POINTER(_Dense)
        self.common = ct.create_string_buffer(1 << 16)
        lib.cholmod_start(self.common)
        perm = None if perm is None else np.ascontiguousarray(perm, np.int32)
        self.factor = ct.c_void_p(
            lib.cholmod_analyze_p(
                self._view(self.prepare(A)), None if perm is None else address(perm), None, ct.c_size_t(0), self.common
            )
        )

    @staticmethod
    def prepare(A):
        return sp.triu(A, format="csc")  # CHOLMOD permutes an upper triangle with one transpose, a lower with two

    def refactor(self, upper):
        self.lib.cholmod_factorize(self._view(upper), self.factor, self.common)
        n, failed_column = (ct.c_size_t * 2).from_address(self.factor.value)
        if failed_column < n:
            raise RuntimeError(f"CHOLMOD stopped at column {failed_column}")

    def solve(self, b):
        b = np.asfortranarray(b)
        n = len(b)
        dense = _Dense(n, b.size // n, b.size, n, b.ctypes.data, None, 1, 0)
        result = self.lib.cholmod_solve(0, self.factor, ct.byref(dense), self.common)
        x = np.array((ct.c_double * b.size).from_address(result.contents.x)).reshape(b.shape, order="F")
        self.lib.cholmod_free_dense(ct.byref(result), self.common)
        return x

    def _view(self, U):
        self.upper = U
        return ct.byref(
            _Sparse(
                *U.shape,
                U.nnz,
                U.indptr.ctypes.data,
                U.indices.ctypes.data,
                None,
                U.data.ctypes.data,
                None,
                1,
                0,
                1,
                0,
                1,
                1,
            )
        )


class Splu:
    """SciPy's SuperLU in its symmetric mode. It cannot keep an analysis, so each step pays for one."""

    def __init__(self, A):
        self.lu = None

    @staticmethod
    def prepare(A):
        return A.tocsc()

    def refactor(self, A):
        from scipy.sparse.linalg import splu

        self.lu = splu(A, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def solve(self, b):
        return self.lu.solve(b)


def versions():
    from importlib import metadata

    cholmod = (ct.c_int * 3)()
    ct.CDLL(ctypes.util.find_library("cholmod")).cholmod_version(cholmod)
    installed = {package.name: package.version for package in metadata.distributions()}
    found = {name: installed.get(name) for name in ("mkl", "scipy", "numpy", "numba")}
    return found | {"cholmod": ".".join(map(str, cholmod))}


def metis_order(A):
    import pymetis

    graph = sp.csr_array(sp.triu(A, 1) + sp.tril(A, -1))
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    return np.asarray(pymetis.nested_dissection(adjacency)[0])
