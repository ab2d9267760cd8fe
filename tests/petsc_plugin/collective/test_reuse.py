import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from petsc_support import (
    DIRECT,
    WORLD,
    assert_failed,
    assert_solved,
    assign,
    context,
    make_ksp,
    model,
    set_options,
    solve,
    to_array,
    to_mat,
    viewed,
)
from support import poisson, with_entry

import petsc_plugin
from cholsolve.ranks.mpi import MpiTeam
from cholsolve.stepping import drift
from petsc_plugin.cache import CAPACITY


def coupled(A, i, j):
    return with_entry(with_entry(A, i, j, 0.01), j, i, 0.01)


@pytest.mark.parametrize("incremental", [False, True])
def test_new_values_refactor_and_unchanged_ones_do_not(incremental):
    mat = to_mat(model(20, 20))
    ksp = make_ksp(mat, {"pc_cholsolve_incremental": incremental})
    for step in range(4):
        assign(mat, A := with_entry(model(20, 20), 7, 7, 5 + step))
        assert_solved(ksp, A)
        assert_solved(ksp, A)
    assert (context(ksp).num_analyses, context(ksp).num_factorizations) == (1, 4)


def test_a_new_pattern_on_one_rank_is_noticed():
    mat = to_mat(model())
    ksp = make_ksp(mat)
    solve(ksp)
    assign(mat, A := coupled(model(), 71, 68))
    assert_solved(ksp, A)
    assert context(ksp).num_analyses == 2


def test_a_new_pattern_with_as_many_entries_is_noticed():
    ksp = make_ksp(to_mat(coupled(model(), 0, 40)))
    solve(ksp)
    ksp.setOperators(to_mat(A := coupled(model(), 0, 41)))
    assert_solved(ksp, A)
    assert context(ksp).num_analyses == 2


def analyses_for(A, options=None):
    ksp = make_ksp(to_mat(A), options)
    assert_solved(ksp, A)
    return context(ksp).num_analyses


def test_new_objects_find_the_analysis_until_the_cache_is_cleared():
    assert [analyses_for(model()), analyses_for(2 * model())] == [1, 0]
    petsc_plugin.clear_cache()
    assert analyses_for(model()) == 1
    assert analyses_for(model(), {"pc_cholsolve_ordering": "natural"}) == 1


def test_the_cache_is_bounded():
    for size in range(CAPACITY + 1):
        analyses_for(model(4, 4 + size))
    assert [analyses_for(model(4, 4 + CAPACITY)), analyses_for(model(4, 4))] == [0, 1]


def test_a_second_set_from_options_still_solves():
    ksp = make_ksp(to_mat(model()))
    solve(ksp)
    first = context(ksp)
    ksp.setFromOptions()
    assert_solved(ksp, model())
    assert context(ksp) is first or context(ksp).num_analyses == 0


@pytest.mark.parametrize("base", [DIRECT, {"ksp_type": "python", "ksp_python_type": "petsc_plugin.CholeskyKSP"}])
@pytest.mark.parametrize("reuse", [False, True])
def test_set_from_options_before_each_solve_keeps_the_factor(base, reuse):
    ksp = make_ksp(mat := to_mat(model()), {"ksp_reuse_preconditioner": reuse, "pc_cholsolve_threads": 3}, base)
    del PETSc.Options()["pc_cholsolve_threads"]
    for _ in range(10):
        ksp.setFromOptions()
        assert_solved(ksp, model())
        if reuse:
            mat.scale(2)
    assert (context(ksp).num_analyses, context(ksp).num_factorizations) == (1, 1)


def test_a_context_of_ones_own_is_not_replaced():
    ksp = make_ksp(to_mat(model()))
    solve(ksp)
    del PETSc.Options()["pc_python_type"]
    ksp.getPC().setPythonContext(mine := petsc_plugin.CholeskyPC())
    ksp.setFromOptions()
    assert_solved(ksp, model())
    assert (context(ksp), mine.num_factorizations) == (mine, 1)


def test_reuse_preconditioner_keeps_the_old_factor():
    mat = to_mat(model())
    ksp = make_ksp(mat, {"ksp_reuse_preconditioner": True})
    solve(ksp)
    mat.scale(5)
    assert_solved(ksp, model())
    assert context(ksp).num_factorizations == 1


def test_the_pattern_travels_once(monkeypatch):
    sent, gather = [], MpiTeam.gather
    monkeypatch.setattr(MpiTeam, "gather", lambda *args: sent.append(args[1].dtype.kind) or gather(*args))
    mat = to_mat(model())
    ksp = make_ksp(mat)
    for _ in range(3):
        mat.scale(2)
        solve(ksp)
    assert sent.count("i") == (2 if WORLD.size > 1 else 0)  # the row lengths and the columns


def integrate(options):
    """u' = -A u - u^3 by backward Euler. Returns the TS and the number of Jacobians."""
    stiffness, jacobians = to_mat(poisson(9, 8)), []

    def residual(ts, t, u, rate, f):
        stiffness.mult(u, f)
        f.array[:] += rate.array_r + u.array_r**3

    def jacobian(ts, t, u, rate, shift, J, P):
        jacobians.append(t)
        assign(P, poisson(9, 8) + sp.diags(shift + 3 * to_array(u).real ** 2))

    set_options({"ts_type": "beuler", "ts_max_steps": 50, "snes_rtol": 1e-10} | DIRECT | options)
    ts, u = PETSc.TS().create(), stiffness.createVecLeft()
    ts.setIFunction(residual, u.duplicate())
    ts.setIJacobian(jacobian, stiffness.duplicate())
    ts.setTimeStep(0.01)
    ts.setFromOptions()
    u.set(2)
    ts.solve(u)
    assert ts.getStepNumber() == 50
    return ts, len(jacobians)


def test_fifty_nonlinear_time_steps_do_one_analysis():
    ts, jacobians = integrate({})
    assert jacobians > 100
    assert (context(ts.getSNES().getKSP()).num_analyses, context(ts.getSNES().getKSP()).num_factorizations) == (
        1,
        jacobians,
    )


def test_snes_lagging_skips_factorizations():
    ts, jacobians = integrate({"snes_lag_preconditioner": 100})
    assert context(ts.getSNES().getKSP()).num_factorizations == 50 < jacobians


def test_the_stepper_option_follows_the_matrix_with_less_work(tmp_path, monkeypatch):
    monkeypatch.setattr(drift, "iteration_time", lambda stored, n, entries, columns: 0.05 * stored)
    A = model(9, 9, 9)
    ksp = make_ksp(mat := to_mat(A), {"pc_cholsolve_stepper": True})
    assert_solved(ksp, A)
    for matrix, action in [
        (A, "reused"),
        (A + sp.eye(729) * 1e-5, "iterated"),
        (A - sp.eye(729), None),
        (A, "refactored"),
    ]:
        assign(mat, matrix)
        if action is None:
            assert_failed(ksp)
            continue
        assert_solved(ksp, matrix)
        assert f"last step: {action}" in viewed(ksp.getPC(), tmp_path)
