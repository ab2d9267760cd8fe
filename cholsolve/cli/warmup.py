"""Compiling the kernels ahead of use, by running small problems through them."""

from collections.abc import Callable
from functools import reduce

import numpy as np
import scipy.sparse as sp

import cholsolve
from cholsolve.inputs.options import CHOICES


def compile_kernels(dtypes: list[str], everything: bool, progress: Callable[[float], None]) -> None:
    chain = sp.diags([-1.0, 2.5, -1.0], [-1, 0, 1], shape=(8, 8))
    cube = reduce(sp.kronsum, [chain] * 3)
    stages = [_usual, _features, _alternatives] if everything else [_usual]
    jobs = [(stage, sp.csr_array(A, dtype=dtype)) for dtype in dtypes for stage in stages for A in (cube, chain)]
    for done, (stage, A) in enumerate(jobs):
        stage(A)
        progress((done + 1) / len(jobs))
    for ordering in ("dissection", "natural"):
        cholsolve.analyze(cube, ordering=ordering)


def _usual(A: sp.csr_array) -> None:
    long_indices = A.copy()
    long_indices.indices = A.indices.astype(np.int64)
    for matrix, check in ((A, True), (A.tocoo(), False)):
        factor = cholsolve.cholesky(matrix, check=check).refactor(long_indices).refactor(A.tocoo())
        factor.solve(np.ones(A.shape[0], A.dtype))
        factor.solve(np.ones((A.shape[0], 8), A.dtype))


def _features(A: sp.csr_array) -> None:
    factor, changed = cholsolve.cholesky(A, last=[0]), A.copy()
    changed[0, 0] += 1
    factor.refactor(changed, incremental=True).inverse_diagonal()
    factor.condest()
    cholsolve.ldl(A, shift=-0.7 * A[0, 0].real).solve(np.ones((A.shape[0], 8)))
    factor.L  # noqa: B018


def _alternatives(A: sp.csr_array) -> None:
    analysis = cholsolve.analyze(A, reorder="tsp", merge=0.125)
    for method in CHOICES["method"]:
        analysis.factor(A, method=str(method))
