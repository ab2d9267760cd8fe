"""Input that must be refused clearly, and what is left afterwards."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from support import assert_solves, hermitian_like, neumann, poisson, with_entry

import cholsolve
from cholsolve import InputError, NotPositiveDefiniteError, NotSymmetricError, PatternError
from cholsolve.runtime import libraries
from cholsolve.symbolic.layout import panel_sizes

A = poisson(6, 6)


def tampered(name, index, value, matrix=A):
    broken = matrix.copy()
    getattr(broken, name)[index] = value
    return broken


def with_array(name, array):
    broken = A.copy()
    setattr(broken, name, array)
    return broken


BAD_MATRICES = [
    (A[:, :35], InputError, r"square.*\(36, 35\)"),
    (np.ones((2, 2, 2)), InputError, "square"),
    ("A.mtx", InputError, "must hold numbers"),
    (None, InputError, "must hold numbers"),
    ([[1, 2], [3]], InputError, "not a rectangular array"),
    (np.ma.masked_equal(np.eye(36), 0), InputError, "masked"),
    (tampered("indices", 4, 36), PatternError, "entry 4 has the column index 36"),
    (tampered("indices", 4, -1, A.tocsc()), PatternError, "entry 4 has the row index -1"),
    (tampered("row", 7, 99, A.tocoo()), PatternError, "entry 7 has the row index 99"),
    (with_array("indices", A.indices.astype(np.int64) + 2**32), PatternError, "out of the range"),
    (with_array("indices", A.indices + 0.5), PatternError, "integers"),
    (tampered("indptr", 3, 999), PatternError, r"indptr\[3\] is 999"),
    (tampered("indptr", 0, 1), PatternError, "indptr must run from 0"),
    (tampered("indptr", -1, 999), PatternError, "indptr must run from 0 to 156"),
    (with_array("indptr", A.indptr[:-1]), PatternError, "needs 37"),
    (with_array("data", A.data[:-1]), InputError, "expected 156 values"),
    (sp.tril(A), NotSymmetricError, "triangle='lower'"),
    (sp.triu(A).tocsc(), NotSymmetricError, "triangle='upper'"),
    (with_entry(A, 7, 8, -1.5), NotSymmetricError, r"\(7, 8\) is -1.5 but entry \(8, 7\) is -1.0"),
    (with_entry(A, 7, 8, -1.5).tocsc(), NotSymmetricError, r"\(7, 8\) is -1.5 but entry \(8, 7\) is -1.0"),
    (with_entry(A, 8, 7, 0), NotSymmetricError, r"\(8, 7\) is 0.0"),
    (1e-100 * with_entry(A, 7, 8, -1 - 1e-9), NotSymmetricError, r"\(7, 8\)"),
    (with_entry(A, 8, 7, np.nan), InputError, r"\(8, 7\) is nan"),
    (with_entry(A, 8, 7, np.inf).tocsc(), InputError, r"\(8, 7\) is inf"),
    (with_entry(A, 7, 8, -np.inf).tocoo(), InputError, r"\(7, 8\) is -inf"),
    (with_entry(A, 35, 35, np.inf), InputError, r"\(35, 35\) is inf"),
]


@pytest.mark.parametrize(("matrix", "error", "message"), BAD_MATRICES)
def test_a_bad_matrix_is_refused_and_the_factor_is_untouched(matrix, error, message):
    with pytest.raises(error, match=message):
        cholsolve.cholesky(matrix)
    factor = cholsolve.cholesky(A)
    with pytest.raises(error, match=message):
        factor.refactor(matrix)
    assert_solves(factor, A)


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        (A.data[1:], InputError, "expected 156 values.*got 155"),
        (A.data[:, None], InputError, "1-D array of values"),
        (A.data + 0j, InputError, "complex"),
        (poisson(5, 5), PatternError, "25 rows"),
        (with_entry(with_entry(A, 0, 20, 0.1), 20, 0, 0.1), PatternError, r"\(0, 20\) is 0.1, but lies outside"),
        (tampered("indices", 2, 20), PatternError, r"\(0, 20\) is -1.0, but lies outside"),
    ],
)
def test_a_step_that_does_not_fit_the_analysis(given, error, message):
    factor = cholsolve.cholesky(A)
    with pytest.raises(error, match=message):
        factor.refactor(given)
    assert_solves(factor, A)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ordering": "nd"}, "'auto', 'metis', 'amd', 'amf', 'natural', 'dissection' or a permutation"),
        ({"ordering": range(35)}, "35 entries"),
        ({"ordering": [0] * 36}, "index 0 more than once"),
        ({"ordering": np.arange(1, 37)}, r"\[35\] is 36"),
        ({"ordering": np.arange(36.0)}, "integers"),
        ({"last": [-1]}, r"last\[0\] is -1"),
        ({"last": np.ones(36, bool)}, "integers"),
        ({"reorder": "none"}, "'pr', 'tsp', None"),
        ({"merge": -1}, "merge"),
        ({"merge": np.nan}, "merge"),
        ({"triangle": "L"}, "'lower', 'upper'"),
        ({"method": "lu"}, "'rlb', 'rl', 'll', 'mf', 'column'"),
        ({"blas": "atlas"}, "'mkl', 'openblas'"),
        ({"threads": 0}, "threads"),
        ({"threads": 1.5}, "threads"),
        ({"schedule": "parallel"}, "'serial'"),
        ({"kernels": ["blas"]}, "'blas'"),
        ({"dtype": int}, "float64, float32"),
        ({"shift": 1j}, "shift"),
        ({"shift": np.ones(35)}, "36 of them"),
        ({"shift": np.full(36, np.nan)}, "finite"),
        ({"check": "no"}, "check"),
        ({"progress": True}, "progress"),
        ({"orderng": "amd"}, "unknown option 'orderng'; the valid ones are ordering"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        cholsolve.cholesky(A, **options)


@pytest.mark.parametrize(
    ("b", "options", "message"),
    [
        (np.ones(35), {}, r"\(36,\) or \(36, k\)"),
        (1.0, {}, "shape"),
        (np.ones((36, 2, 2)), {}, "shape"),
        (np.append(np.ones(35), np.nan), {}, r"\[35\].* is nan"),
        (np.full((36, 4), np.inf)[:, ::2], {}, r"\[0, 0\].* is inf"),
        (np.ones(36), {"out": np.ones(37)}, "out"),
        (np.ones(36), {"out": np.ones(36, np.float32)}, "cannot hold"),
        (np.ones(36, complex), {"out": np.ones(36)}, "cannot hold"),
        (np.ones(36), {"out": np.broadcast_to(1.0, 36)}, "read-only"),
        (np.ones(36), {"refine": -1}, "refine"),
        (np.ones(36), {"refin": 1}, "unknown option"),
    ],
)
def test_bad_solves(b, options, message):
    with pytest.raises(InputError, match=message):
        cholsolve.cholesky(A).solve(b, **options)


def test_other_refusals():
    with pytest.raises(PatternError, match=r"\(9, 9\) is missing"):
        cholsolve.analyze(with_entry(A, 9, 9, 0))
    with pytest.raises(NotSymmetricError, match="triangle='upper'"):
        cholsolve.analyze(sp.triu(A), triangle="lower")
    with pytest.raises(NotSymmetricError, match="not Hermitian"):
        cholsolve.cholesky(A * (1 + 1e-3j))
    with pytest.raises(NotSymmetricError, match="not Hermitian"):
        cholsolve.cholesky(sp.tril(A) + 1e-3j * sp.eye(36), triangle="lower")
    with pytest.raises(InputError, match="range of float32"):
        cholsolve.cholesky(1e100 * A, dtype=np.float32)
    with pytest.raises(InputError, match="finite"):
        cholsolve.cholesky(with_entry(A, 8, 7, np.nan), check=False)
    with pytest.raises(InputError, match="last="):
        cholsolve.cholesky(A).schur()


def test_a_missing_mkl_says_what_to_install(monkeypatch):
    monkeypatch.setattr(libraries, "mkl_runtimes", list)
    with pytest.raises(InputError, match="pip install mkl"):
        libraries.library_named.__wrapped__("mkl")


@pytest.mark.parametrize("matrix", [poisson(60), poisson(14, 14, 14), hermitian_like(poisson(12, 12), complex)])
@pytest.mark.parametrize("options", [{"threads": 1}, {"threads": 4}, {"kernels": "blas"}])
def test_not_positive_definite_until_the_next_good_step(matrix, options):
    factor = cholsolve.cholesky(matrix, **options)
    for column in [0, 17, *factor.analysis.perm[[0, -1]]]:
        for value in (-1.0, 0.0):
            with pytest.raises(np.linalg.LinAlgError, match=f"column {column} ") as caught:
                factor.refactor(with_entry(matrix, column, column, value))
            assert pickle.loads(pickle.dumps(caught.value)).column == column
    for use in (lambda: factor.solve(np.ones(matrix.shape[0])), factor.logdet, factor.copy().condest, lambda: factor.L):
        with pytest.raises(NotPositiveDefiniteError, match="refactor"):
            use()
    assert_solves(factor.refactor(matrix), matrix)


def test_a_singular_laplacian_never_passes_in_silence():
    warned = 0
    for sides in [(3,), (50,), (2, 2), (7, 9), (30, 31), (100, 90), (6, 7, 8), (15, 15, 15)]:
        for scale in (1, 0.1, 0.3, 7e-20, 3e30):
            with pytest.raises((NotPositiveDefiniteError, cholsolve.IllConditionedWarning)) as caught:
                cholsolve.cholesky(scale * neumann(*sides))
            warned += caught.type is cholsolve.IllConditionedWarning
    assert warned > 5


def test_a_factor_too_large_for_any_memory_is_analysed_and_then_refused():
    n = 1_500_000
    border = sp.coo_array((np.ones(n), (np.arange(n), np.zeros(n, int))), shape=(n, n))
    arrow = sp.csr_array(border + border.T + n * sp.eye(n))
    analysis = cholsolve.analyze(arrow, ordering="natural")
    assert (analysis.nnz, analysis.flops) == (n * (n + 1) // 2, n * (n + 1) * (2 * n + 1) // 6)
    with pytest.raises(MemoryError, match=r"needs 9\.0 TB"):
        analysis.factor(arrow)


def test_offsets_past_two_to_the_31():
    n = 70_000
    border = sp.coo_array((np.ones(n), (np.arange(n), np.zeros(n, int))), shape=(n, n))
    panels = cholsolve.analyze(
        border + border.T + sp.eye(n), ordering="natural"
    )._structure.schedules.usual.layout.panels
    assert panels["offset"][-1] > 2**31
    assert (np.diff(panels["offset"]) == panel_sizes(panels)[:-1]).all()
