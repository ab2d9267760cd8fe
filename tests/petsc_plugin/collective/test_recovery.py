"""Every KSP round us hears of a failure, and gets over it once the cause has gone."""

import ctypes

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from petsc_support import (
    DOORS,
    WORLD,
    assert_failed,
    assert_solved,
    assign,
    call,
    door_ksp,
    make_ksp,
    model,
    prefixed,
    right_side,
    set_options,
    solve,
    to_dense,
    to_mat,
    to_vec,
)
from support import neumann, poisson, with_entry

import petsc_plugin

petsc_plugin.register()
pytestmark = pytest.mark.parametrize("door", DOORS)

INNER = {"bjacobi": "sub_", "asm": "sub_", "redundant": "redundant_", "mg": "mg_levels_", "telescope": "telescope_"}
NO_NORM = {"ksp_norm_type": "none", "ksp_max_it": 2, "ksp_chebyshev_eigenvalues": "0.99,1.01"}
FLOATING, BROKEN = neumann(9, 8), with_entry(model(), 70, 70, np.nan)


def nested(door, A, outer, options):
    options = options | {"pc_type": outer, "pc_mg_levels": 1, "ksp_rtol": 1e-14}
    options |= {"pc_telescope_reduction_factor": WORLD.size}
    return make_ksp(A if isinstance(A, PETSc.Mat) else to_mat(A), options, prefixed(INNER[outer], DOORS[door]))


def assert_balanced(ksp, A):
    np.testing.assert_allclose(A @ solve(ksp, b := A @ right_side(72)), b, atol=1e-11)
    assert ksp.getConvergedReason() > 0


@pytest.mark.parametrize("method", ["preonly", "richardson"])
@pytest.mark.parametrize("outer", ["bjacobi", "redundant", "mg", "telescope"])
def test_an_outer_ksp_hears_that_there_is_no_solution(door, outer, method):
    A = sp.block_diag([neumann(len(rows)) for rows in np.array_split(range(72), WORLD.size)])
    assert_failed(ksp := nested(door, A, outer, NO_NORM | {"ksp_type": method, "ksp_max_it": 1}))
    assert_balanced(ksp, A)


def test_the_idle_ranks_of_a_telescope_that_comes_after_its_ksp(door):
    ksp = nested(door, FLOATING, "redundant", {"ksp_type": "preonly"})
    set_options(prefixed("telescope_", DOORS[door]) | {"pc_type": "telescope"})
    ksp.setFromOptions()
    assert_failed(ksp)
    assert_balanced(ksp, FLOATING)


@pytest.mark.parametrize("method", ["richardson", "chebyshev", "cg"])
@pytest.mark.parametrize("A", [FLOATING, BROKEN], ids=["solve", "factor"])
def test_a_method_that_takes_no_norms_hears_of_a_failure(door, A, method):
    ksp = door_ksp(door, A, {"ksp_type": method} | NO_NORM)
    assert_failed(ksp)
    assert_failed(ksp)


@pytest.mark.parametrize("method", ["gmres", "fgmres", "cg", "bcgs"])
def test_the_first_good_matrix_works(door, method):
    ksp = door_ksp(door, mat := to_mat(BROKEN), {"ksp_type": method})
    for _ in range(2):
        for _ in range(2):
            solve(ksp)
            assert ksp.getConvergedReason() < 0
        assign(mat, model())
        assert_solved(ksp, model())
        assign(mat, BROKEN)


@pytest.mark.parametrize("outer", INNER)
def test_an_outer_ksp_gets_over_a_failure_on_one_rank(door, outer):
    ksp = nested(door, mat := to_mat(model()), outer, {"ksp_type": "gmres"})
    assert_solved(ksp, model(), 1e-12)
    solve(ksp, np.where(np.arange(72) == 70, np.nan, 1))
    assert ksp.getConvergedReason() < 0
    assert_solved(ksp, model(), 1e-12)
    assign(mat, BROKEN)
    assert_failed(ksp)
    assign(mat, model())
    assert_solved(ksp, model(), 1e-12)


@pytest.mark.parametrize("definite", ["auto", True])
def test_attaching_the_null_space_helps_the_same_ksp(door, definite):
    assert_failed(ksp := door_ksp(door, mat := to_mat(FLOATING), definite=definite))
    mat.setNullSpace(PETSc.NullSpace().create(constant=True))
    np.testing.assert_allclose(FLOATING @ solve(ksp), right_side(72) - right_side(72).mean(), atol=1e-12)
    assert ksp.getConvergedReason() > 0
    np.testing.assert_allclose(solve(ksp, np.ones(72)), 0, atol=1e-12)
    assert ksp.getConvergedReason() > 0


def test_the_programs_own_presolve_runs_once_for_each_solve(door):
    ksp, calls = door_ksp(door, FLOATING), []
    presolve = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 4)(lambda *given: calls.append(given[3]) or 0)
    call("KSPSetPreSolve", ksp, presolve, ctypes.c_void_p(7))
    assert_failed(ksp)
    assert_balanced(ksp, FLOATING)
    assert_balanced(ksp, FLOATING)
    assert calls == [7] * 3


def test_many_columns_do_not_converge_under_an_outer_pc(door):
    ksp, B = nested(door, poisson(9, 8), "bjacobi", {"ksp_type": "preonly"}), to_dense(np.full((72, 2), np.nan))
    with pytest.raises(PETSc.Error):
        call("KSPMatSolve", ksp, B, B.duplicate())


@pytest.mark.parametrize("method", ["cg", "richardson", "minres", "gmres"])
@pytest.mark.parametrize("distribute", [False, True])
def test_an_iteration_solves_a_consistent_singular_system(door, method, distribute):
    ksp = door_ksp(door, mat := to_mat(FLOATING), {"ksp_type": method}, distribute=distribute)
    assert_balanced(ksp, FLOATING)
    solve(ksp, 1e-30 * np.ones(72))
    assert ksp.getConvergedReason() < 0
    ksp.setInitialGuessNonzero(True)
    ksp.solve(to_vec(mat, (FLOATING @ right_side(72)) / 3), to_vec(mat, right_side(72) / 3))
    assert ksp.getConvergedReason() > 0


def test_so_it_does_through_an_outer_pc_or_with_another_pmat(door):
    assert_balanced(nested(door, FLOATING, "redundant", {"ksp_type": "cg"}), FLOATING)
    A = FLOATING + 0.1 * sp.block_diag([neumann(36)] * 2)
    (mat := to_mat(A)).setNullSpace(PETSc.NullSpace().create(constant=True))
    (ksp := door_ksp(door, mat, {"ksp_type": "cg", "ksp_rtol": 1e-13})).setOperators(mat, to_mat(FLOATING))
    assert_balanced(ksp, A)
