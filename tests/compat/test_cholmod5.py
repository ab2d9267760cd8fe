"""scikit-sparse 0.5's interface against dense algebra. `scripts/test sksparse5` holds it against the real one."""

import numpy as np
import pytest
import scipy.sparse as sp
from models import saddle_point
from support import poisson, random_spd, run_python, vectors

import cholsolve
from cholsolve.compat import cholmod5, replace_sksparse


@pytest.mark.parametrize("order", [None, "default", "nesdis", "postordered"])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("lower", [True, False])
def test_the_factors_are_those_of_one_triangle_and_solve_their_systems(order, dtype, lower):
    A, b = random_spd(30, 0.15, dtype=dtype), vectors(30, dtype=dtype)
    given = sp.csc_array(A + 3 * (sp.triu(A, 1) if lower else sp.tril(A, -1)))
    for make in (cholmod5.cho_factor, cholmod5.ldl_factor):
        factor = make(2 * given, lower=lower, order=order).factorize(given, beta=1)
        L, D, R, p = factor.L.toarray(), factor.D.toarray(), factor.R.toarray(), factor.perm
        whole, tolerance = A.toarray() + np.eye(30), 200 * float(np.finfo(dtype).eps)
        assert abs(L @ D @ R - whole[p][:, p]).max() < 10 * tolerance
        assert factor.colcount.tolist() == np.count_nonzero(L, axis=0).tolist()
        assert factor.logdet() == pytest.approx(np.linalg.slogdet(whole)[1], rel=tolerance)
        for system, matrix in {
            "A": whole,
            "LDLt": L @ D @ R,
            "LD": L @ D,
            "DLt": D @ R,
            "L": L,
            "Lt": R,
            "D": D,
        }.items():
            x = factor.solve(b, system)
            assert x.dtype == dtype and abs(matrix @ x - b).max() < tolerance


def test_products_updates_and_rows():
    J, b = sp.csc_array(random_spd(20, 0.2)[:, :12]), vectors(12)
    factor, A = cholmod5.ldl_factor(J, sym_kind="col"), (J.T @ J).toarray()
    C, k = sp.csc_array(np.eye(12)[:, :2] - np.eye(12)[:, -2:]), int(np.argsort(factor.perm)[3])
    assert np.allclose((A + C @ C.T) @ factor.copy().update(C).solve(b), b)
    assert np.allclose(A @ factor.update(C).downdate(C).resymbol(sp.csc_array(A)).solve(b), b)
    assert factor.rowdel(k).solve(b)[3] == pytest.approx(b[3])
    assert np.allclose(A @ factor.rowadd(k, sp.csc_array(A[factor.perm, 3:4])).solve(b), b)


def test_only_ldl_takes_an_indefinite_matrix_and_it_pivots():
    A, b = sp.csc_array(saddle_point(poisson(6, 6), 10)), vectors(46)
    L, D, p = cholmod5.ldl(A)
    assert abs(L @ D @ L.T - A[p][:, p]).max() < 1e-12 and np.allclose(A @ cholmod5.ldl_factor(A).solve(b), b)
    with pytest.raises(cholmod5.CholmodNotPositiveDefiniteError):
        cholmod5.cho_factor(A)


def test_a_pivot_of_zero_in_the_natural_order_is_refused_as_cholmod_does():
    with pytest.raises(cholmod5.CholmodNotPositiveDefiniteError, match="needs pivoting"):
        cholmod5.ldl(sp.csc_array([[0.0, 2], [2, 1]]), order=None)


def test_its_views_stay_the_same_objects_until_the_numbers_change():
    factor = cholmod5.cho_factor(A := sp.csc_array(poisson(5, 4)))
    view = factor.factor
    assert all(getattr(factor, name) is getattr(factor, name) for name in ("factor", "colcount", "perm", "L", "R"))
    assert abs(factor.factorize(4 * A).factor - 2 * view).max() < 1e-14


def test_the_symbolic_factor_is_the_pattern_of_the_numeric_one():
    A = sp.csc_array(random_spd(30, 0.08))
    count, height, parent, post, L = cholmod5.symbfact(A, lower=True, return_factor=True)
    pattern = np.linalg.cholesky(A.toarray()) != 0
    assert (
        (L.toarray() == pattern).all()
        and (count == pattern.sum(axis=0)).all()
        and height
        == 1 + max(np.count_nonzero(column) - 1 for column in np.linalg.inv(pattern - 2 * np.tril(pattern, -1)).T)
    )
    assert parent.tolist() == [[*np.flatnonzero(column), -1][1] for column in pattern.T]
    assert all(np.argsort(post)[child] < np.argsort(post)[parent[child]] for child in np.flatnonzero(parent >= 0))


@pytest.mark.parametrize(
    ("A", "most"),
    [(poisson(90), 1), (poisson(9, 9), 12), (poisson(30, 30), 36), (sp.block_diag([poisson(5, 5)] * 2), 0)],
)
def test_separators_separate(A, most):
    sides, (rows, columns) = cholmod5.bisect(A := sp.csc_array(A)), A.nonzero()
    left, right, separator = np.bincount(sides, minlength=3)
    assert separator <= most and min(left, right) > len(sides) / 4
    assert not (sides[rows] + sides[columns] == 1).any()

    order, tree = cholmod5.nesdis(A, return_separator=True, nd_small=20)
    assert sorted(order) == list(range(len(sides))) and (np.diff(tree.cmember[order]) >= 0).all() and len(tree.cp) > 2
    for each in (tree, tree.prune(nd_small=45)):
        for low, high in set(map(tuple, np.sort([each.cmember[rows], each.cmember[columns]], axis=0).T)):
            while 0 <= low < high:
                low = each.cp[low]
            assert low == high
    assert len(tree.prune(nd_small=10**6).cp) == 1


def test_it_stands_in_under_the_old_name_if_its_version_is_asked_for():
    code = """
        import cholsolve.compat
        for arguments in (["0.5"], []):
            cholsolve.compat.replace_sksparse(*arguments)
            import sksparse.cholmod
            print(sksparse.__version__, sksparse.cholmod.__name__)
    """
    assert run_python(code).split() == ["0.5.1", "cholsolve.compat.cholmod5", "0.4.16", "cholsolve.compat.cholmod"]
    with pytest.raises(cholsolve.InputError, match=r"'0\.4' or '0\.5', not 0\.5"):
        replace_sksparse(0.5)


def test_a_block_diagonal_d_comes_with_a_warning():
    A, faint = poisson(9, 9), 1e-6 * sp.eye_array(81)
    with pytest.warns(cholmod5.CholmodWarning, match="block diagonal"):
        L, D, p = cholmod5.ldl(K := sp.block_array([[faint, A], [A, -faint]], format="csc"))
    assert abs(L @ D @ L.T - K[p][:, p]).max() < 1e-12
