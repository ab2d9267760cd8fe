"""L D L^H on what optimizers and mixed methods produce. Every answer is judged by an independent one."""

import hard_systems
import numpy as np
import pytest
import scipy.sparse as sp
from hard_systems import System, diagonal, error_of, incidence, kkt, line, reference, saddle
from models import chain, saddle_point
from scipy.sparse.linalg import eigsh
from support import assert_solves, backward_error, hermitian_like, neumann, poisson, vectors

import cholsolve
from cholsolve import IllConditionedWarning
from cholsolve.forms import null_pivots


def assert_right(x, system):
    truth, allowed = reference(system)
    assert error_of(x, truth, system) <= allowed
    return allowed < np.inf


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("family", hard_systems.SYMMETRIC)
def test_runs_afresh_and_step_by_step(family, seed):
    stepper = cholsolve.Stepper(definite=False)
    for system in family(np.random.default_rng(seed)):
        A, b = sp.csr_array(system.A), system.b
        if reference(system)[1] < np.inf:
            for x in (cholsolve.solve(A, b, definite=False), stepper.solve(A, b), stepper.factor.solve(b, refine=10)):
                assert_right(x, system)
            assert stepper.factor.inertia == system.inertia
    assert sum(stepper.counts.values()) >= 3


@pytest.mark.parametrize("noise", [6e-17, 1e-33, 1e-320])
def test_rounding_noise_does_not_steer_the_scale(noise):
    A = saddle(diagonal(np.array([1, 0, 0])), sp.csr_array([[1, 1, 1], [noise, -1, 1]]))
    factor = cholsolve.ldl(A)
    np.testing.assert_allclose(factor.solve(np.arange(5.0)), np.linalg.solve(A.toarray(), np.arange(5.0)), atol=1e-14)
    assert factor.inertia == (3, 2, 0)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_scale_that_no_longer_fits_is_renewed(direction):
    J, factor = incidence(12).T[1:], None
    for contrast in 10.0 ** np.arange(0, 13, 2)[::direction]:
        system = kkt(diagonal(np.where(np.arange(264) % 11 < 4, 1 / contrast, 1)), J, vectors(407))
        factor = factor.refactor(system.A.data) if factor else cholsolve.ldl(system.A)
        assert assert_right(factor.solve(system.b), system) and factor.inertia == system.inertia


def cantilever(n):
    """Cubic beam elements of unit stiffness and length. A unit load at the tip bends it by n^3 / 3."""
    element = np.array([[12.0, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    places = 2 * np.arange(n)[:, None] + np.arange(4)
    K = sp.csr_array((np.tile(element.ravel(), n), (places.repeat(4, axis=1).ravel(), np.tile(places, 4).ravel())))
    return K[2:, 2:], np.eye(1, 2 * n, 2 * n - 2)[0]


@pytest.mark.parametrize("ordering", ["auto", "natural", "dissection"])
def test_a_soft_mode_is_kept(ordering):
    K, load = cantilever(10_000)
    with pytest.warns(IllConditionedWarning, match="singular to float64 precision"):
        assert cholsolve.solve(K, load, definite=False, ordering=ordering)[-2] == pytest.approx(1e12 / 3, rel=1e-3)
    K, load = cantilever(100)
    x = cholsolve.solve(K, load, definite=False, ordering=ordering, dtype=np.float32, refine=10)
    assert x[-2] == pytest.approx(1e6 / 3, rel=1e-6)


@pytest.mark.parametrize("form", ["ldl", "lu"])
@pytest.mark.parametrize("seal", [1e14, 1e16, 1e20])
def test_the_inverse_has_the_soft_modes(seal, form):
    """Ten sealed pipes lie side by side between the last pressure and the ground."""
    A = saddle(diagonal(np.where(np.arange(180) // 10 == 4, seal, 1)), incidence(10).T[1:])
    assert cholsolve.cholesky(A, form=form).inverse_diagonal()[-1] == pytest.approx(-seal / 10, rel=1e-9)


def test_a_very_slender_body_has_only_its_longest_directions_examined(monkeypatch):
    examined, pairs = [], null_pivots.Suspects.pairs
    monkeypatch.setattr(null_pivots.Suspects, "pairs", lambda self, some: examined.extend(some) or pairs(self, some))
    chain = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(30_000, 30_000))
    assert cholsolve.ldl(chain @ chain).inertia.negative == 0 < len(examined) < 500


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_loads_on_the_nodal_planes_of_null_vectors_balance(dtype):
    A = sp.csr_array(poisson(8, 8, 8) - 6 * sp.eye(512))
    b = A[:, :64].toarray()
    assert abs(A @ cholsolve.ldl(A, dtype=dtype).solve(b, refine=10) - b).max() < 1e-12


def test_a_penalty_between_two_free_nodes():
    A = chain(np.where(np.arange(50) == 30, 1e12, 1.0))[1:, 1:]
    with pytest.warns(IllConditionedWarning, match="singular to float64 precision"):
        assert cholsolve.solve(A, np.eye(50)[-1], definite=False)[-1] == pytest.approx(49, rel=0.02)


@pytest.mark.parametrize("is_grounded", [True, False])
def test_pressures_behind_a_seal_are_soft_and_not_null(is_grounded):
    J = incidence(10).T[int(is_grounded) :]
    system = kkt(diagonal(np.where(np.arange(180) // 10 == 4, 1e16, 1)), J, np.r_[np.zeros(180), J @ vectors(180)])
    factor = cholsolve.ldl(system.A)
    flows = factor.solve(system.b)[:180]
    np.testing.assert_allclose(J @ flows, system.b[180:], atol=1e-12)
    assert factor.inertia == (180, 99, 1 - is_grounded)


def test_newtons_last_residuals_need_not_balance_beyond_their_noise():
    G = incidence(14).T
    K, constant = sp.kronsum(line(28), line(13)), np.repeat([0.0, 1.0], [364, 196])[:, None]
    b = np.r_[1e-10 * vectors(364), 1e-16 * abs(vectors(196))]
    assert_right(cholsolve.solve(saddle(K, G), b, definite=False), System(saddle(K, G), b, null=constant))
    with pytest.warns(IllConditionedWarning, match="not in its range"):
        cholsolve.solve(saddle(K, G), np.r_[b[:364], 1e4 * b[364:]], definite=False)


@pytest.mark.parametrize("size", [10, 37, 100])
def test_a_floating_interior_has_no_schur_complement(size):
    A = saddle(0.1 * neumann(size, size), sp.eye(5, size**2))
    with pytest.raises(cholsolve.CholsolveError, match="no Schur complement"):
        cholsolve.ldl(A, last=size**2 + np.arange(5)).schur()


def test_shift_and_invert_at_an_eigenvalue_says_to_shift():
    factor = cholsolve.ldl(A := neumann(20, 20))
    with pytest.raises(cholsolve.CholsolveError, match="shift"):
        eigsh(A, 4, sigma=0, OPinv=factor.as_operator(), v0=vectors(400))
    np.testing.assert_allclose(A @ (factor.as_operator() @ (b := A @ vectors(400))), b, atol=1e-12)


def test_control_problems_fill_in_like_definite_ones():
    observed = abs(np.arange(1600) - 800) < 200
    heat = saddle(diagonal(np.r_[observed / 1600, np.full(40, 1e-4)]), sp.hstack([poisson(40, 40), -sp.eye(1600, 40)]))
    steps = sp.eye(2000) - sp.kron(sp.eye(500, k=-1), 0.95 * np.eye(4) + 0.05 * vectors(4, 4))
    horizon = saddle(
        diagonal(1.0 * (np.arange(2500) >= 1996)), sp.hstack([steps, -sp.kron(sp.eye(500), vectors(4, 1))])
    )
    for A, pairs in ((heat, poisson(40, 40)), (horizon, abs(steps) + abs(steps.T) + 9 * sp.eye(2000))):
        assert_solves(factor := cholsolve.ldl(A), A, 1e-12)
        assert factor.L.nnz < 5 * cholsolve.analyze(pairs).nnz  # 2x2 blocks alone make it four times


def test_a_large_null_space_needs_no_basis(monkeypatch):
    A = sp.csr_array(incidence(30) @ incidence(30).T)
    monkeypatch.setattr(np.linalg, "qr", None)
    factor = cholsolve.ldl(A)
    assert factor.inertia == (899, 0, 841)
    b = A @ vectors(1740, 2)
    assert backward_error(A, factor.solve(b), b) < 1e-13
    with pytest.warns(IllConditionedWarning, match="not in its range"):
        factor.solve(b[:, 0] + 1e-4 * np.eye(1740)[77])
    monkeypatch.undo()
    assert abs(A @ (basis := factor.null_space())).max() < 1e-11 and basis.shape == (1740, 841)


def test_delays_take_one_pass(monkeypatch):
    from cholsolve.engine.local import LocalEngine

    runs, run = [], LocalEngine.run
    monkeypatch.setattr(LocalEngine, "run", lambda *given: runs.append(1) or run(*given))
    A = saddle(sp.csr_array((900, 900)), poisson(30, 30))
    definite = sp.csr_array(abs(A) + 9 * sp.eye(1800))  # an order for this one knows nothing of pairs
    factor = cholsolve.analyze(definite, definite=False, ordering=cholsolve.analyze(definite).perm).factor(A)
    assert_solves(factor, A, 1e-12)
    assert factor.inertia == (900, 900, 0) and len(runs) == 2


def test_a_factor_that_a_solve_had_to_replace_is_kept(monkeypatch):
    K, load = cantilever(100)
    factor = cholsolve.ldl(K, dtype=np.float32)
    x = factor.solve(load, refine=10)
    monkeypatch.setattr("cholsolve.forms.factorization.Factorization.again", None)
    np.testing.assert_allclose(factor.refactor(2 * K).solve(load, refine=10), x / 2, rtol=1e-6)
    assert factor.dtype == factor.L.dtype == np.float32


@pytest.mark.parametrize("kind", ["real", "hermitian", "symmetric"])
def test_the_selected_inverse(kind):
    A = saddle_point(poisson(14, 14) - 3.9 * sp.eye(196), 50)
    A = sp.csr_array({"real": A, "hermitian": hermitian_like(A, complex), "symmetric": A + 0.01j * abs(A)}[kind])
    factor, inverse = cholsolve.ldl(A, hermitian=kind != "symmetric"), np.linalg.inv(A.toarray())
    selected = factor.selected_inverse().tocoo()
    assert selected.nnz >= A.nnz
    np.testing.assert_allclose(selected.data, inverse[selected.row, selected.col], atol=1e-10 * abs(inverse).max())
    np.testing.assert_allclose(factor.inverse_diagonal(), inverse.diagonal(), atol=1e-10 * abs(inverse).max())
    with pytest.raises(cholsolve.CholsolveError, match="no inverse"):
        cholsolve.ldl(neumann(4, 4)).inverse_diagonal()


@pytest.mark.parametrize("penalty", [1e8, 1e20, 1e30])
@pytest.mark.parametrize(("n", "independent", "redundant"), [(3, 1, 1), (4, 2, 2), (40, 20, 70)])
def test_redundant_constraints_on_a_node_with_a_penalty(n, independent, redundant, penalty):
    for rng in map(np.random.default_rng, range(10, 16)):
        K, J = line(n) + diagonal(penalty * np.eye(n)[0]), np.eye(independent, n, 1)
        J[0, 0], J[:, -1] = 1, J[:, -1] + rng.random(independent).round(1)
        mixtures = rng.uniform(0.1, 1, (redundant, independent)) * (rng.random((redundant, independent)) < 0.2)
        factor = cholsolve.ldl(saddle(K, sp.csr_array(np.r_[J, (mixtures + np.eye(1, independent)) @ J])))
        expected = np.linalg.solve(saddle(K, sp.csr_array(J)).toarray(), np.repeat([1.0, 0], [n, independent]))
        x = factor.solve(np.repeat([1.0, 0], [n, independent + redundant]))
        np.testing.assert_allclose(x[:n], expected[:n], atol=1e-10)
        assert factor.inertia == (n, independent, redundant)


def test_single_precision_does_not_take_a_soft_mode_for_null():
    J = incidence(10).T[1:]
    system = kkt(diagonal(np.where(np.arange(180) // 10 == 4, 1e9, 1)), J, np.r_[vectors(180), 1e-5 * vectors(99)])
    assert assert_right(cholsolve.solve(system.A, system.b, definite=False, dtype=np.float32, refine=10), system)


@pytest.mark.parametrize("form", ["ldl", "lu"])
def test_a_constraint_on_the_mean_delays_next_to_nothing(form):
    A = saddle(neumann(90, 90), sp.csr_array(np.full((1, 8100), 1 / 8100)))
    assert_solves(factor := cholsolve.cholesky(A, form=form), A, 1e-12)
    assert factor.L.nnz < 1.05 * factor.analysis.nnz
