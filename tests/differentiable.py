"""Small matrices in every form and storage, for the tests of gradients."""

import gc
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from support import hermitian_like, poisson, vectors

import cholsolve


class Case(NamedTuple):
    A: sp.sparray
    options: dict

    def analysis(self):
        return cholsolve.analyze(self.A, **self.options)

    def b(self, *columns):
        return vectors(self.A.shape[0], *columns, dtype=self.A.dtype)

    def dense(self, values):
        """The matrix that the values stand for, in either framework's arrays or NumPy's."""
        stored, n = self.A.tocoo(), self.A.shape[0]
        is_used = {None: True, "lower": stored.row >= stored.col, "upper": stored.row <= stored.col}
        units = np.zeros((n, n, stored.nnz), self.A.dtype)
        units[stored.row, stored.col, np.arange(stored.nnz)] = is_used[triangle := self.options.get("triangle")]
        units *= (1 - np.eye(n) / 2 * bool(triangle))[:, :, None]  # a diagonal entry is its own mirror image
        mirrors = units.transpose(1, 0, 2) * bool(triangle)
        convert = getattr(values, "new_tensor", np.asarray)
        return convert(units) @ values + convert(mirrors) @ (
            values.conj() if self.options.get("hermitian", 1) else values
        )


def _with_duplicates(A):
    A, order = A.tocoo(), np.random.default_rng(0).permutation(2 * A.nnz)
    return sp.coo_array(
        (np.append(A.data / 4, 0.75 * A.data)[order], (np.tile(A.row, 2)[order], np.tile(A.col, 2)[order]))
    )


def _scaled_rows(A, factors):
    """Zeros stay stored."""
    return sp.coo_array(((A := A.tocoo()).data * factors(A.row, A.col), (A.row, A.col)))


GRID, EYE = poisson(3, 2), sp.eye_array(6)
HERMITIAN, WINDY = hermitian_like(GRID, complex), sp.csr_array(GRID + sp.triu(GRID, 1) / 2 + sp.eye_array(6, k=4))
DAMPED = sp.csr_array(GRID - (3 + 0.5j) * EYE)
CASES = {
    "cholesky": Case(GRID, {}),
    "csc, complex": Case(HERMITIAN.tocsc(), {}),
    "duplicates": Case(_with_duplicates(GRID), {}),
    "lower, with duplicates": Case(_with_duplicates(sp.tril(GRID)), {"triangle": "lower"}),
    "upper of both, complex": Case(HERMITIAN, {"triangle": "upper"}),
    "ldl": Case(sp.csr_array(GRID - 3.3 * EYE), {"form": "ldl"}),
    "saddle point": Case(sp.csr_array(sp.bmat([[GRID, sp.eye(6, 2)], [sp.eye(2, 6), None]])), {"definite": False}),
    "complex symmetric": Case(
        sp.tril(DAMPED, format="csr"), {"definite": False, "hermitian": False, "triangle": "lower"}
    ),
    "lu": Case(WINDY.tocsc(), {"form": "lu"}),
    "lu, rows permuted, complex": Case((WINDY + 9j * EYE).tocsr()[[2, 3, 4, 5, 0, 1]], {"form": "lu"}),
    "auto": Case(GRID, {"form": "auto"}),
    "auto, complex symmetric": Case(DAMPED, {"form": "auto"}),
    "auto, scaled rows": Case(_scaled_rows(GRID, lambda i, _: 1.5 - i), {"form": "auto"}),
    "auto, Dirichlet rows": Case(_scaled_rows(GRID, lambda i, j: (i != 1) | (j == 1)), {"form": "auto"}),
}


def count_calls(monkeypatch, *names):
    """How often these methods of any factor are called from now on."""
    counts = dict.fromkeys(names, 0)

    def counted(name, method):
        def call(*arguments, **options):
            counts[name] += 1
            return method(*arguments, **options)

        return call

    for name in names:
        monkeypatch.setattr(cholsolve.Factor, name, counted(name, getattr(cholsolve.Factor, name)))
    return counts


def live_factors():
    gc.collect()
    return sum(type(each) is cholsolve.Factor for each in gc.get_objects())
