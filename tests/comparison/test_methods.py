import pytest
from models import SHAPES
from support import assert_solves, hermitian_like, poisson, with_entry

import cholsolve

METHODS = ["rlb", "rl", "ll", "mf", "column"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("shape", "merge"), [("grid", 0), ("cube", 0.125), ("forest", None), ("simplicial", None)])
def test_all_methods_agree_fail_alike_and_refactor(method, shape, merge):
    A = SHAPES[shape]()
    analysis = cholsolve.analyze(A, merge=merge)
    factor, reference = analysis.factor(A, method=method), analysis.factor(A).L
    assert abs(factor.L - reference).max() < 1e-13
    assert (factor.workspace_bytes == 0) == (method == "rlb") or shape == "simplicial"
    with pytest.raises(cholsolve.NotPositiveDefiniteError) as caught:
        factor.refactor(with_entry(A, 40, 40, -1))
    assert caught.value.column == 40
    with pytest.raises(cholsolve.NotSymmetricError):
        factor.refactor(with_entry(A, 0, 1, 5))
    assert abs(factor.refactor(4 * A.data).L - 2 * reference).max() < 1e-13


@pytest.mark.parametrize("method", METHODS[1:])
def test_other_methods_on_complex_supernodes_that_are_cut(method, monkeypatch):
    monkeypatch.setattr("cholsolve.structure.steps.SERIAL_PANEL_WIDTH", 16)
    A = hermitian_like(poisson(7, 8, 9), complex)
    assert_solves(cholsolve.cholesky(A, method=method, merge=0), A)
