"""`cholsolve.compat.scipy` beside SciPy, on systems that are large enough to be ours."""

import copy
import gc
import inspect
import sys
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as theirs
from models import saddle_point, windy, with_diagonal, with_dirichlet_rows
from support import backward_error, neumann, poisson, run, run_python, vectors

from cholsolve.compat import scipy as ours
from cholsolve.compat.recent import CAPACITY, DEFAULT_BUDGET

GRID, N = poisson(31, 30), 930
KINDS = {
    "definite": GRID,
    "negative": -GRID,
    "saddle point": saddle_point(poisson(30, 30), 30),
    "Dirichlet rows": with_dirichlet_rows(GRID, [0, 77]),
    "windy": windy(GRID),
    "rolled": windy(GRID)[np.roll(np.arange(N), 400)],
    "triangular": sp.csr_array(sp.tril(GRID @ GRID)),
    "damped": GRID + 0.1j * sp.eye_array(N),
}


@pytest.fixture(autouse=True)
def blank_cache():
    ours.clear_cache()
    yield
    ours.set_cache_budget(DEFAULT_BUDGET)


def outcome(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
        except Exception as error:
            result = error
    return result, [(each.category, str(each.message)) for each in caught]


def assert_alike(call):
    """`call` gets either module."""
    (mine, my_warnings), (other, other_warnings) = (outcome(lambda m=module: call(m)) for module in (ours, theirs))
    assert (type(mine), my_warnings) == (type(other), other_warnings), mine
    if not isinstance(other, Exception):
        assert (mine.shape, mine.dtype) == (other.shape, other.dtype)
        mine, other = (each.toarray() if sp.issparse(each) else each for each in (mine, other))
        tolerance = 1e4 * np.finfo(other.dtype).eps * abs(np.nan_to_num(other)).max()
        np.testing.assert_allclose(mine, other, rtol=0, atol=tolerance)


def served():
    return sum(ours.cache_info()[:2])


@pytest.mark.parametrize("name", ["spsolve", "splu", "factorized"])
def test_the_arguments_are_scipys(name):
    mine, other = (list(inspect.signature(getattr(module, name)).parameters) for module in (ours, theirs))
    assert mine == other


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_matrix])
def test_every_kind_of_matrix(kind, layout):
    A, b = layout(KINDS[kind]), vectors(N, 2, dtype=KINDS[kind].dtype)
    assert backward_error(KINDS[kind], ours.spsolve(A, b), b) < 1e-13
    factor = ours.splu(A.tocsc())
    for trans, matrix in (("N", KINDS[kind]), ("T", KINDS[kind].T), ("h", KINDS[kind].conj().T)):
        assert backward_error(matrix, factor.solve(b, trans), b) < 1e-13
    rows, columns = np.argsort(factor.perm_r), np.argsort(factor.perm_c)
    assert abs(factor.L @ factor.U - KINDS[kind][rows][:, columns]).max() < 1e-12
    assert (factor.L.diagonal() == 1).all() and sp.triu(factor.L, 1).nnz == sp.tril(factor.U, -1).nnz == 0
    assert served() == 2


@pytest.mark.parametrize("of_A", [np.int8, np.int64, np.float32, np.float64, np.complex64])
@pytest.mark.parametrize("of_b", [bool, np.int64, np.float32, np.float64, np.complex128])
def test_dtypes(of_A, of_b):
    A, b = sp.csc_array(GRID + sp.eye_array(N), dtype=of_A), np.ones(N, of_b)
    assert_alike(lambda module: module.spsolve(A, b))
    assert_alike(lambda module: module.factorized(A)(b))
    assert served() == 2


B = vectors(N, 3)
RIGHT_SIDES = {
    "list": B[:, 0].tolist(),
    "column": B[:, :1],
    "sparse column": sp.csc_array(B[:, :1]),
    "sparse columns": sp.csc_array(B * (B > 2)),
    "sparse rows": sp.csr_matrix(B * (B > 2)),
    "not finite": np.where(B[5, 1] == B, np.nan, B),
    "short": B[1:],
    "deep": B[:, :, None][1:],
    "number": 1.0,
}


@pytest.mark.parametrize("name", RIGHT_SIDES)
def test_right_hand_sides(name):
    for layout in (sp.csr_matrix, sp.csc_array, sp.coo_array):
        assert_alike(lambda module, layout=layout: module.spsolve(layout(GRID), RIGHT_SIDES[name]))
    assert_alike(lambda module: module.splu(GRID).solve(RIGHT_SIDES[name]))


def twinned(A):
    """With two more unknowns, whose equations are the same."""
    return sp.block_diag([A, np.ones((2, 2))], format="csc")


@pytest.mark.parametrize(
    "A",
    [
        sp.csc_array(with_dirichlet_rows(GRID, [5], 0.0)),
        sp.csc_array(with_dirichlet_rows(GRID, [5], 0.0).T),
        twinned(poisson(32, 29)),
        twinned(windy(poisson(32, 29))),
        sp.csc_array(with_diagonal(GRID, [5], np.nan)),
        sp.csc_array(GRID[:, 1:]),
    ],
    ids=["empty row", "empty column", "twins", "windy twins", "NaN", "not square"],
)
def test_matrices_that_scipy_refuses(A):
    for _ in range(2):
        assert_alike(lambda module: module.spsolve(A, B[:, 0]))
        assert_alike(lambda module: module.spsolve(A, sp.csc_array(B)))
        assert_alike(lambda module: module.splu(A).solve(B))


def test_options_are_checked_and_shape_the_triangles():
    A = sp.csc_array(GRID)
    assert_alike(lambda module: module.spsolve(A, B, permc_spec="best"))
    assert_alike(lambda module: module.splu(A, options={"Speed": 11}))
    assert_alike(lambda module: module.splu(A).solve(B, "X"))
    assert_alike(lambda module: copy.copy(module.splu(A)))
    assert_alike(lambda module: module.splu(A, "NATURAL", diag_pivot_thresh=0, relax=1).U)


def test_a_floating_body_is_solved_and_loads_that_do_not_balance_are_warned_of():
    A, b = sp.csc_array(0.1 * neumann(31, 30)), B[:, 0] - B[:, 0].mean()
    assert abs(A @ ours.spsolve(A, b) - b).max() < 1e-12
    with pytest.warns(theirs.MatrixRankWarning, match="not in its range") as caught:
        x = ours.spsolve(A, b + 1)
    assert [each.filename for each in caught] == [__file__] and np.array_equal(x, theirs.spsolve(A, b + 1))


def test_shift_and_invert_at_an_eigenvalue_finds_it():
    A = sp.csc_array(0.1 * neumann(31, 30))
    inverse = theirs.LinearOperator(A.shape, ours.factorized(A))
    assert abs(theirs.eigsh(A, 1, sigma=0, OPinv=inverse, v0=B[:, 0])[0]) < 1e-12


def test_after_a_singular_matrix_its_pattern_goes_to_scipy_for_a_while():
    ours.splu(sp.csc_array(0.1 * neumann(31, 30)))
    kinds = [isinstance(ours.splu(sp.csc_array(GRID)), theirs.SuperLU) for _ in range(12)]
    assert kinds == [True] * 10 + [False] * 2


def test_a_solve_function_can_be_copied_and_keeps_a_matrix_a_matrix():
    assert_alike(lambda module: copy.deepcopy(module.factorized(sp.csc_array(GRID)))(B.view(np.matrix)))


def test_a_small_system_goes_to_scipy():
    assert isinstance(ours.splu(sp.csc_array(poisson(10, 10))), theirs.SuperLU)
    assert ours.spsolve(sp.csc_array([[2.0]]), [1.0]) == 0.5 and served() == 0


def test_a_loop_analyses_each_pattern_once_whatever_its_values():
    for A in (GRID, GRID, windy(GRID), poisson(32, 29), 2 * GRID, -poisson(32, 29)):
        assert backward_error(A, ours.spsolve(A, b := B[: A.shape[0]]), b) < 1e-13
    assert ours.cache_info()[:3] == (4, 2, 2)


@pytest.mark.parametrize("kind", ["definite", "windy", "rolled"])
def test_a_pattern_that_flickers_settles_on_its_union(kind):
    entries = sp.coo_array(KINDS[kind])
    rows, columns = entries.row, entries.col
    rows = (rows - 400) % N if kind == "rolled" else rows
    for dropped in (0, 1, 2, 0, 1, 3, 4):
        is_kept = (abs(rows - columns) != 1) | (np.minimum(rows, columns) % 50 != dropped)
        A = sp.csr_array((entries.data[is_kept], (entries.row[is_kept], columns[is_kept])), (N, N))
        assert A.nnz < entries.nnz and backward_error(A, ours.spsolve(A, B), B) < 1e-13
    assert ours.cache_info()[:3] == (5, 2, 1)


@pytest.mark.parametrize("kind", ["definite", "saddle point", "windy"])
def test_a_factor_stays_whatever_happens_to_its_matrix_or_the_cache(kind):
    A = sp.csc_array(KINDS[kind], copy=True)
    solves = [ours.factorized(A)]
    for _ in range(3):
        A.data *= 2
        ours.spsolve(A, B)
        solves.append(ours.factorized(A))
    A.data[:], A.indices[:] = 0, 0
    assert ours.cache_info().misses == 1
    ours.clear_cache()
    for step, solve in enumerate(solves):
        assert backward_error(2**step * KINDS[kind], solve(B), B) < 1e-13


def test_unsorted_indices_and_duplicates_that_are_then_tidied_in_place():
    A = sp.csr_array((np.repeat(GRID.data / 2, 2), np.repeat(GRID.indices, 2), 2 * GRID.indptr))
    A = A[:, order := np.random.default_rng(0).permutation(N)][order]
    for _ in range(2):
        x = ours.spsolve(A, B)
        A.sum_duplicates()
        assert backward_error(A, x, B) < 1e-14


@pytest.mark.parametrize("make", [lambda A: A, windy, lambda A: saddle_point(A, 200)])
def test_the_cache_keeps_within_its_budget_and_clears(make):
    matrices = [make(poisson(40 + k, 40)) for k in range(CAPACITY + 1)]
    for A in matrices:
        ours.spsolve(A, np.ones(A.shape[0]))
    assert ours.cache_info().patterns == CAPACITY
    ours.set_cache_budget(budget := ours.cache_info().bytes // 3)
    assert 0 < ours.cache_info().patterns < CAPACITY
    tracemalloc.start()
    for A in matrices[:5]:
        ours.spsolve(A, np.ones(A.shape[0]))
    held, info = tracemalloc.get_traced_memory()[0], ours.cache_info()
    ours.clear_cache()
    gc.collect()
    left = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert info.bytes / 4 < held - left <= info.bytes <= budget and left < held / 4


def test_a_factor_beyond_the_budget_is_not_kept_but_its_analysis_is():
    ours.spsolve(GRID, B)
    ours.set_cache_budget(ours.cache_info().bytes - 1)
    for scale in (1, 2, 3):
        assert backward_error(scale * GRID, ours.spsolve(scale * GRID, B), B) < 1e-14
    assert ours.cache_info()[:3] == (2, 2, 1)
    with pytest.raises(ValueError, match="the budget"):
        ours.set_cache_budget(-1)


def test_threads_on_one_pattern():
    def errors(thread):
        matrices = [(1 + thread + step) * (windy(GRID) if (thread + step) % 3 else GRID) for step in range(10)]
        return [backward_error(A, ours.spsolve(A, B), B) for A in matrices]

    with ThreadPoolExecutor(6) as pool:
        assert np.max(list(pool.map(errors, range(6)))) < 1e-13


def test_a_program_runs_unedited(tmp_path):
    (tmp_path / "neighbour.py").write_text("from scipy.sparse.linalg import spsolve")
    (tmp_path / "program.py").write_text("import sys, neighbour; print(neighbour.spsolve.__module__, *sys.argv[1:])")
    launch = [sys.executable, "-m", "cholsolve.compat"]
    assert run(*launch, tmp_path / "program.py", "-m", "--help").stdout == "cholsolve.compat.scipy -m --help\n"
    assert run(*launch, "-m", "program", "3", cwd=tmp_path).stdout == "cholsolve.compat.scipy 3\n"
    assert "there is no file 'lost.py'" in run(*launch, "lost.py", status=2).stderr


def test_a_program_keeps_its_module_and_finds_its_file(tmp_path):
    program = "import atexit, os, pickle\nclass State: pass\nos.chdir('/')\n"
    program += "atexit.register(lambda: print(os.path.exists(__file__), len(pickle.dumps(State())) > 0))"
    (tmp_path / "program.py").write_text(program)
    assert run(sys.executable, "-m", "cholsolve.compat", "program.py", cwd=tmp_path).stdout == "True True\n"


def test_modules_that_were_imported_earlier_are_switched_too():
    code = """
        import scipy.integrate, scipy.sparse.linalg, cholsolve.compat
        from support import *
        cholsolve.compat.replace_scipy()
        A = sp.csc_array(poisson(31, 30))
        scipy.integrate.solve_ivp(lambda t, y: -A @ y, (0, 1), np.ones(930), "BDF", jac=-A)
        assert cholsolve.compat.scipy.cache_info().misses == 1
        assert abs(scipy.sparse.linalg.inv(A := sp.csc_array(poisson(33, 30))) @ A - sp.eye(990)).max() < 1e-12
        print(cholsolve.compat.scipy.cache_info().misses)
    """
    assert run_python(code) == "2\n"


def test_scipys_own_tests_pass_with_no_system_left_to_it_for_being_small(tmp_path):
    printed = run_python(
        """
        import pytest
        import scipy.sparse.linalg._dsolve as home
        from cholsolve.compat import scipy as ours
        ours.FEWEST_ROWS = ours.FEWEST_ENTRIES = 1
        home.spsolve, home.splu, home.factorized = ours.spsolve, ours.splu, ours.factorized
        # One test counts the references that SciPy's C arrays hold to their factor.
        chosen = "(TestFactorized or TestLinsolve or TestSplu) and not lu_refcount"
        status = pytest.main(["-q", "-rf", "-k", chosen, "--pyargs", f"{home.__name__}.tests.test_linsolve"])
        print("status", int(status), "served", sum(ours.cache_info()[:2]) > 50)
        """,
        cwd=tmp_path,
    )
    assert printed.endswith("status 0 served True\n"), printed
