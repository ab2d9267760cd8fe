import copy
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from models import SHAPES
from scipy.sparse.linalg import eigsh
from support import (
    BLAS_LIBRARIES,
    assert_solves,
    backward_error,
    hermitian_like,
    needs_mkl,
    poisson,
    random_spd,
    vectors,
)

import cholsolve

DTYPES = [np.float64, np.float32, np.complex128, np.complex64]


def tolerance(dtype):
    return 45 * np.finfo(dtype).eps


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", SHAPES)
def test_the_factor_is_numpys(shape, dtype):
    A = hermitian_like(SHAPES[shape](), dtype)
    analysis = cholsolve.analyze(A)
    expected = np.linalg.cholesky(A.toarray().astype(complex)[np.ix_(analysis.perm, analysis.perm)])
    for options in [{}, {"kernels": "blas"}, {"schedule": "serial"}, *({"blas": blas} for blas in BLAS_LIBRARIES)]:
        factor = analysis.factor(A, **options)
        assert (factor.L.format, factor.L.dtype, factor.workspace_bytes) == ("csc", dtype, 0)
        assert abs(factor.L - expected).max() < 10 * tolerance(dtype) * abs(expected).max()
        assert_solves(factor, A, tolerance(dtype))


@pytest.mark.parametrize("kernels", ["auto", "blas"])
def test_supernodes_too_tall_for_short_indices(kernels, monkeypatch):
    monkeypatch.setattr("cholsolve.symbolic.updates.SHORT_INDICES_UP_TO", 100)
    factor = cholsolve.cholesky(A := SHAPES["cube"](), kernels=kernels)
    assert factor._form.engine.store.layout.relind.dtype == np.int32
    assert_solves(factor, A)


@needs_mkl
def test_the_papers_configuration():
    A = poisson(14, 14, 14)
    factor = cholsolve.cholesky(A, blas="mkl", schedule="serial", kernels="blas", threads=2, merge=0.125)
    assert_solves(factor.refactor(2 * A.data), 2 * A)
    assert factor.blas == "mkl"


@pytest.mark.parametrize("shape", ["simplicial", "cube"])
@pytest.mark.parametrize("columns", [1, 2, 3, 8, 9, 17, 34])
def test_any_number_of_right_hand_sides(shape, columns):
    A = SHAPES[shape]()
    b = vectors(A.shape[0], columns)
    assert backward_error(A, cholsolve.cholesky(A).solve(b), b) < 1e-14


@pytest.mark.parametrize("shape", ["simplicial", "cube", "forest"])
@pytest.mark.parametrize("columns", [(), (4,)])
def test_half_solves_include_the_permutation(shape, columns):
    A = hermitian_like(SHAPES[shape](), complex)
    factor, b = cholsolve.cholesky(A), vectors(A.shape[0], *columns, dtype=complex)
    y = factor.solve_lower(b)
    np.testing.assert_allclose(factor.L @ y, b[factor.analysis.perm], atol=1e-11)
    np.testing.assert_array_equal(factor.solve_upper(y), factor.solve(b))


@pytest.mark.parametrize("shape", ["simplicial", "grid", "wide"])
def test_shift_logdet_pivots_and_condest(shape):
    A = SHAPES[shape]()
    factor, shifted = cholsolve.cholesky(A, shift=0.5), A.toarray() + 0.5 * np.eye(A.shape[0])
    assert_solves(factor, shifted)
    assert factor.logdet() == pytest.approx(np.linalg.slogdet(shifted)[1], rel=1e-13)
    np.testing.assert_allclose(factor.pivots()[factor.analysis.perm], factor.L.diagonal() ** 2)
    assert 1 / 3 < factor.condest() / np.linalg.cond(shifted, 1) < 1 + 1e-10
    assert_solves(factor.refactor(A), A)


@pytest.mark.parametrize("duplicate", [cholsolve.Factor.copy, copy.copy, copy.deepcopy])
def test_a_copy_is_independent(duplicate):
    A = poisson(20, 20)
    factor = cholsolve.cholesky(A)
    twin = duplicate(factor)
    factor.refactor(2 * A)
    assert_solves(twin, A)
    assert_solves(twin.refactor(3 * A), 3 * A)
    assert_solves(factor, 2 * A)


def test_the_operator_finds_the_lowest_eigenvalue():
    A = poisson(20, 20)
    lowest = eigsh(A, 1, sigma=0, OPinv=cholsolve.cholesky(A).as_operator(), v0=np.ones(400))[0][0]
    assert lowest == pytest.approx(8 * np.sin(np.pi / 42) ** 2, rel=1e-12)


def test_an_analysis_is_immutable_and_readable():
    analysis = cholsolve.analyze(poisson(40, 40))
    for array in (analysis.perm, *analysis.supernodes, *analysis.blocks):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1
    with pytest.raises(AttributeError):
        analysis.n = 3
    assert f"n=1,600, {analysis.ordering} ordering, nnz(L)={analysis.nnz:,}" in repr(analysis)


def peak_bytes(call):
    call()
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.mark.parametrize("A", [poisson(200, 200), poisson(20, 20, 20).tocoo(), poisson(100_000)])
def test_memory_is_as_predicted_and_steps_allocate_nothing_large(A):
    analysis = cholsolve.analyze(A)
    assert peak_bytes(lambda: analysis.factor(A.data, threads=1)) == pytest.approx(analysis.factor_bytes, rel=0.05)
    factor, b, B = analysis.factor(A, threads=2), vectors(A.shape[0]), vectors(A.shape[0], 7)
    for step in (lambda: factor.refactor(A.data), lambda: factor.solve(b, out=b), lambda: factor.solve(B, out=B)):
        assert peak_bytes(step) < b.nbytes / 2


def test_passing_the_matrix_costs_no_copy_of_its_pattern():
    A = sp.csr_array(sp.kron(poisson(30, 30), np.eye(4) + 1))
    cholsolve.cholesky(A).refactor(A)  # loads the kernels
    factor = cholsolve.cholesky(A)
    tracemalloc.start()
    factor.refactor(A)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.indices.nbytes / 4


@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_any_single_changed_index_is_noticed(index):
    A = poisson(4, 3)
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    factor = cholsolve.cholesky(A)
    for entry in range(A.nnz):
        for column in {*range(-1, 14), 2**30} - {A.indices[entry]}:
            other = A.copy()
            other.indices[entry] = column
            with pytest.raises(cholsolve.InputError):
                factor.refactor(other)
    assert_solves(factor.refactor(2 * A), 2 * A)


def test_swapped_indices_are_noticed():
    A = random_spd(30, 0.3)
    factor, unsorted = cholsolve.cholesky(A), A.copy()
    for array in (unsorted.indices, unsorted.data):
        array[[0, 1]] = array[[1, 0]]
    assert_solves(factor.refactor(unsorted), A)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_single_precision_refines_to_double(dtype):
    A, b = hermitian_like(poisson(30, 30), dtype), 1e-60 * vectors(900, 3, dtype=dtype)
    factor = cholsolve.cholesky(A, dtype=np.dtype(dtype).char.replace("d", "f").replace("D", "F"))
    assert 1e-12 < backward_error(A, factor.solve(b), b) < 1e-6
    assert backward_error(A, factor.solve(b, refine=10), b) < 1e-15


def test_refinement_that_falls_short_warns():
    factor = cholsolve.cholesky(poisson(600), dtype=np.float32)
    with pytest.warns(cholsolve.IllConditionedWarning, match="refinement stopped") as caught:
        factor.solve(vectors(600), refine=1)
    assert caught[0].filename == __file__
