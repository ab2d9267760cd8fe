"""Public matrices from the SuiteSparse Matrix Collection."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import BLAS_LIBRARIES, assert_solves, backward_error, hermitian_like, public_data, vectors

import cholsolve

SMALL = ["1138_bus", "bcsstk13", "nos7"]
LARGER = "G2_circuit bcsstk16 bcsstk25 bcsstk38 bcsstm25 bloweybq crystm03 cvxbqp1 gyro_m obstclae"
DEFINITE = SMALL + LARGER.split() + ["s1rmq4m1", "s3rmq4m1", "wathen120"]


def matrix(name, folder="spd"):
    return cholsolve.read_matrix(next(public_data(folder).glob(f"{name}.*")))


@pytest.mark.parametrize("name", DEFINITE)
def test_definite_matrices_solve_without_a_warning(name):
    A = matrix(name)
    analysis = cholsolve.analyze(A)
    for options in [{}] + [
        {"blas": blas, "kernels": kernels} for blas in BLAS_LIBRARIES for kernels in ("auto", "blas")
    ]:
        factor = analysis.factor(A, **options)
        assert_solves(factor, A)
        assert_solves(factor.refactor(4 * A.data), 4 * A)


@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("c-24", cholsolve.NotPositiveDefiniteError),
        ("zenios", cholsolve.NotPositiveDefiniteError),
        ("pores_1", cholsolve.NotSymmetricError),
    ],
)
def test_other_matrices_raise(name, error):
    with pytest.raises(error):
        cholsolve.cholesky(matrix(name, "notspd"))


@pytest.mark.parametrize("ordering", ["amd", "amf", "dissection", "metis"])
def test_the_hardest_sound_matrix_does_not_warn_in_any_order(ordering):
    assert_solves(cholsolve.cholesky(A := matrix("bloweybq"), ordering=ordering), A)


def test_one_shell_is_factored_with_anothers_analysis():
    assert_solves(cholsolve.analyze(matrix("s1rmq4m1")).factor(A := matrix("s3rmq4m1")), A)


@pytest.mark.parametrize("name", SMALL)
def test_features_against_dense_algebra(name):
    A = matrix(name)
    scale = sp.diags(A.diagonal() ** -0.5)
    A, last = sp.csr_array(scale @ A @ scale), np.arange(5, 700, 31)
    factor, inverse = cholsolve.cholesky(A, last=last), np.linalg.inv(A.toarray())
    accuracy = 1e-15 * factor.condest()
    np.testing.assert_allclose(factor.schur(), np.linalg.inv(inverse[np.ix_(last, last)]), atol=accuracy)
    np.testing.assert_allclose(factor.inverse_diagonal(), inverse.diagonal(), rtol=accuracy)
    assert abs(factor.selected_inverse() - inverse * (A != 0).toarray()).max() < accuracy * inverse.max()
    for row in (3, 5, 36):
        A[row, row] += 1
        assert_solves(factor.refactor(A, incremental=True), A)
    assert_solves(cholsolve.cholesky(H := hermitian_like(A, complex)), H)


@pytest.mark.parametrize("name", ["crystm03", "wathen120", "obstclae"])
def test_single_precision_refines_to_double(name):
    A = matrix(name)
    b = vectors(A.shape[0])
    assert backward_error(A, cholsolve.solve(A, b, dtype=np.float32, refine=10), b) < 1e-15
