"""`-pc_type lu`, and the option `form`."""

import hard_systems
import numpy as np
import pytest
import scipy.sparse as sp
from hard_systems import diagonal
from models import saddle_point, windy, with_dirichlet_rows
from petsc4py import PETSc
from petsc_support import (
    DIRECT,
    SOLVER_TYPE,
    WORLD,
    assert_failed,
    assert_solved,
    assign,
    make_ksp,
    model,
    right_side,
    solve,
    to_mat,
    viewed,
)
from support import backward_error, neumann

import petsc_plugin

LU = SOLVER_TYPE | {"pc_type": "lu"}
GRID, VOLUMES = model(14, 13), diagonal(10 ** np.random.default_rng(0).uniform(-3, 3, 182))
STEPS = [
    (GRID, "cholesky"),
    (windy(GRID), "lu"),
    (VOLUMES @ GRID, "cholesky"),
    (GRID - 3.3 * sp.eye(182), "ldl"),
    (windy(GRID - 4 * sp.eye(182)) + 1e-9 * sp.eye(182), "lu"),
    (-VOLUMES @ with_dirichlet_rows(GRID, [0, 100], 1), "cholesky"),
]


@pytest.fixture(autouse=True)
def registered():
    petsc_plugin.register()


@pytest.mark.parametrize("distribute", ["yes", "no"])
@pytest.mark.parametrize(("door", "base"), [("mat", LU), ("pc", DIRECT | {"pc_cholsolve_form": "auto"})])
def test_each_step_takes_the_form_that_suits_it(door, base, distribute, tmp_path):
    ksp = make_ksp(mat := to_mat(GRID), {f"{door}_cholsolve_distribute": distribute}, base)
    for A, form in STEPS:
        assign(mat, A)
        assert_solved(ksp, A, 1e-12)
        assert backward_error(A.T, solve(ksp, how=ksp.solveTranspose), right_side(182)) < 1e-12
        assert f"form: {form}" in (text := viewed(ksp, tmp_path))
        assert ("distributed over" in text) == (distribute == "yes" and WORLD.size > 1)


@pytest.mark.parametrize("A", [model(9, 8, 7), windy(saddle_point(model(9, 8, 7), 100))])
def test_lu_by_name(A, tmp_path):
    assert_solved(
        ksp := make_ksp(to_mat(A), {"mat_cholsolve_form": "lu", "mat_cholsolve_distribute": "yes"}, LU), A, 1e-12
    )
    assert "form: lu" in viewed(ksp, tmp_path)


@pytest.mark.parametrize("family", hard_systems.UNSYMMETRIC)
def test_hard_runs_on_all_ranks(family):
    ksp = PETSc.KSP()
    for system in family(np.random.default_rng(2)):
        (truth, allowed), mat = hard_systems.reference(system), to_mat(system.A)
        ksp = ksp or make_ksp(mat, {"mat_cholsolve_distribute": "yes"}, LU)
        ksp.setOperators(mat)
        assert hard_systems.error_of(solve(ksp, system.b), truth, system) <= allowed


def test_a_singular_matrix_fails_only_without_a_solution():
    A = windy(neumann(14, 13))
    ksp = make_ksp(
        mat := to_mat(A := sp.csr_array(A - diagonal(A @ np.ones(182)))), {"mat_cholsolve_distribute": "yes"}, LU
    )
    assert_failed(ksp)
    mat.setNullSpace(PETSc.NullSpace().create(constant=True))
    x = (x := right_side(182)) - x.mean()
    np.testing.assert_allclose(solve(ksp, A @ x), x, atol=1e-9)
