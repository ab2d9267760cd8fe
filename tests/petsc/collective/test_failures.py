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
    make_ksp,
    model,
    on_first_rank,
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
from petsc_plugin.gather import ranks_of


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
            assert "column 60" in viewed(ksp, tmp_path)
        assign(mat, model())
        assert_solved(ksp, model())
        assert context(ksp).failure is None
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
    ranks, naps, sleep = ranks_of(PETSc.COMM_WORLD), [], time.sleep
    monkeypatch.setattr(time, "sleep", lambda seconds: naps.append(seconds) or sleep(seconds))
    assert ranks.on_root(lambda: sleep(0.5) or "done") == "done"
    assert WORLD.rank == 0 or naps
