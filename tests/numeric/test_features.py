"""Incremental refactorization, Schur complements and the selected inverse."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from support import assert_solves, hermitian_like, poisson, random_spd

import cholsolve
from cholsolve.numeric import incremental
from cholsolve.numeric.schedule import Rlb

matrices = st.builds(
    random_spd,
    st.integers(1, 70),
    st.sampled_from([0.01, 0.05, 0.3]),
    st.integers(0, 99),
    st.sampled_from([float, complex]),
)


@pytest.fixture
def panels_factored(monkeypatch):
    """The share of the panels that each partial run recomputed."""
    shares, original = [], Rlb.run_part
    monkeypatch.setattr(Rlb, "run_part", lambda *args: shares.append(1 - args[2].mean()) or original(*args))
    return shares


@pytest.mark.parametrize("options", [{"threads": 1}, {"threads": 3}, {"kernels": "blas"}, {"schedule": "serial"}])
def test_incremental_steps_give_the_bits_of_a_full_one(options, panels_factored):
    A, rng = poisson(18, 18, 18), np.random.default_rng(0)
    factor = cholsolve.cholesky(A, **options)
    for row in rng.integers(0, 5832, 5):
        A[row, row] += 1
        assert (factor.refactor(A.data, incremental=True).L != factor.analysis.factor(A, **options).L).nnz == 0
    assert 0 < max(panels_factored) < 0.1
    factor.refactor(A, incremental=True)
    assert panels_factored[-1] == 0


@pytest.mark.parametrize("last", [None, [7, 100, 8]])
def test_thousands_of_steps_some_failing_do_not_drift(last):
    A, rng = poisson(16, 16), np.random.default_rng(0)
    factor, values = cholsolve.cholesky(A, last=last), A.data
    diagonal = np.flatnonzero(values == 4)
    for step in range(3000):
        place = diagonal[rng.choice([7, 8, 100, rng.integers(256)])]
        if step % 97 == 0:
            values[place] = -1
            with pytest.raises(cholsolve.NotPositiveDefiniteError):
                factor.refactor(values, incremental=True)
        values[place] = 4 + 10.0 ** rng.integers(-3, 13)  # penalties that come and go
        factor.refactor(values, incremental=step % 50 != 0)
    np.testing.assert_allclose(factor.L.toarray(), factor.analysis.factor(values).L.toarray(), rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("method", ["rlb", "mf"])
def test_a_new_shift_or_all_new_values_refactor_everything(method):
    factor = cholsolve.cholesky(A := poisson(20, 20), method=method)
    assert_solves(factor.refactor(A, shift=1, incremental=True), A + sp.eye(400))
    assert_solves(factor.refactor(2 * A, shift=1, incremental=True), 2 * A + sp.eye(400))


def test_a_weak_pivot_warns_again_when_its_panel_is_reused():
    A = sp.csr_array(sp.block_diag([[[1, 1], [1, 1 + 4e-16]], poisson(12, 12)]))
    with pytest.warns(cholsolve.IllConditionedWarning):
        factor = cholsolve.cholesky(A)
    A[50, 50] += 1
    with pytest.warns(cholsolve.IllConditionedWarning):
        factor.refactor(A, incremental=True)


@pytest.mark.parametrize("threads", [1, 3])
def test_changes_within_the_last_set_reuse_the_rest(threads, monkeypatch):
    sums, original = [], incremental._sum_contribution
    monkeypatch.setattr(incremental, "_sum_contribution", lambda *args: sums.append(1) or original(*args))
    A, last = poisson(40, 40), np.arange(400, 1200)
    factor = cholsolve.cholesky(A, last=last, threads=threads)
    for row, expected in [(400, 1), (1199, 1), (700, 1), (3, 1), (800, 2), (801, 2)]:
        A[row, row] += 1
        assert_solves(factor.refactor(A, incremental=True), A)
        assert len(sums) == expected


@given(matrices, st.integers(0, 99), st.sampled_from(["auto", "metis", "natural"]))
def test_schur_complement(A, seed, ordering):
    rng, n = np.random.default_rng(seed), A.shape[0]
    last = rng.permutation(n)[: rng.integers(1, n + 1)]
    factor = cholsolve.cholesky(A, last=last, ordering=ordering)
    assert factor.analysis.perm[-len(last) :].tolist() == last.tolist()
    np.testing.assert_allclose(
        factor.schur(), np.linalg.inv(np.linalg.inv(A.toarray())[np.ix_(last, last)]), atol=1e-11
    )
    assert_solves(factor, A)


def test_the_rest_is_still_ordered_for_low_fill():
    A = poisson(60, 60)
    assert cholsolve.analyze(A, last=np.arange(60)).nnz < 1.3 * cholsolve.analyze(A).nnz


def assert_inverse(A, factor, tolerance):
    inverse, selected = np.linalg.inv(A.toarray().astype(complex)), factor.selected_inverse()
    assert selected.nnz == A.nnz
    np.testing.assert_allclose(selected.toarray(), inverse * (A != 0).toarray(), atol=tolerance)
    np.testing.assert_allclose(factor.inverse_diagonal(), inverse.diagonal().real, atol=tolerance)


@given(matrices)
def test_selected_inverse(A):
    assert_inverse(A, cholsolve.cholesky(A), 1e-13)


@pytest.mark.parametrize(("dtype", "tolerance"), [(float, 1e-13), (complex, 1e-13), (np.float32, 1e-5)])
@pytest.mark.parametrize("options", [{"threads": 3}, {"schedule": "serial"}])
def test_selected_inverse_with_wide_supernodes_and_threads(dtype, tolerance, options):
    A = hermitian_like(sp.csr_array(sp.kron(poisson(7, 7, 7), np.eye(5) + 0.5)), dtype)
    assert_inverse(A, cholsolve.cholesky(A, **options), tolerance)
