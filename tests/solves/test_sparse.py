import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from support import hermitian_like, poisson, random_spd, vectors

import cholsolve
from cholsolve.solves.simplicial import SimplicialSolver


@given(st.integers(0, 999), st.integers(0, 40), st.sampled_from([float, complex]), st.integers(1, 3))
def test_both_kinds_of_answer_agree_with_a_dense_solve(seed, columns, dtype, threads):
    rng = np.random.default_rng(seed)
    A = sp.block_diag([poisson(*rng.integers(1, 7, rng.integers(1, 4))) for _ in range(rng.integers(1, 6))], "csr")
    order = rng.permutation(A.shape[0])
    A = hermitian_like(sp.csr_array(A[order][:, order]), dtype)
    b = sp.csr_array(rng.standard_normal((len(order), columns)) * (rng.random((len(order), columns)) < 0.03))
    factor, expected = cholsolve.cholesky(A, threads=threads), np.linalg.solve(A.toarray(), b.toarray())
    x, dense = factor.solve(b, sparse=True), factor.solve(b)
    assert (x.format, type(dense), x.nnz) == ("csc", np.ndarray, np.count_nonzero(dense))
    np.testing.assert_allclose(dense, expected, atol=1e-13)
    np.testing.assert_array_equal(x.toarray(), dense)


@pytest.mark.parametrize("options", [{"definite": False}, {"dtype": np.float32, "refine": 9}, {"method": "mf"}, {}])
def test_other_factors_and_a_complex_right_hand_side(options):
    A, b = sp.block_diag([poisson(9, 9), random_spd(30, 0.3)], "csr"), (1 + 2j) * sp.eye(111, 70, format="coo")
    x = cholsolve.solve(A, b, sparse=True, **options)
    assert abs(A @ x - b).max() < 1e-13
    assert x[81:].nnz == 0


def test_the_inverse_of_many_small_blocks_takes_little_memory():
    A = sp.block_diag([random_spd(6, 0.9)] * 1000, "csr")
    factor, identity = cholsolve.cholesky(A), sp.eye(6000, format="csc")
    factor.solve(identity[:, :9], sparse=True)
    tracemalloc.start()
    inverse, peak = factor.solve(identity, sparse=True), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    assert abs(A @ inverse - identity).max() < 1e-14


@pytest.mark.parametrize(
    ("b", "options", "cause"),
    [
        (np.ones(4), {}, "needs a sparse"),
        (sp.eye(5), {}, "shape"),
        (sp.eye(4) * np.nan, {}, "finite"),
        (sp.eye(4), {"out": np.empty((4, 4))}, "out"),
    ],
)
def test_what_is_refused(b, options, cause):
    with pytest.raises(cholsolve.InputError, match=cause):
        cholsolve.cholesky(poisson(4)).solve(b, sparse=True, **options)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("order", ["C", "F"])
def test_many_columns_with_a_simplicial_factor(dtype, order):
    A = hermitian_like(sp.csr_array(sp.block_diag([poisson(150), poisson(40, 2)])), dtype)
    factor, b = cholsolve.cholesky(A), np.array(vectors(230, 19, dtype=dtype), order=order)
    assert isinstance(factor._form.engine.solver, SimplicialSolver)
    np.testing.assert_allclose(factor.solve(b), np.linalg.solve(A.toarray(), b), atol=1e-9)
    np.testing.assert_allclose(factor.L @ factor.solve_lower(b), b[factor.perm], atol=1e-12)
    np.testing.assert_allclose(factor.solve_upper(factor.solve_lower(b)), factor.solve(b), atol=1e-12)
