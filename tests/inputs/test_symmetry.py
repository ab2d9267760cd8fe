"""The verdict on symmetry depends neither on units, nor on penalties, nor on a contrast of materials."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from models import elastic_body, in_units, with_diagonal, with_dirichlet_rows
from support import assert_solves, poisson, with_entry

import cholsolve
from cholsolve import NotSymmetricError


@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_array, sp.coo_array])
@pytest.mark.parametrize(
    "A",
    [
        np.array([[1e30, 0, 0], [-1, 2, -1], [0, 0, 1e30]]),
        np.array([[1, 0, 0], [-1e-10, 2e-10, -1e-10], [0, 0, 1]], np.float32),
        with_dirichlet_rows(poisson(9, 9), [40], 1e36),
        with_dirichlet_rows(1e15 * poisson(9, 9), [0, 80]),
        in_units(with_dirichlet_rows(poisson(9), [4], 1e30), np.where(np.arange(9) == 4, 1e-14, 1)),
    ],
)
def test_a_dirichlet_row_is_named_as_the_cause(A, layout):
    with pytest.raises(NotSymmetricError, match=r"holds only its diagonal.*Dirichlet") as caught:
        cholsolve.cholesky(layout(A))
    assert "triangle=" not in str(caught.value)


def test_a_pattern_that_either_cause_explains_names_both():
    with pytest.raises(NotSymmetricError, match=r"Dirichlet.*triangle='lower'"):
        cholsolve.cholesky([[1, 0], [-1, 2]])


@pytest.mark.parametrize("penalty", [0, 1e8, 1e30])
@pytest.mark.parametrize("unit", [1e-15, 1.0, 1e9])
def test_a_penalty_hides_no_asymmetry(penalty, unit):
    A = with_diagonal(with_entry(poisson(9, 9), 40, 41, -1.0001), [40], penalty)
    with pytest.raises(NotSymmetricError, match=r"\(40, 41\)"):
        cholsolve.cholesky(in_units(A, np.where(np.arange(81) % 2, unit, 1)))


@pytest.mark.parametrize("penalty", [1, 1e30])
@pytest.mark.parametrize("decades", [0, 15])
def test_rounding_in_the_assembly_is_no_asymmetry(penalty, decades):
    K, fixed = elastic_body(8, contrast=1e6)
    assert (K != K.T).nnz
    units = 10 ** np.random.default_rng(0).uniform(-decades, decades, K.shape[0])
    A = in_units(with_diagonal(K, fixed, penalty), units)
    np.testing.assert_allclose(units * cholsolve.solve(A, A @ (1 / units)), 1, rtol=1e-6)


def test_a_diagonal_matrix_with_noise_is_symmetric():
    assert_solves(cholsolve.cholesky(A := np.array([[2, 0, 1e-17], [3e-17, 1, 0], [-2e-17, 0, 5]])), A)


def test_a_tolerance_accepts_rounding_in_single_precision():
    rng = np.random.default_rng(0)
    J, W = sp.csr_array(rng.standard_normal((60, 20)), dtype=np.float32), sp.diags(rng.random(60, np.float32))
    A = J.T @ W @ J + sp.eye(20)
    with pytest.raises(NotSymmetricError, match=r"rounding.*check=1e-6"):
        cholsolve.cholesky(A)
    factor = pickle.loads(pickle.dumps(cholsolve.cholesky(A, check=1e-6)))
    assert_solves(factor.refactor(2 * A), 2 * A, 1e-6)
    with pytest.raises(NotSymmetricError, match="assembly"):
        factor.refactor(with_entry(A, 0, 1, A[1, 0] + 0.1))
