"""The plugin as the subdomain or coarse solver of PETSc's parallel preconditioners."""

import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from petsc_support import (
    DIRECT,
    WORLD,
    assert_solved,
    assign,
    make_ksp,
    model,
    on_first_rank,
    prefixed,
    solve,
    to_mat,
    unassembled_chain,
)
from support import poisson, with_entry

from cholsolve.systems.system import System

KRYLOV = {"ksp_type": "gmres", "ksp_rtol": 1e-12}


@pytest.fixture(autouse=True)
def solves(monkeypatch):
    """The sizes of the systems that we solved on this rank. Some rank must have solved one."""
    sizes, original = [], System.solve
    monkeypatch.setattr(System, "solve", lambda self, *given: sizes.append(self._rows.n) or original(self, *given))
    yield sizes
    assert WORLD.allreduce(len(sizes)) > 0


def outer(mat, kind, *prefixes, **options):
    ours = {name: value for prefix in prefixes for name, value in prefixed(prefix, DIRECT).items()}
    return make_ksp(mat, {"pc_type": kind} | ours | options, base=KRYLOV)


@pytest.mark.parametrize(
    ("kind", "prefix", "options"),
    [
        ("bjacobi", "sub_", {}),
        ("bjacobi", "sub_", {"pc_bjacobi_blocks": 6}),
        ("asm", "sub_", {}),
        ("redundant", "redundant_", {}),
        ("telescope", "telescope_", {"pc_telescope_reduction_factor": WORLD.size}),
        ("gamg", "mg_coarse_sub_", {"pc_gamg_coarse_eq_limit": 100, "mg_coarse_pc_type": "bjacobi"}),
        ("gamg", "mg_coarse_", {"pc_gamg_coarse_eq_limit": 100}),
    ],
)
def test_two_steps(kind, prefix, options):
    mat = to_mat(A := poisson(24, 24))
    ksp = outer(mat, kind, prefix, **options)
    assert_solved(ksp, A, 1e-10)
    mat.shift(1)
    assert_solved(ksp, A + sp.eye(576), 1e-10)


def test_mg(solves):
    mat = to_mat(A := poisson(63))
    interpolation = PETSc.Mat().createAIJ(((mat.getLocalSize()[0], 63), (None, 31)), nnz=(2, 2))
    for fine in range(*mat.getOwnershipRange()):
        for coarse in {(fine - 1) // 2, fine // 2} & set(range(31)):
            interpolation[fine, coarse] = 1 if fine % 2 else 0.5
    interpolation.assemble()
    ksp = outer(mat, "mg", "mg_coarse_", pc_mg_levels=2, pc_mg_galerkin="both")
    ksp.getPC().setMGInterpolation(1, interpolation)
    assert_solved(ksp, A, 1e-10)
    assert on_first_rank(lambda: set(solves)) == {31}


def test_fieldsplit(solves):
    A = sp.csr_array(sp.kron(poisson(6, 6), [[2.0, 1.0], [1.0, 3.0]]))
    assert_solved(outer(to_mat(A, block=2), "fieldsplit", "fieldsplit_0_", "fieldsplit_1_"), A, 1e-10)
    assert on_first_rank(lambda: set(solves)) == {36}


def test_bddc():
    mat, A = unassembled_chain()
    mat.setOption(PETSc.Mat.Option.SPD, True)
    assert_solved(outer(mat, "bddc", "pc_bddc_dirichlet_", "pc_bddc_neumann_", "pc_bddc_coarse_"), A, 1e-10)


def test_one_failed_subdomain_stops_every_rank():
    mat = to_mat(model())
    ksp = outer(mat, "bjacobi", "sub_")
    assert_solved(ksp, model(), 1e-10)
    assign(mat, with_entry(model(), 70, 70, -1))
    solve(ksp)
    assert max(WORLD.allgather(ksp.getConvergedReason())) < 0
