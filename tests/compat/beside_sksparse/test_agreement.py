"""Every method gives what the real scikit-sparse 0.4.16 gives, in value and in type."""

import numpy as np
import pytest
import scipy.sparse as sp
import sksparse.cholmod as theirs
from support import random_spd, vectors

from cholsolve.compat import cholmod as ours

SOLVES = ["__call__", "apply_P", "apply_Pt", *(f"solve_{part}" for part in ("A", "LDLt", "LD", "DLt", "L", "Lt", "D"))]


def assert_alike(mine, other, what):
    if isinstance(other, tuple):
        for pair in zip(mine, other, strict=True):
            assert_alike(*pair, what)
        return
    if not np.isscalar(other):
        assert (type(mine), mine.shape, mine.dtype) == (type(other), other.shape, other.dtype), what
    mine, other = (each.toarray() if sp.issparse(each) else each for each in (mine, other))
    np.testing.assert_allclose(mine, other, rtol=1e-10, atol=1e-12, err_msg=what)


def assert_factors_alike(mine, other, dtype, is_definite=True):
    B = vectors(len(other.P()), 3, dtype=dtype)
    for name in ["P", "D", "LD", "L_D", "inv", *["L", "slogdet", "logdet", "det"] * is_definite]:
        assert_alike(getattr(mine, name)(), getattr(other.copy(), name)(), name)
    for b in (B[:, 0], B, sp.csc_matrix(B * (B.real > 1))):
        for name in SOLVES:
            assert_alike(getattr(mine, name)(b), getattr(other, name)(b), name)
        for name in ["solve_L", "solve_Lt"] * is_definite:
            assert_alike(getattr(mine, name)(b, False), getattr(other.copy(), name)(b, False), name)


def test_every_public_name_is_there():
    for mine, other in ((ours, theirs), (ours.Factor, theirs.Factor)):
        names = [name for name in getattr(other, "__all__", dir(other)) if not name.startswith("_")]
        names += [name for name in dir(other) if name.startswith("Cholmod")]
        assert [name for name in names if not hasattr(mine, name)] == []


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("mode", ["auto", "simplicial", "supernodal"])
def test_every_method_in_the_natural_order(seed, dtype, mode):
    n, options = 10 + 13 * seed, {"mode": mode, "ordering_method": "natural"}
    A = sp.csc_matrix(random_spd(n, 0.1, seed, dtype))
    A, J = sp.csc_matrix(sp.tril(A) + 3 * sp.triu(A, 1)), A[:, : n // 2]

    def for_product(module):  # CHOLMOD's supernodal A A' in the natural order is wrong, or crashes
        return options | {"mode": "simplicial"} if module is theirs else options

    def in_place(factor, name, *arguments):
        getattr(factor, name)(*arguments)
        return factor

    for make in [
        lambda module: module.cholesky(A, beta=0.3, **options),
        lambda module: module.cholesky_AAt(J, beta=2, **for_product(module)),
        lambda module: module.analyze(A, **options).cholesky(2 * A, 1),
        lambda module: module.analyze_AAt(J, **for_product(module)).cholesky_AAt(2 * J, 1),
        lambda module: in_place(module.cholesky(A, **options), "cholesky_inplace", 3 * A),
        lambda module: in_place(module.analyze_AAt(J, **for_product(module)), "cholesky_AAt_inplace", J, 1),
        *[lambda module: in_place(module.cholesky(A, **options), "update_inplace", J[:, :2])] * (dtype is float),
    ]:
        assert_factors_alike(make(ours), make(theirs), dtype)


@pytest.mark.parametrize("seed", range(6))
def test_indefinite_matrices_that_need_no_pivoting(seed):
    A = random_spd(40, 0.1, seed)
    A = sp.csc_matrix(A - 2 * sp.diags(A.diagonal() * (np.arange(40) % 3 == 0)))
    assert_factors_alike(*(module.cholesky(A, ordering_method="natural") for module in (ours, theirs)), float, False)


@pytest.mark.parametrize("method", ["default", "amd", "metis", "nesdis", "colamd", "best"])
def test_what_does_not_depend_on_the_order(method):
    A, b = sp.csc_matrix(random_spd(200, 0.03)), vectors(200)
    mine, other = (module.cholesky(A, ordering_method=method) for module in (ours, theirs))
    assert_alike((mine(b), mine.logdet(), mine.inv()), (other(b), other.logdet(), other.inv()), method)


@pytest.mark.parametrize(
    "call",
    [
        lambda module: module.cholesky(-sp.eye(3, format="csc"), mode="supernodal"),
        lambda module: module.cholesky(sp.csc_matrix(-np.ones((200, 200)) - np.eye(200))),
        lambda module: module.cholesky(sp.csc_matrix(np.ones((2, 2)))),
        lambda module: module.cholesky(-sp.eye(3, format="csc")).L(),
        lambda module: module.cholesky(sp.eye(3, 4, format="csc")),
        lambda module: module.cholesky(sp.eye(3, format="csc"), mode="fast"),
        lambda module: module.analyze(sp.eye(3, format="csc"))(np.ones(3)),
    ],
)
def test_the_same_calls_fail(call):
    with pytest.raises(theirs.CholmodError) as caught:
        call(theirs)
    with pytest.raises(getattr(ours, caught.type.__name__)):
        call(ours)
