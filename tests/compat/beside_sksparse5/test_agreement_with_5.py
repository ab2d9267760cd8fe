"""Every call gives what the real scikit-sparse 0.5.1 gives, in value and in type."""

import doctest

import numpy as np
import pytest
import scipy.sparse as sp
import sksparse.cholmod as theirs
from support import poisson, random_spd, vectors

from cholsolve.compat import cholmod5 as ours

SYSTEMS = ["A", "LDLt", "LD", "DLt", "L", "Lt", "D"]
FACTS = ["N", "is_ll", "is_super", "is_lower", "is_numeric", "itype", "dtype", "order", "sym_kind", "perm", "colcount"]


def assert_alike(mine, other, what=""):
    if isinstance(other, tuple):
        for pair in zip(mine, other, strict=True):
            assert_alike(*pair, what)
    elif isinstance(other, str | int | np.dtype | None):
        assert mine == other, what
    else:
        assert (type(mine), np.shape(mine), np.result_type(mine)) == (
            type(other),
            np.shape(other),
            np.result_type(other),
        ), what
        if sp.issparse(other) and other.format in ("csc", "csr"):
            assert mine.indices.dtype == other.indices.dtype, what
        mine, other = (each.toarray() if sp.issparse(each) else np.asarray(each) for each in (mine, other))
        tolerance = 1000 * np.finfo(other.dtype).eps * abs(other).max(initial=0) if other.dtype.kind in "fc" else 0
        np.testing.assert_allclose(mine, other, rtol=0, atol=tolerance, err_msg=what)


def assert_factors_alike(mine, other, is_definite=True):
    for name in FACTS:
        assert_alike(getattr(mine, name), getattr(other, name), name)
    assert mine.rcond == pytest.approx(other.rcond, rel=1e-3)
    B = vectors(mine.N, 3, dtype=mine.dtype)
    for b in (B[:, 0], B, sp.csc_array(B * (B.real > 1)), sp.coo_array(B[:, 0] * (B[:, 0].real > 0))):
        for system in SYSTEMS:
            assert_alike(mine.solve(b, system), other.solve(b, system), system)
    for kind in [None, "LDL", *["LL"] * is_definite]:
        for lower in (None, True, False):
            assert_alike(mine.get_factor(kind, lower), other.get_factor(kind, lower), f"{kind} {lower}")
    for name in ["inv", "get_perm", *["logdet", "slogdet"] * is_definite]:
        assert_alike(getattr(mine, name)(), getattr(other, name)(), name)
    for name in ["L", "R", "D", "factor"]:
        assert_alike(getattr(mine.copy(), name), getattr(other.copy(), name), name)


def with_indices(A, itype):
    A = sp.csc_array(A)
    A.indices, A.indptr = A.indices.astype(itype), A.indptr.astype(itype)
    return A


def test_every_public_name_is_there():
    assert ours.__all__ == theirs.__all__
    for name in ("CholeskyFactor", "SeparatorTree"):
        examples = {
            "CholeskyFactor": ours.CholeskyFactor(sp.eye_array(1).tocsc()),
            "SeparatorTree": ours.SeparatorTree([], []),
        }
        assert {each for each in dir(getattr(theirs, name)) if each[0] != "_"} <= set(dir(examples[name]))


@pytest.mark.parametrize("itype", [np.int32, np.int64])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("lower", [True, False])
@pytest.mark.parametrize("name", ["cho_factor", "ldl_factor"])
def test_every_method_in_the_natural_order(itype, dtype, lower, name):
    A = random_spd(40, 0.1, dtype=dtype)
    A, J = with_indices(A + 3 * (sp.triu(A, 1) if lower else sp.tril(A, -1)), itype), with_indices(A[:, :25], itype)
    for make in [
        lambda call: call(A, 0.3, lower=lower, order=None),
        lambda call: call(A, lower=lower, order="natural").copy().factorize(2 * A, beta=1),
        lambda call: call(A, lower=lower, order=None).change_factor(),
        lambda call: call(A, lower=lower, order=None, supernodal_mode="supernodal"),
        lambda call: call(J, 2, lower=lower, order=None, sym_kind="row"),
        lambda call: call(J, 2, lower=lower, order=None, sym_kind="col").factorize(2 * J),
    ]:
        assert_factors_alike(*(make(getattr(module, name)) for module in (ours, theirs)))
    for order in (None, "natural"):
        assert_alike(*(module.cholesky(A, lower=lower, order=order) for module in (ours, theirs)))
        assert_alike(*(module.ldl(A, lower=lower, order=order) for module in (ours, theirs)))


@pytest.mark.parametrize("order", [None, "default", "best", "amd", "metis", "nesdis", "colamd", "postordered"])
def test_modifications_in_any_order(order):
    A, b = sp.csc_array(poisson(15, 15)), vectors(225)
    C = sp.csc_array(vectors(225, 4) * (vectors(225, 4, seed=2) > 2))

    def solutions(module):
        factor = module.ldl_factor(A, order=order)
        k = int(np.argsort(factor.perm)[3])
        yield factor.update(C).solve(b), factor.logdet()
        yield factor.downdate(C).solve(b)
        yield factor.resymbol(A[factor.perm][:, factor.perm]).solve(b)
        yield factor.rowdel(k).solve(b)
        yield factor.rowadd(k, A[:, [3]][factor.perm]).solve(b), module.cho_solve(A, b, order=order)

    assert_alike(tuple(solutions(ours)), tuple(solutions(theirs)))


def test_an_indefinite_matrix_that_needs_no_pivoting():
    A = random_spd(40, 0.1)
    A = sp.csc_array(A - 2 * sp.diags(A.diagonal() * (np.arange(40) % 3 == 0)))
    assert_factors_alike(ours.ldl_factor(A, order=None), theirs.ldl_factor(A, order=None), False)


@pytest.mark.parametrize("mode", ["simplicial", "supernodal"])
def test_an_analysis_alone(mode):
    A = sp.csc_array(random_spd(40, 0.1))
    mine, other = (module.CholeskyFactor(A, order=None, supernodal_mode=mode) for module in (ours, theirs))
    for name in [*FACTS, "rcond"]:
        assert_alike(getattr(mine, name), getattr(other, name), name)
    assert repr(mine) == repr(other)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", [None, "sym", "lo", "row", "col"])
def test_trees_and_counts(seed, kind):
    shape = (30, 20 if kind in ("row", "col") else 30)
    A = with_indices(sp.random_array(shape, density=0.02 * (seed + 1), rng=seed), np.int64 if seed == 4 else np.int32)
    assert_alike(*(module.etree(A, kind=kind, return_post=True) for module in (ours, theirs)))
    options = {"kind": kind, "lower": seed % 2, "return_factor": seed < 4}
    assert_alike(*(module.symbfact(A, **options) for module in (ours, theirs)))


@pytest.mark.parametrize("A", [sp.csc_array((0, 0)), sp.csc_array((7, 7)), sp.csc_array([[2]])], ids=str)
def test_graphs_without_edges(A):
    def results(module):
        order, tree = module.nesdis(A, return_separator=True)
        return order, tree.cp, tree.cmember, module.metis(A), module.bisect(A), module.etree(A), module.symbfact(A)[:4]

    assert_alike(results(ours), results(theirs))


@pytest.mark.parametrize("options", [{}, {"nd_small": 50}, {"nd_small": 0, "nd_oksep": 0.07}, {"nd_small": 10**6}])
def test_pruning(options):
    tree = theirs.nesdis(sp.csc_array(poisson(30, 30)), return_separator=True, nd_small=10)[1]
    mine, other = ours.SeparatorTree(tree.cp, tree.cmember).prune(**options), tree.prune(**options)
    assert_alike((mine.cp, mine.cmember), (other.cp, other.cmember))


EYE = sp.eye_array(3, format="csc")


@pytest.mark.parametrize(
    "call",
    [
        lambda module: module.cholesky(-EYE),
        lambda module: module.cholesky(sp.csc_array((3, 3))),
        lambda module: module.ldl(sp.csc_array(np.ones((2, 2)))),
        lambda module: module.ldl_factor(-EYE).get_factor("LL"),
        lambda module: module.cholesky(EYE[:, :2]),
        lambda module: module.cholesky(np.ones(3)),
        lambda module: module.cholesky(EYE, order="fast"),
        lambda module: module.cholesky(EYE, sym_kind="both"),
        lambda module: module.cholesky(EYE, supernodal_mode="fast"),
        lambda module: module.CholeskyFactor(EYE).solve(np.ones(3)),
        lambda module: module.CholeskyFactor(EYE).factor,
        lambda module: module.cho_factor(EYE).factorize(1j * EYE),
        lambda module: module.cho_factor(EYE).factorize(EYE[:2, :2]),
        lambda module: module.cho_factor(EYE).factorize(EYE, ldl=1),
        lambda module: module.cho_factor(EYE).get_factor("LU"),
        lambda module: module.cho_factor(EYE).solve([1.0, 2, 3]),
        lambda module: module.cho_factor(EYE).solve(np.ones(2)),
        lambda module: module.cho_factor(EYE).solve(1j * np.ones(3)),
        lambda module: module.cho_factor(EYE).solve(np.ones(3), "U"),
        lambda module: module.ldl_factor(EYE).update(np.ones(3)),
        lambda module: module.ldl_factor(EYE).rowdel(3),
        lambda module: module.ldl_factor(EYE).factor.setdiag(2),
        lambda module: module.bisect(EYE, kind="lo"),
        lambda module: module.etree(EYE[:, :2]),
    ],
)
def test_the_same_calls_fail(call):
    with pytest.raises(Exception) as caught:
        call(theirs)
    with pytest.raises(getattr(ours, caught.type.__name__, caught.type)):
        call(ours)


@pytest.mark.parametrize("module", [ours, theirs])
def test_empty_and_nearly_singular_matrices(module):
    assert module.cho_factor(sp.csc_array((0, 0))).solve(np.empty((0, 2))).shape == (0, 2)
    assert module.cholesky(sp.csc_array((0, 0)))[0].shape == (0, 0)
    with pytest.warns(module.CholmodWarning, match="nearly singular"):
        module.cho_solve(sp.diags_array([1, 1e-20], format="csc"), np.ones(2))


class Recording(doctest.DocTestRunner):
    def __init__(self):
        super().__init__(optionflags=doctest.NORMALIZE_WHITESPACE)
        self.failed = set()

    def report_failure(self, out, test, example, got):
        self.failed.add((test.name, example.lineno, example.source.strip()))

    report_unexpected_exception = report_failure


def test_the_examples_in_its_documentation():
    """Of those that hold for scikit-sparse itself, only the ones that print a permutation differ."""
    runners = {module: Recording() for module in (ours, theirs)}
    for module, runner in runners.items():
        for test in doctest.DocTestFinder().find(theirs):
            for example in test.examples:
                example.source = example.source.replace("sksparse.cholmod", module.__name__)
            runner.run(test)
    assert runners[ours].tries > 200
    assert {source for *_, source in runners[ours].failed - runners[theirs].failed} == {"p"}
