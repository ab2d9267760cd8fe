"""Compiling the kernels ahead of use, by running small problems through them."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import reduce

import numpy as np
import scipy.sparse as sp

import cholsolve
from cholsolve.eigen.meter import Meter
from cholsolve.eigen.pencil import read_pencil
from cholsolve.eigen.shifted import RoughlyShifted
from cholsolve.engine.storage import DenseStore
from cholsolve.gradients.entries import Entries
from cholsolve.inputs.options import CHOICES, DTYPES, AnalysisOptions, FactorOptions
from cholsolve.kernels.routines import solve_routines
from cholsolve.records import DEFINITE, INDEFINITE
from cholsolve.runtime.loader import builtin_for
from cholsolve.runtime.signatures import kind_of
from cholsolve.solves.sweeps import sweep_subtree
from cholsolve.structure.analyses import Analyses, analyze_matrix
from cholsolve.structure.steps import schedule_of
from cholsolve.symbolic.row_blocks import LOWEST

NOT_SHIPPED = "cholsolve.comparison."  # a test holds every other kernel to be on the common path


def compile_kernels(dtypes: list[str], everything: bool, progress: Callable[[float], None]) -> None:
    _run([_usual, _over_ranks, *([_features, _alternatives] if everything else [])], dtypes, progress)


def run_common_path() -> None:
    """All that a wheel has kernels for."""
    _run([_usual, _over_ranks, _features], ["float64"], lambda _: None)


def _run(stages: list[Callable[[sp.csr_array], None]], dtypes: list[str], progress: Callable[[float], None]) -> None:
    chain = sp.diags([-1.0, 2.5, -1.0], [-1, 0, 1], shape=(8, 8), format="csr")
    cube = reduce(sp.kronsum, [chain] * 3)
    jobs = [(stage, sp.csr_array(A, dtype=dtype)) for dtype in dtypes for stage in stages for A in (cube, chain)]
    for done, (stage, A) in enumerate(jobs):
        stage(A)
        progress((done + 1) / len(jobs))
    large = sp.kronsum(cube, sp.kronsum(chain, chain[:2, :2]))  # enough to be cut into tasks
    for ordering in ("auto", "dissection", "natural", "amd"):
        cholsolve.analyze(large, ordering=ordering)
    cholsolve.analyze(cube, reorder="tsp", merge=0.125)


def _usual(A: sp.csr_array) -> None:
    long_indices = A.copy()
    long_indices.indices = A.indices.astype(np.int64)
    for matrix, check in ((A, True), (A.tocoo(), False)):
        factor = cholsolve.cholesky(matrix, check=check).refactor(long_indices).refactor(A.tocoo())
        factor.solve(np.ones(A.shape[0], A.dtype))
        factor.solve(np.ones((A.shape[0], 8), A.dtype))
    cholsolve.solve(A, np.ones(A.shape[0]))
    for dtype in DTYPES:
        factor.solve(np.ones(A.shape[0], dtype))


def _over_ranks(A: sp.csr_array) -> None:
    """Only a factor that is spread over MPI ranks runs this kernel, so here it is loaded without being run."""
    structure = analyze_matrix(A, AnalysisOptions(), 1)[0]
    store = DenseStore(schedule_of(structure), structure.storage_size, A.dtype, DEFINITE)
    routines, numbers = solve_routines(A.dtype, 1, DEFINITE), store.reciprocals
    arguments = store.triangle(structure.place), routines, numbers, numbers, 0, 0
    builtin_for(inspect.unwrap(sweep_subtree), kind_of(arguments))


def _features(A: sp.csr_array) -> None:
    factor, changed, b = cholsolve.cholesky(A, last=[0]), A.copy(), np.ones((A.shape[0], 8))
    changed[0, 0] += 1
    factor.refactor(changed, incremental=True).inverse_diagonal()
    factor.condest()
    factor.solve(b, refine=10)
    factor.L  # noqa: B018
    factor.solve(sp.eye(A.shape[0], 8))
    cholsolve.Gram(A)(A)
    _modes_and_gradients(A)
    with suppress(cholsolve.NotSymmetricError):  # rounding errors beside a penalty call for the careful test too
        factor.refactor(A + sp.eye(A.shape[0], k=1).multiply(A))
    stepper, coupling = cholsolve.Stepper(), sp.eye(A.shape[0], k=A.shape[0] - 1) / 8
    for matrix in (A, changed, A + coupling + coupling.T):
        stepper.solve(matrix, b[:, 0])
    _pivoting(A)
    _compressing(A)


def _compressing(A: sp.csr_array) -> None:
    """A dense matrix is the smallest that has compressed panels. A smaller one is only in single precision."""
    for size, dtype in ((LOWEST, None), (LOWEST, A.dtype), (LOWEST // 4, None)):
        factor = cholsolve.cholesky(1 + np.eye(size, dtype=A.dtype), compress=True, dtype=dtype)
        for columns in (1, 8):
            factor.solve(np.ones((size, columns)))


def _modes_and_gradients(A: sp.csr_array) -> None:
    """Only large problems take the way of single precision by themselves, and only a framework asks for gradients."""
    cholsolve.modes(A, k=2)
    pencil, meter = read_pencil(A, None, None, True, 1), Meter(None)
    structure = Analyses(pencil.pattern, AnalysisOptions()).analyze(INDEFINITE, pencil.at(0))
    (rough := RoughlyShifted(pencil, structure, FactorOptions(), meter)).count(0)
    for columns in (1, 8):
        rough.solve_scaled(vectors := np.ones((pencil.n, columns), pencil.dtype))
    Entries(pencil.pattern, True).outer(vectors, vectors)


def _pivoting(A: sp.csr_array) -> None:
    n = A.shape[0]
    constraints, floating = sp.eye(n // 2, n), A - sp.diags(A @ np.ones(n, A.dtype))
    pairs, saddle = sp.bmat([[None, A], [A, None]]), sp.bmat([[A, constraints.T], [constraints, None]])
    for matrix in (A - A[0, 0].real * sp.eye(n), saddle, pairs, floating):
        factor = cholsolve.ldl(matrix, dtype=A.dtype)
        for columns in (1, 8):
            factor.solve(matrix @ np.eye(matrix.shape[0], columns), refine=10)
    pivoted = cholsolve.analyze(pairs + 9 * sp.eye(2 * n), definite=False, ordering="natural").factor(
        pairs, dtype=A.dtype
    )
    pivoted.refactor(pairs, incremental=True).inverse_diagonal()
    windy = A + sp.tril(A, -1).multiply(1 + np.arange(n) % 3)
    automatic = cholsolve.cholesky(A, form="auto").refactor(sp.diags(1.0 + np.arange(n)) @ A)
    for factor in (automatic.refactor(windy), cholsolve.lu(sp.csr_array(windy)[np.roll(np.arange(n), n // 2 + 1)])):
        factor.solve(np.ones((n, 8)), trans="T")
        factor.slogdet()
    cholsolve.ldl(sp.bmat([[sp.eye(70), np.ones((70, 1))], [np.ones((1, 70)), None]]), dtype=A.dtype)


def _alternatives(A: sp.csr_array) -> None:
    analysis = cholsolve.analyze(A)
    for method in CHOICES["method"]:
        analysis.factor(A, method=str(method))
