import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve
from support import hermitian_like, poisson, vectors

import cholsolve
from cholsolve.solves.triangular import TriangularSolver

PLANE = poisson(110, 100)
FOREST = sp.block_diag([poisson(12, 14)] * 90 + [poisson(50, 60)], format="csr")


@pytest.fixture
def finished(monkeypatch):
    """Grows with each solve that a factorization has started."""
    calls, finish = [], TriangularSolver.finish
    monkeypatch.setattr(TriangularSolver, "finish", lambda *arguments: calls.append(1) or finish(*arguments))
    return calls


@pytest.mark.parametrize("options", [{"threads": 1}, {"threads": 5}, {"schedule": "serial"}, {"form": "auto"}])
@pytest.mark.parametrize("A", [PLANE, FOREST, poisson(25, 24, 23), hermitian_like(PLANE, complex)])
def test_a_solve_that_runs_with_the_factorization_has_the_bits_of_a_plain_one(A, options, finished):
    stepper, b = cholsolve.Stepper(compress=False, **options), vectors(A.shape[0], dtype=A.dtype)
    x = stepper.solve(A, b)
    assert len(finished) == 1
    assert np.array_equal(x, stepper.factor.solve(b))


def test_one_call_starts_its_solve_early_too(finished):
    b = vectors(PLANE.shape[0])
    np.testing.assert_allclose(cholsolve.solve(PLANE, b), spsolve(PLANE, b), atol=1e-10)
    assert len(finished) == 1


def test_a_start_never_outlives_its_step():
    stepper, b = cholsolve.Stepper(), vectors(PLANE.shape[0])
    spoilt = PLANE - 3 * sp.eye(len(b))
    for A in (PLANE, PLANE, spoilt, 2 * PLANE, 2 * PLANE, spoilt, spoilt, PLANE):
        b[:] = np.roll(b, 7)
        if A is spoilt:
            with pytest.raises(cholsolve.NotPositiveDefiniteError):
                stepper.solve(A, b)
        else:
            np.testing.assert_allclose(stepper.solve(A, b), spsolve(A, b), atol=1e-10)
