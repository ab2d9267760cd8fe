"""Dense `eigh` is the judge, on a problem from which all that is awkward has been eliminated by hand."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from models import elastic_body, in_units, saddle_point, with_diagonal, with_dirichlet_rows
from scipy.sparse.linalg import aslinearoperator
from support import hermitian_like, neumann, poisson, random_spd, with_entry

import cholsolve
from cholsolve import vibration
from cholsolve.eigen import shifted, slicing
from cholsolve.structure.analyses import Analyses

CUBE = poisson(6, 6, 6)
STEEL, LEFT = elastic_body(3, 3, modulus=2e11)
LINE = sp.diags([[1.0] * 3, [2.0, 4, 4, 2], [1.0] * 3], [-1, 0, 1]) / 18
MASS = sp.csr_array(7850 * sp.kron(sp.kron(LINE, sp.kron(LINE, LINE)), sp.eye(3)))
FREE = np.setdiff1d(np.arange(192), LEFT)


def dense(K, M=None, basis=None):
    K, M = K.toarray(), np.eye(K.shape[0]) if M is None else M.toarray()
    return (
        scipy.linalg.eigvalsh(K, M)
        if basis is None
        else scipy.linalg.eigvalsh(basis.T @ K @ basis, basis.T @ M @ basis)
    )


def assert_modes(found, K, M, expected, noise=0.0):
    """`noise` is the dense solver's absolute error."""
    (values, x), M = found, sp.eye(K.shape[0]) if M is None else M
    np.testing.assert_allclose(values, expected, rtol=1e-10, atol=noise)
    assert (np.diff(values) >= 0).all()
    np.testing.assert_allclose(x.conj().T @ (M @ x), np.eye(len(values)), atol=1e-12)
    weights = 1 / np.sqrt(np.where(K.diagonal() == 0, 1 / max(abs(K.diagonal()).max(), 1), abs(K.diagonal())))[:, None]
    residuals, terms = K @ x - M @ x * values, abs(K) @ abs(x) + abs(M) @ abs(x) * (abs(values) + 1e9 * noise)
    assert (np.linalg.norm(weights * residuals, axis=0) <= 1e-9 * np.linalg.norm(weights * terms, axis=0)).all()


def massless_nodes(token=0.0):
    has_mass = np.arange(192) // 3 % 3 == 0
    follows, K = np.eye(192)[:, has_mass], STEEL.toarray()
    follows[~has_mass] = -np.linalg.solve(K[~has_mass][:, ~has_mass], K[~has_mass][:, has_mass])
    return STEEL, sp.diags(100.0 * has_mass + token), dense(STEEL, sp.diags(100.0 * has_mass), follows)


def multipliers():
    A = saddle_point(STEEL, 20)
    allowed = scipy.linalg.null_space(A[192:, :192].toarray())
    return A, sp.block_diag([MASS, sp.csr_array((20, 20))]), dense(STEEL, MASS, allowed)


def mass_of_low_rank():
    G = np.eye(216, 40) + np.eye(216, 40, -77) - np.eye(216, 40, -101)
    return CUBE, sp.csr_array(G @ G.T), 1 / np.linalg.eigvalsh(G.T @ np.linalg.solve(CUBE.toarray(), G))[::-1]


def clamped(K, M):
    return K, M, dense(STEEL, MASS, np.eye(192)[:, FREE])


def plain(K, M=None):
    return K, M, dense(K, M)


UNITS, UNUSED = 10 ** np.random.default_rng(0).uniform(-8, 8, 192), sp.diags(1.0 * np.isin(np.arange(192), FREE))
PROBLEMS = {
    "cube": lambda: plain(CUBE),
    "hermitian": lambda: plain(hermitian_like(CUBE, complex), random_spd(216, 0.02, dtype=complex)),
    "free body": lambda: plain(STEEL, MASS),
    "two materials": lambda: plain(elastic_body(3, 3, 1e4, 2e7)[0], MASS),
    "mixed units": lambda: (in_units(STEEL, UNITS), in_units(MASS, UNITS), dense(STEEL, MASS)),
    "twelve free bodies": lambda: plain(sp.block_diag([neumann(4, 3)] * 12, "csr")),
    "massless nodes": massless_nodes,
    "token masses": lambda: massless_nodes(1e-30),
    "penalties": lambda: clamped(with_diagonal(STEEL, LEFT, 1e30), MASS),
    "Dirichlet rows": lambda: clamped(with_dirichlet_rows(STEEL, LEFT), with_dirichlet_rows(MASS, LEFT, 0.0)),
    "unused unknowns": lambda: clamped(UNUSED @ STEEL @ UNUSED, UNUSED @ MASS @ UNUSED),
    "multipliers": multipliers,
    "mass of low rank": mass_of_low_rank,
    "indefinite": lambda: plain(CUBE - 5 * sp.eye(216)),
    "stiff foundation": lambda: plain(CUBE + 1e6 * sp.eye(216)),
    "dense band": lambda: plain(sp.diags(np.append([1.0, 2, 3], 1e3 + np.linspace(0, 1e-3, 200)))),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_lowest_and_a_band(name):
    K, M, expected = PROBLEMS[name]()
    noise = 1e-14 * abs(expected).max()
    for k in (3, 22):
        assert_modes(cholsolve.modes(K, M, k), K, M, expected[:k], noise)
    gaps = np.flatnonzero(np.diff(expected) > 1e-9 * abs(expected[1:]) + 1e3 * noise)
    first, last = gaps[gaps >= 7][0], gaps[gaps >= 30][0]
    band = [expected[i : i + 2].mean() for i in (first, last)]
    assert_modes(cholsolve.modes(K, M, between=band), K, M, expected[first + 1 : last + 1], noise)


@pytest.mark.parametrize("seed", range(12))
def test_every_mode_of_a_small_pencil(seed):
    K, M = random_spd(n := 1 + seed**2 // 2, 0.3, seed) - 3 * sp.eye(n), random_spd(n, 0.2, seed + 1)
    assert_modes(cholsolve.modes(K, M, n), K, M, dense(K, M), 1e-13)
    assert_modes(cholsolve.modes(K, M, between=(-np.inf, np.inf)), K, M, dense(K, M), 1e-13)


def test_a_band_has_the_whole_clusters_at_its_ends():
    expected = dense(CUBE)
    assert_modes(cholsolve.modes(CUBE, between=(expected[2], expected[12])), CUBE, None, expected[1:17])
    assert len(cholsolve.modes(STEEL, MASS, between=(0, 0)).values) == 6
    assert cholsolve.modes(CUBE, between=(0, 0.5)).vectors.shape == cholsolve.modes(CUBE, k=0).vectors.shape == (216, 0)
    steps = np.random.default_rng(1).choice([-3.0, 0, 1, 2, 1e5], 200)
    for band in ((-3, 0), (0, 1), (2, 1e5)):
        found = cholsolve.modes(sp.diags(steps), between=band).values
        np.testing.assert_allclose(found, np.sort(steps[np.isin(steps, band)]), atol=1e-15)


@pytest.mark.parametrize("seed", range(40))
def test_loose_networks_of_springs_with_massless_nodes(seed):
    rng, n = np.random.default_rng(seed), 5 + 2 * seed
    B = np.eye(n)[rng.integers(0, n, n)] - np.eye(n)[rng.integers(0, n, n)]
    K, masses = B.T * 10 ** rng.uniform(-2, 2, n) @ B, 10 ** rng.uniform(-2, 2, n) * (np.arange(n) % 2 == 0)
    is_held = (np.arange(n) % 10 == 1) & (seed % 2 == 0)
    heavy, light = masses > 0, (masses == 0) & ~is_held
    passed_on = K[heavy][:, light] @ np.linalg.pinv(K[light][:, light], 1e-13) @ K[light][:, heavy]
    expected = scipy.linalg.eigvalsh(K[heavy][:, heavy] - passed_on, np.diag(masses[heavy]))
    for k in (1, len(expected) // 2 + 1):
        values = cholsolve.modes(K + np.diag(1e30 * is_held), np.diag(masses), k).values
        np.testing.assert_allclose(values, expected[:k], 1e-8, 1e-10)


@pytest.mark.parametrize("noise", [1e-30, -1e-30, 1e-18])
def test_noise_where_a_zero_should_be(noise):
    K, M = sp.bmat([[poisson(6), sp.eye(6, 1)], [sp.eye(1, 6), [[noise]]]]), sp.diags([1.0] * 6 + [0])
    np.testing.assert_allclose(cholsolve.modes(K, M, 2).values, dense(poisson(5))[:2])
    exact, noisy = (sp.diags([1.0, 1, 1, mass, 1, 1]) for mass in (0, -abs(noise)))
    assert np.array_equal(*(cholsolve.modes(poisson(6), M, 2).values for M in (exact, noisy)))


def test_a_mode_that_rounding_could_move_into_the_band_comes_with_a_warning():
    chain = poisson(10_000)
    lowest = 16 * np.sin(np.pi / 20_002) ** 4
    with pytest.warns(cholsolve.IllConditionedWarning, match="outside the band"):
        assert len(cholsolve.modes(chain @ chain, between=(1.5 * lowest, 3 * lowest)).values) == 1


@pytest.fixture
def shifts(monkeypatch):
    """Those that are factored in double precision from now on."""
    seen, count = [], shifted.Shifted.count
    monkeypatch.setattr(shifted.Shifted, "count", lambda self, shift: seen.append(shift) or count(self, shift))
    return seen


@pytest.mark.parametrize("value", [0.0, 7.0])
def test_k_may_cut_a_huge_cluster(value, shifts):
    assert_modes(cholsolve.modes(K := value * sp.eye(3000, format="csr"), 5), K, None, [value] * 5, 1e-20)
    assert len(shifts) <= 4


def test_the_modes_of_the_penalties_themselves():
    values = cholsolve.modes(with_diagonal(poisson(20), [0, 1, 19], 1e30), k=20).values
    np.testing.assert_allclose(values, np.append(dense(poisson(17)), [1e30] * 3), rtol=1e-12)


def test_a_count_exposes_a_mode_that_the_iterations_miss(monkeypatch):
    """Two equal chains, of which the first run can only see one."""
    K, runs, lanczos = sp.block_diag([poisson(150)] * 2, "csr"), [], slicing.lanczos

    def blind_at_first(pencil, factor, locked, wanted, start, report):
        start[150:] *= len(runs) > 0
        runs.append(lanczos(pencil, factor, locked, wanted, start, report))
        return runs[-1]

    monkeypatch.setattr(slicing, "lanczos", blind_at_first)
    assert_modes(cholsolve.modes(K, k=6), K, None, dense(K)[:6], 1e-14)
    assert runs[0].vectors.size and not runs[0].vectors[150:].any()


def test_it_says_why_it_is_stuck(monkeypatch):
    monkeypatch.setattr("cholsolve.eigen.locking.Locked.admit", lambda *_: np.empty(0))
    with pytest.raises(cholsolve.CholsolveError, match=r"stuck near the eigenvalue .* with 0 found"):
        cholsolve.modes(poisson(10), k=2)


def test_one_analysis_two_factorizations_and_steady_progress(monkeypatch, shifts):
    analyses, analyze, seen = [], Analyses.analyze, []
    monkeypatch.setattr(Analyses, "analyze", lambda *arguments: analyses.append(1) or analyze(*arguments))
    before = STEEL.data.copy(), MASS.data.copy()
    cholsolve.modes(STEEL, MASS, 14, progress=seen.append)
    assert (len(analyses), len(shifts)) == (1, 2)
    assert seen == sorted(seen) and len(set(seen)) > 4 and seen[-1] == 1 > seen[-2]
    assert np.array_equal(before[0], STEEL.data) and np.array_equal(before[1], MASS.data)


def test_any_storage():
    K, M = hermitian_like(poisson(5, 4), complex), random_spd(20, 0.2)
    for given, options in [
        ((K.tocsc(), M.tocoo()), {}),
        ((K.toarray(), M.toarray().tolist()), {"ordering": "natural", "threads": 1}),
        ((sp.triu(K), sp.triu(M, format="csc")), {"triangle": "upper"}),
        ((K + 1e-9 * sp.triu(K, 1) - 1e-9 * sp.tril(K, -1), M), {"check": 1e-6}),
    ]:
        assert_modes(cholsolve.modes(*given, 5, **options), K, M, dense(K, M)[:5])


class TestInSinglePrecision:
    """The way of large 3d problems, forced on small ones."""

    @pytest.fixture(autouse=True)
    def always_heavy(self, monkeypatch):
        monkeypatch.setattr(vibration, "HEAVY", 0)

    @pytest.mark.parametrize("k", [3, 12])
    @pytest.mark.parametrize("kind", ["cube", "free", "penalties", "massless"])
    def test_it_needs_no_double_factor(self, kind, k, shifts):
        K, M = (neumann if kind == "free" else poisson)(11, 11, 11), sp.eye(1331)
        line = (2 - 2 * np.cos(np.pi * np.arange(11) / 11)) if kind == "free" else dense(poisson(11))
        lines = [line, line, line]
        if kind == "penalties":
            K, lines[0] = with_diagonal(K, np.arange(121), 1e30), dense(poisson(10))
        if kind == "massless":  # each node is tied to a massless one, which follows it freely
            K, M = sp.bmat([[K + M, -M], [-M, M]], "csr"), sp.diags(1.0 * (np.arange(2662) < 1331))
        assert_modes(cholsolve.modes(K, M, k), K, M, np.sort(sum(np.ix_(*lines)), None)[:k], 1e-14)
        assert not shifts

    @pytest.mark.parametrize("kind", ["slender", "indefinite", "multiple"])
    def test_it_gives_way_to_double_precision(self, kind, shifts):
        chain, line = poisson(1100), 4 * np.sin(np.pi * np.arange(1, 5) / 2202) ** 2
        K, expected = {
            "slender": (chain @ chain, line**2),
            "indefinite": (chain - sp.eye(1100), line - 1),
            "multiple": (sp.block_diag([poisson(30)] * 40, "csr"), dense(poisson(30))[[0] * 4]),
        }[kind]
        assert_modes(cholsolve.modes(K, k=4), K, None, expected, 1e-15)
        assert shifts

    def test_a_count_that_rounding_has_changed_is_not_believed(self, monkeypatch):
        """In single precision, the shift and the eigenvalue change places."""
        verdicts = []

        def judge(pencil, factor, *_):
            for shift in (lowest / 2, *(lowest * (1 + 1e-9 * sign) for sign in (-1, 1))):
                verdicts.append(factor.count(shift) is not None and factor.has_true_count(np.random.default_rng(0)))

        monkeypatch.setattr(vibration, "lowest_by_davidson", judge)
        lowest = 3 * dense(poisson(11))[0]
        cholsolve.modes(poisson(11, 11, 11), k=1)
        assert verdicts == [True, False, False]


GRID, EYE = poisson(4, 3), sp.eye(12, format="csr")


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((GRID, EYE), {}, "either k"),
        ((GRID, EYE, 2), {"between": (0, 1)}, "either k"),
        ((GRID, EYE, 2.5), {}, "k must be a whole number"),
        ((GRID, EYE, 13), {}, "at most 12 finite modes"),
        ((GRID, np.ones((12, 12)), 2), {}, "only 1 finite modes"),
        ((GRID,), {"between": (2, 1)}, "a <= b"),
        ((GRID,), {"between": (0, np.nan)}, "two real numbers"),
        ((GRID,), {"k": 2, "sigma": 0}, "unknown option 'sigma'"),
        ((GRID, sp.eye(5), 2), {}, "K has 12 rows, but M has 5"),
        ((GRID, np.ones(12), 2), {}, "M: the matrix must be square.*diags"),
        ((aslinearoperator(GRID), EYE, 2), {}, "K: an operator"),
        ((GRID, with_entry(EYE, 3, 3, np.nan), 2), {}, r"M: entry \(3, 3\) is nan"),
        ((with_entry(GRID, 0, 1, 5), EYE, 2), {}, "K: the matrix is not symmetric"),
        ((sp.tril(GRID), EYE, 2), {}, "K: .*triangle='lower'"),
        ((sp.triu(GRID), GRID, 2), {}, "K: .*triangle='upper'"),
        ((GRID, with_entry(EYE, 3, 3, -1), 2), {}, r"semidefinite.*\(3, 3\) is -1"),
        ((GRID, GRID - 3.5 * EYE, 2), {}, "semidefinite.*outweighs"),
        ((GRID, GRID - 2 * EYE, 2), {}, "semidefinite.*2 of its eigenvalues"),
    ],
)
def test_what_is_refused(arguments, options, cause):
    with pytest.raises(cholsolve.InputError, match=cause):
        cholsolve.modes(*arguments, **options)


def test_the_iterations_notice_an_indefinite_mass_that_is_too_large_to_factor(monkeypatch):
    monkeypatch.setattr(shifted, "CHEAP_FLOPS", 0)
    with pytest.raises(cholsolve.InputError, match="negative kinetic energy"):
        cholsolve.modes(CUBE, CUBE - 2 * sp.eye(216), 5)
