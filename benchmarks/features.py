"""Incremental refactorization, the inverse's diagonal and single precision, each beside a full refactorization."""

import itertools
from functools import partial

import numpy as np
import problems
from timing import side_by_side

import cholsolve

SIDE, PATCH = 548, (20, 25)  # 300,304 unknowns, and 500 of them


def alternating(factor, steps, **options):
    cycle = itertools.cycle(steps)
    return lambda: factor.refactor(next(cycle), **options)


def incremental():
    A = problems.poisson(SIDE, SIDE).tocsr()
    rows, analysis = A.tocoo().row, cholsolve.analyze(A)
    plain, other = (analysis.factor(A.data, threads=1) for _ in range(2))
    full = alternating(plain, [2 * A.data, A.data])
    best = side_by_side({"full": full, "all": alternating(other, [2 * A.data, A.data], incremental=True)}, rounds=15)
    print(
        f"a full step: {1e3 * best['full']:.1f} ms; incremental, all changed: {best['all'] / best['full']:.2f} of that"
    )
    for corner in [*np.random.default_rng(0).integers(0, SIDE - max(PATCH), (6, 2)), np.full(2, SIDE // 2 - 10)]:
        patch = np.ravel_multi_index(np.indices(PATCH).reshape(2, -1) + corner[:, None], (SIDE, SIDE))
        inside = np.isin(rows, patch) & np.isin(A.indices, patch)
        steps = [A.data * (1 + change * inside * (1 + (rows == A.indices))) for change in (0.1, 0.2)]
        last = cholsolve.analyze(A, last=patch).factor(A.data, threads=1)
        calls = {
            "patch": alternating(other, steps, incremental=True),
            "last": alternating(last, steps, incremental=True),
        }
        best = side_by_side({"full": full, **calls}, rounds=8)
        print(
            f"patch at {corner}: {best['full'] / best['patch']:.1f}x, with last= {best['full'] / best['last']:.1f}x",
            flush=True,
        )


def inverse_and_single(name):
    A = problems.load(name)
    analysis = cholsolve.analyze(A)
    double, single = (analysis.factor(A.data, threads=1, dtype=dtype) for dtype in (np.float64, np.float32))
    calls = {"double": partial(double.refactor, A.data), "single": partial(single.refactor, A.data)}
    best = side_by_side({**calls, "inverse": double.inverse_diagonal}, rounds=4)
    memory = analysis._structure.factor_bytes(single.dtype) / analysis.factor_bytes
    print(
        f"{name:16} inverse_diagonal: {best['inverse'] / best['double']:.1f} factorizations; "
        f"float32: {best['double'] / best['single']:.2f}x as fast, in {memory:.0%} of the memory",
        flush=True,
    )


if __name__ == "__main__":
    incremental()
    for name in problems.select(["2d", "3d"]):
        inverse_and_single(name)
