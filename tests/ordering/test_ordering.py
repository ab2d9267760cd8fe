import sys

import numpy as np
import pytest
import scipy.sparse as sp
from models import grid_with_groups, springs, tied_to_hubs
from support import assert_solves, poisson, random_spd

import cholsolve
from cholsolve.ordering import candidates
from cholsolve.ordering.dense_rows import dense_rows
from cholsolve.records import Graph


def test_amd_orders_a_tree_without_fill():
    child = np.arange(1, 500)
    half = sp.coo_array((np.ones(499), (child, np.random.default_rng(0).integers(0, child))), shape=(500, 500))
    assert cholsolve.analyze(half + half.T + sp.eye(500), ordering="amd").nnz == 999


def test_amd_is_near_nested_dissection_on_a_small_grid():
    fill = {name: cholsolve.analyze(poisson(60, 60), ordering=name).nnz for name in ("amd", "metis", "natural")}
    assert fill["amd"] < 1.15 * fill["metis"] < 0.4 * fill["natural"]


def test_choosing_by_fill_beats_choosing_by_degree():
    A = poisson(20, 20, 20)
    assert cholsolve.analyze(A, ordering="amf").flops < 0.9 * cholsolve.analyze(A, ordering="amd").flops


def test_amd_survives_running_out_of_room():
    A = random_spd(900, 0.006)  # fills heavily, so the lists are compacted
    assert cholsolve.analyze(A, ordering="amd").nnz < 0.55 * cholsolve.analyze(A, ordering="natural").nnz
    assert_solves(cholsolve.cholesky(A, ordering="amd"), A)


def test_a_dense_row_comes_last_and_adds_only_itself():
    grid, border = poisson(40, 40), np.full((1, 1600), 1e-3)
    A = sp.csr_array(sp.bmat([[[[9.0]], border], [border.T, grid]]))
    analysis = cholsolve.analyze(A, ordering="amd", reorder=None)
    assert (analysis.perm[-1], analysis.nnz) == (0, cholsolve.analyze(grid, ordering="amd").nnz + 1601)
    assert_solves(analysis.factor(A), A)


@pytest.mark.parametrize(("sides", "expected"), [((500,), "amf"), ((32, 32, 32), "dissection")])
def test_auto_picks_the_faster_refactorization(sides, expected):
    assert cholsolve.analyze(poisson(*sides)).ordering == expected


def test_a_single_solve_does_not_pay_for_dissection_where_steps_would(monkeypatch):
    monkeypatch.setattr(candidates, "Dissection", None)
    A = poisson(18, 18, 18)
    np.testing.assert_allclose(cholsolve.solve(A, A @ np.ones(5832)), 1)
    with pytest.raises(TypeError):
        cholsolve.cholesky(A)


def test_the_default_never_calls_metis(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert cholsolve.analyze(random_spd(7000, 0.002)).ordering in ("amf", "dissection")


def test_a_given_permutation_keeps_its_fill():
    A, perm = poisson(9, 9), np.random.default_rng(0).permutation(81)
    dense = np.linalg.cholesky(A.toarray()[np.ix_(perm, perm)])
    assert cholsolve.analyze(A, ordering=perm.tolist()).nnz == np.count_nonzero(dense)


def scans(A):
    """What minimum degree pays for the rows that it is given, per entry."""
    degree = np.diff(A.indptr)[~dense_rows(Graph(A.indptr, A.indices))].astype(float)
    return degree @ degree / A.nnz


@pytest.mark.parametrize("hubs", [110, 1100])
def test_fairly_dense_rows_are_left_out_of_the_greedy_ordering(hubs):
    assert scans(tied_to_hubs(100_000, hubs)) < 20
    assert scans(grid_with_groups(316, hubs // 3)) < 20


def test_many_dense_rows_are_ordered_among_themselves():
    grid, leaves = poisson(30, 30).tocoo(), np.arange(900 * 100)
    names = np.random.default_rng(0).permutation(900)
    A = springs(np.append(names[grid.row], leaves // 100), np.append(names[grid.col], 900 + leaves), np.ones(94_380))
    assert dense_rows(Graph(A.indptr, A.indices)).sum() == 900
    assert cholsolve.analyze(A).nnz < 2 * len(leaves) + 1.2 * cholsolve.analyze(grid).nnz


def test_metis_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    with pytest.raises(cholsolve.InputError, match="pip install pymetis"):
        cholsolve.analyze(poisson(9, 9), ordering="metis")
