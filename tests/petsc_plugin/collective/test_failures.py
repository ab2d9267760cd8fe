import contextlib
import sys
import time

import numpy as np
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
    failed_reason,
    make_ksp,
    model,
    on_first_rank,
    prefixed,
    right_side,
    root_cause,
    set_options,
    solve,
    to_array,
    to_mat,
    viewed,
)
from support import neumann, with_entry

import cholsolve
from cholsolve.ranks import mpi
from cholsolve.structure import analyses
from petsc_plugin.gather import Ranks


@pytest.mark.parametrize("method", ["preonly", "cg", "gmres"])
def test_failure_reaches_every_rank_and_the_next_step_works(method, tmp_path):
    mat = to_mat(model())
    ksp = make_ksp(mat, {"ksp_type": method})
    for _ in range(2):
        for value in (-1, -2):
            assign(mat, with_entry(model(), 60, 60, value))
            assert_failed(ksp)
            assert_failed(ksp)
            assert isinstance(context(ksp).failure, cholsolve.NotPositiveDefiniteError)
            assert (context(ksp).failure.column, context(ksp).factor) == (60, None)
            assert failed_reason(ksp) == 2
            assert "column 60" in viewed(ksp, tmp_path)
        assign(mat, model())
        assert_solved(ksp, model())
        assert (context(ksp).failure, failed_reason(ksp)) == (None, 0)
    assert context(ksp).num_analyses == 1


@pytest.mark.parametrize(
    ("A", "cause"),
    [
        (with_entry(model(), 3, 4, -0.5), r"entry (3, 4)"),
        (sp.triu(model()), "only one triangle"),
        (with_entry(model(), 3, 3, np.nan), "(3, 3) is"),
        (with_entry(model(), 5, 5, 0), "5"),
        (neumann(9, 8), "column"),
    ],
)
def test_other_matrices_that_cannot_be_factored_say_why(A, cause, caplog):
    ksp = make_ksp(to_mat(A))
    assert_failed(ksp)
    assert cause in str(context(ksp).failure)
    assert cause in on_first_rank(lambda: caplog.text)
    ksp.setOperators(to_mat(model()))
    assert_solved(ksp, model())


def test_nan_on_the_right_comes_out_on_the_left():
    ksp, b = make_ksp(to_mat(model())), right_side(72)
    ksp.setUp()
    b[70] = np.nan
    assert not np.isfinite(solve(ksp, b, how=ksp.getPC().apply)).any()
    assert_solved(ksp, model())


def test_misuse_on_the_first_rank_raises_on_all():
    with pytest.raises((PETSc.Error, cholsolve.InputError)) as caught:
        make_ksp(to_mat(model()), {"pc_cholsolve_last": "500"}).setUp()
    assert "last[0] is 500" in str(root_cause(caught.value))


def test_ts_cuts_a_step_whose_matrix_is_indefinite():
    """For u' = 5 u the matrix of a step is 1/dt - 5."""
    mat = to_mat(sp.eye(9))

    def residual(ts, t, u, rate, f):
        f.array[:] = rate.array_r - 5 * u.array_r

    set_options({"ts_type": "beuler", "ts_max_steps": 3, "ts_max_snes_failures": -1} | DIRECT)
    ts, u = PETSc.TS().create(), mat.createVecLeft()
    ts.setIFunction(residual, u.duplicate())
    ts.setIJacobian(lambda ts, t, u, rate, shift, J, P: assign(P, (shift - 5) * sp.eye(9)), mat)
    ts.setTimeStep(0.4)
    ts.setFromOptions()
    u.set(1)
    ts.solve(u)
    assert (ts.getStepNumber(), ts.getSNESFailures()) == (3, 1)
    np.testing.assert_allclose(to_array(u), 8)  # three steps of 0.1, each doubling u


def test_waiting_ranks_sleep(monkeypatch):
    ranks, naps, sleep = Ranks(mat := to_mat(model())), [], time.sleep
    monkeypatch.setattr(time, "sleep", lambda seconds: naps.append(seconds) or sleep(seconds))
    assert ranks.team.first(ranks.on_first(lambda: sleep(0.5) or "done")) == "done"
    mat.destroy()
    assert WORLD.rank == 0 or naps


def raised(call):
    with pytest.raises((PETSc.Error, cholsolve.InputError)) as caught:
        call()
    return str(root_cause(caught.value))


@pytest.mark.parametrize(
    ("A", "reason", "advice"),
    [
        (-model(), 2, "-heat_pc_factor_shift_type positive_definite"),
        (with_entry(model(), 5, 5, 0), 1, "missing"),
        (sp.triu(model()), 4, "-heat_pc_cholsolve_triangle"),
        (model() + 1e-8 * sp.triu(model(), 1), 4, "-heat_pc_cholsolve_check 1e-7"),
    ],
)
def test_reasons_and_advice_are_in_petscs_terms(A, reason, advice):
    ksp = make_ksp(to_mat(A), {"pc_cholsolve_check": True}, prefix="heat_")
    assert_failed(ksp)
    assert failed_reason(ksp) == reason
    assert advice in str(context(ksp).failure) and "=" not in str(context(ksp).failure)


@pytest.mark.parametrize("A", [model(), -model(), neumann(9, 8), sp.triu(model()), np.nan * model()])
@pytest.mark.parametrize("options", [{}, {"pc_factor_shift_type": "nonzero"}, {"pc_cholsolve_last": "500"}])
def test_nothing_keeps_the_mat_after_the_ksp_is_destroyed(A, options):
    ksp = make_ksp(mat := to_mat(A), options)
    with contextlib.suppress(PETSc.Error, cholsolve.InputError):
        solve(ksp)
    ksp.destroy()
    assert WORLD.allgather(mat.getRefCount()) == [1] * WORLD.size


def test_frames_that_the_library_leaves_behind_do_not_keep_the_mat(monkeypatch):
    frames, analyze = [], analyses.analyze_pattern  # as numba's do when it compiles
    monkeypatch.setattr(analyses, "analyze_pattern", lambda *given: frames.append(sys._getframe()) or analyze(*given))
    solve(ksp := make_ksp(mat := to_mat(model())))
    ksp.destroy()
    assert WORLD.allreduce(len(frames)) == 1
    assert WORLD.allgather(mat.getRefCount()) == [1] * WORLD.size


@pytest.mark.parametrize("method", ["preonly", "cg", "gmres"])
def test_a_null_space_attached_after_a_singular_failure(method):
    ksp = make_ksp(mat := to_mat(A := neumann(9, 8)), {"ksp_type": method})
    assert_failed(ksp)
    mat.setNullSpace(PETSc.NullSpace().create(constant=True))
    np.testing.assert_allclose(A @ solve(ksp, b := A @ right_side(72)), b, atol=1e-12)
    assert ksp.getConvergedReason() > 0


def test_a_mat_that_one_rank_has_left_unassembled():
    mat = to_mat(model())
    if WORLD.rank == WORLD.size - 1:
        mat[71, 71] = 5
    assert "not assembled" in raised(make_ksp(mat).getPC().setUp)


def test_rows_and_columns_that_are_dealt_differently():
    n = WORLD.size * (WORLD.size + 1) // 2
    mat = PETSc.Mat().createAIJ(((WORLD.rank + 1, n), (WORLD.size - WORLD.rank, n)), nnz=1)
    for row in range(*mat.getOwnershipRange()):
        mat[row, row] = 2
    mat.assemble()
    if WORLD.size == 1:
        assert_solved(make_ksp(mat), 2 * sp.eye(1))
    else:
        assert "same local size" in raised(make_ksp(mat).setUp)


@pytest.mark.parametrize("where", ["petsc_plugin.solver.null_vectors", "petsc_plugin.gather.Pattern"])
def test_exhausted_memory_on_one_rank_fails_the_step_on_all(where, monkeypatch):
    ksp = make_ksp(mat := to_mat(model()))
    with monkeypatch.context() as patch:
        if WORLD.rank == WORLD.size - 1:
            patch.setattr(where, lambda *_: np.empty(1 << 50))
        assert_failed(ksp)
    assert failed_reason(ksp) == 3
    mat.scale(2)
    assert_solved(ksp, 2 * model())


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"distribute": False}, "give -pc_cholsolve_distribute yes"),
        ({"distribute": True}, "Use more ranks"),
        ({"distribute": True, "last": 5}, "cannot be distributed" if WORLD.size > 1 else "Use more ranks"),
    ],
)
def test_a_lack_of_memory_advises_only_what_has_not_been_done(options, advice, monkeypatch):
    monkeypatch.setattr("cholsolve.systems.system.blank_form", lambda *_: np.empty(1 << 50))
    assert_failed(ksp := make_ksp(to_mat(model()), prefixed("pc_cholsolve_", options)))
    assert advice in str(context(ksp).failure)
    assert str(context(ksp).failure).count("distribute yes") == (not options["distribute"])


def test_more_entries_than_mpi_can_count(monkeypatch):
    monkeypatch.setattr(mpi, "LARGEST_COUNT", 17)
    assert_solved(make_ksp(to_mat(model())), model())
