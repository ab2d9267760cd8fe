import hard_systems
import numpy as np
import pytest
import scipy.sparse as sp
from models import saddle_point, with_dirichlet_rows
from petsc4py import PETSc
from petsc_support import (
    SOLVER_TYPE,
    assert_failed,
    assert_solved,
    assign,
    context,
    make_ksp,
    model,
    right_side,
    solve,
    to_mat,
)
from support import backward_error, neumann, poisson

import petsc_plugin

INDEFINITE = {"pc_cholsolve_definite": False}
SADDLE = saddle_point(poisson(9, 8), 20)
MATRICES = [-model(), SADDLE, with_dirichlet_rows(-model(), [0, 9], 1), with_dirichlet_rows(SADDLE, [3, 70], -1e30)]
if np.dtype(PETSc.ScalarType).kind == "c":
    MATRICES.append(with_dirichlet_rows(SADDLE + 0.3j * poisson(92), [5]))


@pytest.mark.parametrize("A", MATRICES)
def test_the_option_solves_what_fails_without_it(A):
    assert_failed(ksp := make_ksp(to_mat(A)))
    assert "-pc_cholsolve_definite false" in str(context(ksp).failure)
    ksp, x = make_ksp(mat := to_mat(A), INDEFINITE), right_side(A.shape[0])
    for scale in (1, -3):
        assign(mat, scale * A)
        np.testing.assert_allclose(solve(ksp, scale * A @ x), x, atol=1e-10)
        assert backward_error(scale * A.T, solve(ksp, how=ksp.solveTranspose), x) < 1e-12
    assert context(ksp).num_analyses == 1


def test_a_differenced_saddle_point():
    A = SADDLE + 1e-7 * sp.triu(SADDLE, 1)
    assert_solved(make_ksp(to_mat(A), INDEFINITE), A)


@pytest.mark.parametrize("method", ["preonly", "gmres"])
def test_a_singular_system_fails_only_if_it_has_no_solution(method):
    ksp = make_ksp(to_mat(A := -neumann(9, 8)), INDEFINITE | {"ksp_type": method})
    assert_failed(ksp)
    np.testing.assert_allclose(A @ solve(ksp, b := A @ right_side(72)), b, atol=1e-10)
    assert ksp.getConvergedReason() > 0


def test_an_attached_null_space_gives_the_least_norm():
    (mat := to_mat(A := -neumann(9, 8))).setNullSpace(PETSc.NullSpace().create(constant=True))
    x = solve(make_ksp(mat, INDEFINITE))
    np.testing.assert_allclose(x, np.linalg.pinv(A.toarray(), 1e-10) @ right_side(72), atol=1e-9)


@pytest.mark.parametrize("family", hard_systems.SYMMETRIC)
def test_hard_runs_on_all_ranks(family):
    petsc_plugin.register()
    ksp = PETSc.KSP()
    for system in family(np.random.default_rng(2)):
        (truth, allowed), mat = hard_systems.reference(system), to_mat(system.A)
        ksp = ksp or make_ksp(mat, {"mat_cholsolve_distribute": "yes", "mat_cholsolve_definite": False}, SOLVER_TYPE)
        ksp.setOperators(mat)
        if allowed < np.inf:
            assert hard_systems.error_of(solve(ksp, system.b), truth, system) <= allowed
            assert ksp.getPC().getFactorMatrix().getInertia() == tuple(np.roll(system.inertia, -1))


@pytest.mark.parametrize("copies", [2, 6, 10])
def test_repeated_constraints_on_all_ranks(copies):
    J = sp.vstack([sp.eye(8, 36) + 0.3 * sp.eye(8, 36, k=9)] * copies)
    A = hard_systems.saddle(poisson(6, 6), J)
    ksp = make_ksp(to_mat(A), INDEFINITE | {"pc_cholsolve_distribute": "yes"})
    np.testing.assert_allclose(solve(ksp, A @ np.ones(A.shape[0]))[:36], 1, atol=1e-12)
