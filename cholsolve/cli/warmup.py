"""Compiling the kernels ahead of use, by running small problems through them."""

from collections.abc import Callable
from contextlib import suppress
from functools import reduce

import numpy as np
import scipy.sparse as sp

import cholsolve
from cholsolve.inputs.options import CHOICES


def compile_kernels(dtypes: list[str], everything: bool, progress: Callable[[float], None]) -> None:
    _run([_usual, _features, _alternatives] if everything else [_usual], dtypes, progress)


def run_common_path() -> None:
    """All that a wheel has kernels for."""
    _run([_usual, _features], ["float64"], lambda _: None)


def _run(stages: list[Callable[[sp.csr_array], None]], dtypes: list[str], progress: Callable[[float], None]) -> None:
    chain = sp.diags([-1.0, 2.5, -1.0], [-1, 0, 1], shape=(8, 8), format="csr")
    cube = reduce(sp.kronsum, [chain] * 3)
    jobs = [(stage, sp.csr_array(A, dtype=dtype)) for dtype in dtypes for stage in stages for A in (cube, chain)]
    for done, (stage, A) in enumerate(jobs):
        stage(A)
        progress((done + 1) / len(jobs))
    large = sp.kronsum(cube, sp.kronsum(chain, chain[:2, :2]))  # enough to be cut into tasks
    for ordering in ("dissection", "natural", "amd"):
        cholsolve.analyze(large, ordering=ordering)


def _usual(A: sp.csr_array) -> None:
    long_indices = A.copy()
    long_indices.indices = A.indices.astype(np.int64)
    for matrix, check in ((A, True), (A.tocoo(), False)):
        factor = cholsolve.cholesky(matrix, check=check).refactor(long_indices).refactor(A.tocoo())
        factor.solve(np.ones(A.shape[0], A.dtype))
        factor.solve(np.ones((A.shape[0], 8), A.dtype))


def _features(A: sp.csr_array) -> None:
    factor, changed, b = cholsolve.cholesky(A, last=[0]), A.copy(), np.ones((A.shape[0], 8))
    changed[0, 0] += 1
    factor.refactor(changed, incremental=True).inverse_diagonal()
    factor.condest()
    factor.solve(b, refine=1)
    factor.L  # noqa: B018
    factor.solve(sp.eye(A.shape[0], 8))
    cholsolve.Gram(A)(A)
    with suppress(cholsolve.NotSymmetricError):  # rounding errors beside a penalty call for the careful test too
        factor.refactor(A + sp.eye(A.shape[0], k=1).multiply(A))
    stepper, coupling = cholsolve.Stepper(), sp.eye(A.shape[0], k=A.shape[0] - 1) / 8
    for matrix in (A, changed, A + coupling + coupling.T):
        stepper.solve(matrix, b[:, 0])
    constraints = sp.eye(A.shape[0] // 2, A.shape[0])
    for matrix in (A - 0.7 * A[0, 0].real * sp.eye(A.shape[0]), sp.bmat([[A, constraints.T], [constraints, None]])):
        indefinite = cholsolve.ldl(matrix, dtype=A.dtype)
        indefinite.solve(np.ones(matrix.shape[0]))
        indefinite.solve(np.ones((matrix.shape[0], 8)))


def _alternatives(A: sp.csr_array) -> None:
    analysis = cholsolve.analyze(A, reorder="tsp", merge=0.125)
    for method in CHOICES["method"]:
        analysis.factor(A, method=str(method))
