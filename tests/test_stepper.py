import copy
import gc
import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from models import elastic_body, in_units, saddle_point, scaled_dense_solve, springs, with_diagonal
from support import assert_solves, backward_error, hermitian_like, neumann, poisson, vectors, with_entry

import cholsolve
from cholsolve import IllConditionedWarning, InputError, NotPositiveDefiniteError, Stepper
from cholsolve.stepping import drift


@pytest.fixture
def eager(monkeypatch):
    """Iterations are priced as they are for a large problem, where they are cheap beside a factorization."""
    monkeypatch.setattr(drift, "iteration_time", lambda stored, n, entries, columns: 0.05 * stored)


def step(stepper, A, tolerance=1e-14, columns=()):
    b = vectors(A.shape[0], *columns, dtype=A.dtype)
    assert backward_error(sp.csr_array(A), stepper.solve(A, b), b) < tolerance
    return stepper.last_step.action


def drifted(A, amount, seed=0):
    return in_units(A, 1 + amount * np.random.default_rng(seed).random(A.shape[0]))


def tied(A, first, second, stiffness=3.0):
    ties = springs(first, second, np.full(len(first), stiffness))
    ties.resize(A.shape)
    return sp.csr_array(A + ties)


def test_it_finds_the_least_work_for_each_kind_of_change():
    stepper, A = Stepper(), poisson(30, 30, 30)
    local = with_diagonal(A, [5], 100.0)
    sequence = [A, A.copy(), local, drifted(A, 3), drifted(drifted(A, 3), 1e-6), tied(A, [0], [20_000]), poisson(9, 9)]
    actions = ["analyzed", "reused", "updated", "refactored", "iterated", "extended", "analyzed"]
    assert [step(stepper, matrix) for matrix in sequence] == actions
    assert stepper.counts == {action: actions.count(action) for action in actions}
    assert str(stepper.last_step) == "analyzed: the size has changed"
    assert "2 analyzed" in repr(stepper)


class Structure:
    """Springs between the nodes of a grid, and what may happen to them between two steps."""

    def __init__(self, rng, is_definite):
        self.rng, self.is_definite, self.unit, self.format = rng, is_definite, 1.0, "csr"
        self.remesh()

    def remesh(self):
        edges = sp.triu(poisson(*self.rng.integers(2, 7, 3)), 1)
        self.n, self.ends = edges.shape[0], np.array([edges.row, edges.col])
        self.stiffness, self.mass = np.where(edges.row < self.n / 2, 1e4, 1.0), np.ones(self.n)

    def nothing(self):
        pass

    def drift(self):
        self.stiffness = self.stiffness * (1 + 10 ** self.rng.uniform(-9, -1) * self.rng.random(len(self.stiffness)))

    def jump(self):
        self.stiffness = 10 ** self.rng.uniform(-2, 3, len(self.stiffness))

    def yield_locally(self):
        self.stiffness[self.rng.integers(len(self.stiffness))] /= 10

    def penalize(self):
        self.mass[self.rng.integers(self.n)] = 1e30 if self.is_definite else -7.0

    def release(self):
        self.mass[:] = 1

    def touch(self):
        pairs = self.rng.integers(0, self.n, (2, self.rng.integers(1, 9)))
        self.ends, self.stiffness = np.hstack([self.ends, pairs]), np.append(self.stiffness, pairs[0] * 0 + 5.0)

    def crack(self):
        stays = self.rng.random(len(self.stiffness)) > self.rng.choice([0.03, 0.5])
        stays[0] = True
        self.ends, self.stiffness = self.ends[:, stays], self.stiffness[stays]

    def change_units(self):
        self.unit = 10 ** self.rng.uniform(-12, 12)

    def change_format(self):
        self.format = self.rng.choice(["csr", "csc", "coo", "lil", "bsr"])

    def matrix(self):
        K = springs(*self.ends, self.stiffness)
        K.resize((self.n, self.n))
        return sp.csr_array(self.unit * (K + sp.diags(self.mass))).asformat(self.format)


CHANGES = "nothing drift drift drift jump yield_locally penalize release touch crack change_units change_format remesh"


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.booleans(), st.lists(st.sampled_from([*CHANGES.split(), "fail"]), min_size=12))
def test_every_step_of_any_sequence_agrees_with_a_dense_solve(seed, is_definite, changes):
    structure, stepper = Structure(np.random.default_rng(seed), is_definite), Stepper(definite=is_definite)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(drift, "iteration_time", lambda stored, n, entries, columns: 0.05 * stored)
        for change in changes:
            if change == "fail":
                bad = with_entry(structure.matrix(), 1, 1, -structure.unit if is_definite and seed % 2 else np.nan)
                with pytest.raises((InputError, NotPositiveDefiniteError)):
                    stepper.solve(bad, np.ones(structure.n))
                continue
            getattr(structure, change)()
            A, b = structure.matrix(), structure.rng.standard_normal(structure.n)
            x, dense = stepper.solve(A, b), A.toarray()
            if is_definite:
                expected, condition = scaled_dense_solve(A, b)
            else:
                expected, condition = np.linalg.solve(dense, b), np.linalg.cond(dense)
            roots = np.sqrt(abs(dense.diagonal())) if is_definite else 1
            limit = (1e-14 if is_definite else 1e-12) * condition
            assert np.linalg.norm(roots * (x - expected)) <= limit * np.linalg.norm(roots * expected)


def test_memory_stays_flat_over_a_thousand_steps(eager):
    structure, stepper, sizes = Structure(np.random.default_rng(3), True), Stepper(), []
    first = copy.deepcopy(structure)
    changes = ["drift", "drift", "nothing", "yield_locally", "touch", "jump", "touch", "crack", "drift", "drift"]
    tracemalloc.start()
    try:
        for count in range(1000):
            if count % 10 == 0:
                structure.ends, structure.stiffness = first.ends, first.stiffness.copy()
            getattr(structure, changes[count % 10])()
            stepper.solve(structure.matrix(), np.ones(structure.n))
            if count % 200 == 199:
                gc.collect()
                sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert sizes[-1] - sizes[0] < 60_000
    assert all(stepper.counts.values())


def test_a_run_repeats_bit_for_bit_on_any_number_of_threads():
    A, b = poisson(24, 24, 24), vectors(24**3)
    sequence = [drifted(A, 1e-7 * k) for k in range(4)] + [tied(A, [k], [9000 + k]) for k in range(3)]
    steppers = [Stepper(threads=threads) for threads in (1, 3)]
    for matrix in sequence:
        np.testing.assert_array_equal(*(stepper(matrix, b) for stepper in steppers))
    assert steppers[0].counts == steppers[1].counts
    assert steppers[0].counts["extended"]


def test_a_matrix_changed_in_place_is_noticed():
    stepper, A = Stepper(), poisson(60, 60)
    step(stepper, A)
    A.data[A.indptr[7] + 1] += 1e-3  # a diagonal entry that the sample misses
    assert step(stepper, A) == "updated"
    other = poisson(30, 120)
    A.data, A.indices, A.indptr = other.data, other.indices, other.indptr
    assert step(stepper, A) in ("extended", "analyzed")


def test_entries_that_scipy_drops_and_brings_back_need_no_analysis():
    stepper, A = Stepper(), poisson(40, 40)
    cracked = with_entry(with_entry(A, 3, 4, 0), 4, 3, 0)
    assert cracked.nnz < A.nnz
    assert [step(stepper, matrix) for matrix in (A, cracked, A)] == ["analyzed", "updated", "updated"]


def test_contact_between_separate_bodies_extends_the_analysis():
    body = with_diagonal(*elastic_body(30, modulus=2e11), 1e30)
    A, n, stepper = sp.block_diag([body] * 3, format="csr"), body.shape[0], Stepper()
    step(stepper, A)
    for k in range(4):
        touching = tied(A, np.arange(900 + k, 910 + k), np.arange(k, 10 + k) + n * (1 + k % 2) + 700, 1e11)
        b = vectors(3 * n)
        np.testing.assert_allclose(stepper(touching, b), cholsolve.solve(touching, b), rtol=1e-7, atol=1e-19)
        assert stepper.last_step.action == "extended"


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize("shift", [0.0, 0.5, np.linspace(0, 1, 1000)], ids=["none", "one", "rows"])
def test_iterated_steps_solve_the_new_matrix(eager, dtype, layout, shift):
    stepper, A, b = Stepper(shift=shift), hermitian_like(poisson(10, 10, 10), dtype), vectors(1000, 3, dtype=dtype)
    for amount in (0, 1e-4, 2e-4):
        shifted = drifted(A, amount) + sp.diags(shift * np.ones(1000))
        assert backward_error(shifted, stepper(drifted(A, amount).asformat(layout), b), b) < 1e-14
    assert stepper.last_step.action == "iterated"
    assert backward_error(shifted, stepper.factor.solve(b), b) < 1e-14


def test_a_looser_tolerance_takes_fewer_iterations(eager):
    counts = []
    for tolerance in (1e-6, None):
        stepper, A = Stepper(tolerance=tolerance), poisson(10, 10, 10)
        step(stepper, A), step(stepper, drifted(A, 1e-3), tolerance or 1e-14)
        counts.append(stepper.last_step.iterations)
    assert 0 < counts[0] < counts[1]


def test_drifting_into_a_singular_or_indefinite_matrix_is_not_silent(eager):
    free, b = neumann(10, 10, 10), vectors(1000)
    for last, complaint in [
        (0.0, (IllConditionedWarning, NotPositiveDefiniteError)),
        (-1e-7, NotPositiveDefiniteError),
    ]:
        stepper = Stepper()
        step(stepper, free + 1e-7 * sp.eye(1000))
        with warnings.catch_warnings(), pytest.raises(complaint):
            warnings.simplefilter("error")
            stepper(sp.csr_array(free + last * sp.eye(1000)), b - b.mean())
        step(stepper, free + sp.eye(1000))


def test_bad_input_does_not_cost_the_factor():
    stepper, A = Stepper(), poisson(8, 8)
    step(stepper, A)
    for bad, b in [(with_entry(A, 0, 1, 5), 64), (with_entry(poisson(9), 1, 1, np.inf), 9), (A, 63), (A[:, :9], 64)]:
        with pytest.raises(InputError):
            stepper(bad, np.ones(b))
        assert step(stepper, A) == "reused"


def test_single_precision_factors_give_double_precision_answers():
    stepper = Stepper(dtype=np.float32)
    for amount in (0, 0.1):
        step(stepper, drifted(poisson(20, 20), amount))
    assert stepper.factor.dtype == np.float32


def test_the_dtype_may_change_between_steps():
    stepper, A = Stepper(), poisson(12, 12)
    for dtype, tolerance in [(np.float32, 1e-6), (np.float64, 1e-14), (np.complex128, 1e-14), (np.float64, 1e-14)]:
        step(stepper, hermitian_like(A, dtype), tolerance, columns=(2,))


def test_saddle_points_whose_constraints_change():
    stepper, K = Stepper(definite=False), poisson(15, 15)
    for seed in (0, 0, 1, 2):
        step(stepper, saddle_point(K, 12, seed), 1e-12)
    assert stepper.factor.inertia == (225, 12, 0)


def test_one_triangle_may_gain_entries():
    stepper, A = Stepper(triangle="lower"), poisson(30, 30)
    for matrix in (A, tied(A, [0], [800])):
        b = vectors(900)
        assert backward_error(matrix, stepper(sp.tril(matrix), b), b) < 1e-14
    assert stepper.last_step.action == "extended"


def test_its_factor_may_be_refactored_by_the_caller():
    stepper, A = Stepper(), poisson(8, 8)
    assert stepper.factor is None
    step(stepper, A)
    stepper.factor.refactor(2 * A)
    assert step(stepper, A) == "refactored"


def test_a_copy_has_the_options_and_starts_afresh():
    stepper = Stepper(definite=False)
    step(stepper, -poisson(5))
    assert step(pickle.loads(pickle.dumps(stepper)), -poisson(5)) == "analyzed"
    assert step(copy.deepcopy(Stepper()), poisson(5)) == "analyzed"


@pytest.mark.parametrize("options", [{"tolerance": 0}, {"tolerance": "tight"}, {"orderng": "amd"}, {"method": "lu"}])
def test_bad_options_are_refused_at_once(options):
    with pytest.raises(InputError, match=next(iter(options))[:5]):
        Stepper(**options)


def test_a_new_factor_takes_the_old_ones_room_unless_the_caller_holds_that():
    stepper, held = cholsolve.Stepper(), []

    def room_after(side):
        A, b = poisson(side, side), vectors(side**2)
        assert backward_error(A, stepper.solve(A, b), b) < 1e-14
        return stepper._current.reuse.form.engine.store.storage

    first = room_after(50)
    assert np.shares_memory(first, second := room_after(48))
    assert not np.shares_memory(second, third := room_after(60))
    assert np.shares_memory(third, room_after(66))
    with pytest.raises(cholsolve.InputError):
        stepper.solve(np.nan * poisson(64, 64), np.ones(64**2))
    held.append(stepper.factor)
    assert not np.shares_memory(third, room_after(62))
    room_after(61)
    assert_solves(held[0], poisson(66, 66))


def test_a_singular_matrix_is_doubted_at_every_step():
    stepper, A = cholsolve.Stepper(), neumann(20, 20) + 1e-15 * sp.eye(400)
    for _ in range(2):
        with pytest.warns(cholsolve.IllConditionedWarning):
            stepper.solve(A, np.ones(400))
    assert stepper.last_step.action == "reused"
