"""What users saved with a release opens, whole, in every later one. scripts/record_release.py wrote these files."""

import pickle

import numpy as np
import pytest
from support import RELEASES, assert_solves

import cholsolve

CASES = [path for release in RELEASES for path in sorted(release.glob("saved/*.npz"))]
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
