import ctypes
import os

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from petsc_support import (
    DIRECT,
    WORLD,
    assert_failed,
    assert_solved,
    context,
    make_ksp,
    model,
    on_first_rank,
    prefixed,
    root_cause,
    solve,
    to_mat,
    viewed,
)
from support import BLAS_LIBRARIES, neumann, poisson

import cholsolve
from petsc_plugin.cores import allowed_cores, running_on


@pytest.mark.parametrize(
    ("options", "question", "answer"),
    [
        ({"pc_cholsolve_ordering": "METIS"}, lambda f: f.analysis.ordering, "metis"),
        ({"pc_cholsolve_ordering": "dissection"}, lambda f: f.analysis.ordering, "dissection"),
        ({"pc_factor_mat_ordering_type": "nd"}, lambda f: f.analysis.ordering, "metis"),
        ({"pc_factor_mat_ordering_type": "rowlength"}, lambda f: f.analysis.ordering, "amf"),
        ({"pc_factor_mat_ordering_type": "rcm"}, lambda f: f.analysis.ordering, "given"),
        ({"pc_factor_mat_ordering_type": "nd", "pc_cholsolve_ordering": "amd"}, lambda f: f.analysis.ordering, "amd"),
        ({"pc_cholsolve_merge": 1e6, "pc_cholsolve_reorder": "none"}, lambda f: f.analysis.num_supernodes, 1),
        ({"pc_cholsolve_last": "5,2"}, lambda f: f.analysis.perm[-2:].tolist(), [5, 2]),
        ({"pc_cholsolve_threads": 5}, lambda f: f.threads, 5),
        ({"pc_cholsolve_method": "rl"}, lambda f: f.workspace_bytes > 0, True),
        (
            {
                "pc_cholsolve_blas": BLAS_LIBRARIES[-1],
                "pc_cholsolve_schedule": "serial",
                "pc_cholsolve_kernels": "blas",
            },
            lambda f: f.blas,
            BLAS_LIBRARIES[-1],
        ),
    ],
)
@pytest.mark.gathered
def test_options_are_read_under_the_prefix_and_kept(options, question, answer):
    ksp = make_ksp(to_mat(model()), options, prefix="heat_")
    for name in options:
        del PETSc.Options()[f"heat_{name}"]
    assert_solved(ksp, model())
    assert on_first_rank(lambda: question(context(ksp).factor)) == answer


@pytest.mark.gathered
def test_a_database_of_the_pcs_own():
    petsc, database = ctypes.CDLL(PETSc.__file__), ctypes.c_void_p()
    petsc.PetscOptionsCreate(ctypes.byref(database))
    petsc.PetscOptionsSetValue(database, b"-pc_cholsolve_ordering", b"natural")
    pc = (ksp := make_ksp(to_mat(model()))).getPC()
    petsc.PetscObjectSetOptions(ctypes.c_void_p(pc.handle), database)
    pc.setFromOptions()
    assert_solved(ksp, model())
    assert on_first_rank(lambda: context(ksp).factor.analysis.ordering) == "natural"


def test_a_penalty_does_not_inflate_the_shifts():
    A = sp.block_diag([[[1e30]], neumann(9, 8)])
    b = A @ np.append(0, np.arange(72.0))
    x = solve(make_ksp(to_mat(A), {"pc_factor_shift_type": "nonzero"}), b)
    np.testing.assert_allclose(A @ x, b, atol=1e-8)


def test_single_precision_with_refinement():
    dtype = "complex64" if np.dtype(PETSc.ScalarType).kind == "c" else "float32"
    ksp = make_ksp(to_mat(model()), {"pc_cholsolve_dtype": dtype, "pc_cholsolve_refine": 10})
    assert_solved(ksp, model())
    assert on_first_rank(lambda: context(ksp).factor.dtype) == dtype


def test_a_fixed_shift_and_one_triangle():
    ksp = make_ksp(to_mat(sp.triu(model())), {"pc_cholsolve_shift": 2.5, "pc_cholsolve_triangle": "upper"})
    assert_solved(ksp, model() + 2.5 * sp.eye(72))


@pytest.mark.parametrize(
    ("name", "value", "valid"),
    [
        ("pc_cholsolve_ordering", "best", "auto, metis, amd, amf, natural"),
        ("pc_cholsolve_threads", "0", "whole number of 1 or more"),
        ("pc_cholsolve_incremental", "maybe", "true, yes"),
        ("pc_factor_shift_type", "big", "none, nonzero, positive_definite, inblocks"),
        ("pc_factor_zeropivot", "tiny", "number of 0 or more"),
    ],
)
def test_a_bad_value_names_the_valid_ones(name, value, valid):
    with pytest.raises((PETSc.Error, cholsolve.InputError)) as caught:
        make_ksp(to_mat(model()), {name: value}, prefix="heat_")
    assert f"-heat_{name} must be" in str(root_cause(caught.value))
    assert valid in str(root_cause(caught.value))


@pytest.mark.parametrize("kind", ["nonzero", "inblocks"])
def test_small_shifts_lift_zero_pivots_only(kind):
    options = {"pc_factor_shift_type": kind, "pc_factor_shift_amount": 1e-3}
    assert_solved(make_ksp(to_mat(neumann(9, 8)), options), neumann(9, 8) + 1e-3 * sp.eye(72))
    assert_solved(make_ksp(to_mat(model()), options), model())
    assert_failed(make_ksp(to_mat(-model()), options))


def test_a_positive_definite_shift_preconditions_an_indefinite_matrix():
    A = model() - 0.5 * sp.eye(72)
    options = {
        "pc_factor_shift_type": "positive_definite",
        "ksp_type": "gmres",
        "ksp_rtol": 1e-13,
        "ksp_gmres_restart": 72,
    }
    assert_solved(make_ksp(to_mat(A), options), A, 1e-11)


def test_pivots_are_judged_by_scale_unless_a_zero_pivot_is_given():
    assert_solved(make_ksp(to_mat(1e-30 * model())), 1e-30 * model())
    assert_failed(make_ksp(to_mat(1e-30 * model()), {"pc_factor_zeropivot": 1e-20}))


@pytest.mark.gathered
def test_default_threads_share_the_node():
    pool = len(set().union(*WORLD.allgather(allowed_cores())))
    together = make_ksp(to_mat(model()))
    solve(together)
    assert on_first_rank(lambda: context(together).factor.threads) <= pool
    assert on_first_rank(lambda: context(together).factor.threads) >= min(pool, WORLD.size, 2)

    apart = make_ksp(to_mat(model()), prefixed("sub_", DIRECT), base={"ksp_type": "cg", "pc_type": "asm"})
    solve(apart)
    threads = context(apart.getPC().getASMSubKSP()[0]).factor.threads
    assert WORLD.allreduce(threads) <= max(os.cpu_count(), WORLD.size)


def test_a_bound_rank_borrows_cores_and_gives_them_back():
    own, everything = allowed_cores(), allowed_cores() | allowed_cores(os.getppid())
    os.sched_setaffinity(0, {min(own)})
    try:
        with running_on(everything):
            assert allowed_cores() == everything
        assert allowed_cores() == {min(own)}
    finally:
        os.sched_setaffinity(0, own)


def test_a_compressed_factor_solves_to_full_accuracy_and_still_fails(tmp_path):
    A, options = poisson(22, 22, 22), {"pc_cholsolve_compress": 1e-3, "pc_cholsolve_distribute": True}
    assert_solved(ksp := make_ksp(to_mat(A), options), A)
    assert "the factor is compressed" in viewed(ksp, tmp_path)
    assert_failed(make_ksp(to_mat(neumann(9, 8)), options))
