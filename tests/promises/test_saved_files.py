"""What users saved with a release opens, whole, in every later one. scripts/record_release.py wrote these files."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from support import RELEASES, assert_solves, poisson, vectors

import cholsolve

CASES = [path for release in RELEASES for path in sorted(release.glob("saved/*.npz"))]
OBJECTS = [path for release in RELEASES for path in release.glob("saved/objects.pickle")]
OPENERS = {"": cholsolve.load, ".pickle": lambda path: pickle.loads(path.read_bytes())}


@pytest.mark.parametrize("suffix", OPENERS)
@pytest.mark.parametrize("case", CASES, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_factors_and_analyses_solve_and_refactor(case, suffix):
    factor, analysis = (OPENERS[suffix](case.with_suffix(f".{kind}{suffix}")) for kind in ("factor", "analysis"))
    A, values, shift, perm = (np.load(case)[name] for name in ("A", "values", "shift", "perm"))
    shifted, tolerance = A + shift * np.eye(len(A)), 20 * np.finfo(A.dtype).eps
    assert factor.dtype == A.dtype
    assert factor.analysis.perm.tolist() == analysis.perm.tolist() == perm.tolist()
    assert_solves(factor, shifted, tolerance)
    np.testing.assert_allclose(factor.solve(shifted @ np.ones(len(A)), refine=5), 1, rtol=1e-13)
    assert_solves(factor.refactor(values, shift=shift, incremental=True), shifted, tolerance)
    assert_solves(factor.refactor(2 * values), 2 * A, tolerance)
    assert_solves(analysis.factor(3 * values), 3 * A, tolerance)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_other_pickles(release):
    others = pickle.loads((release / "saved/others.pickle").read_bytes())
    with pytest.raises(cholsolve.NotPositiveDefiniteError) as caught:
        others["failed"].solve(np.ones(32))
    assert (type(others["error"]), others["error"].column) == (type(caught.value), caught.value.column)
    assert (type(others["warning"]), others["warning"].column) == (cholsolve.IllConditionedWarning, 3)
    chain = np.load(release / "saved/chain.npz")
    assert_solves(others["failed"].refactor(chain["values"]), chain["A"])
    for name in ("supernodes", "blocks"):
        np.testing.assert_equal(others[name]._asdict(), getattr(others["failed"].analysis, name)._asdict())


@pytest.mark.parametrize("saved", OBJECTS, ids=lambda path: path.parts[-3])
def test_singular_and_delayed_factors(saved):
    objects, waves = pickle.loads(saved.read_bytes()), poisson(20, 20) - 3.999 * sp.eye(400)
    free, below = objects["matrices"]["free"], int((np.linalg.eigvalsh(waves.toarray()) < 0).sum())
    for factor in (objects["singular"], cholsolve.load(saved.with_name("singular.cholsolve"))):
        assert (factor.inertia, factor.null_space().shape) == ((31, 0, 2), (33, 2))
        np.testing.assert_allclose(free @ factor.solve(b := free @ vectors(33)), b, atol=1e-12)
    for factor in (objects["delayed"], cholsolve.load(saved.with_name("delayed.cholsolve"))):
        assert factor.inertia == objects["inertia"] == (400 - below, below, 0)
        np.testing.assert_allclose([factor.slogdet(), objects["slogdet"]], [np.linalg.slogdet(waves.toarray())] * 2)
        assert_solves(factor, waves, 1e-12)


@pytest.mark.parametrize("saved", OBJECTS, ids=lambda path: path.parts[-3])
def test_steppers_products_and_scikit_sparses_factors(saved):
    objects = pickle.loads(saved.read_bytes())
    A, x = objects["matrices"]["A"], vectors(32)
    np.testing.assert_allclose(objects["stepper"].solve(-A, -A @ x + 0.5 * x), x)
    assert objects["step"] == objects["stepper"].last_step and objects["step"].action == "analyzed"
    np.testing.assert_allclose(objects["gram"](sp.csr_array(A[:20]).data).toarray(), A[:20] @ A[:20].T)
    np.testing.assert_allclose(objects["cholmod"](A @ x), x)


@pytest.mark.parametrize("suffix", OPENERS)
@pytest.mark.parametrize("case", [path for path in CASES if path.stem == "kept-order"])
def test_a_kept_order_stays(case, suffix):
    factor, A, perm = OPENERS[suffix](case.with_suffix(f".factor{suffix}")), *map(np.load(case).get, ("A", "perm"))
    np.testing.assert_allclose(factor.L.toarray(), np.linalg.cholesky(A[np.ix_(perm, perm)]), atol=1e-14)
