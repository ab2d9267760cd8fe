"""Large problems: our rate as a share of dgemm's, the gain from a second thread, and a simulation of many."""

import sys
from functools import partial

import numpy as np
import problems
from replay import speed_ups
from scipy.linalg.blas import dgemm
from threadpoolctl import threadpool_limits
from timing import side_by_side

import cholsolve

SIDE = 4000


def multiply(threads, a, c):
    with threadpool_limits(threads):
        dgemm(1.0, a, a, c=c, overwrite_c=True)


def measure(name):
    A, a = problems.load(name), np.asfortranarray(np.random.default_rng(0).random((SIDE, SIDE)))
    analysis, calls, c = cholsolve.analyze(A), {}, a.copy("F")
    factors = {threads: analysis.factor(A.data, threads=threads) for threads in (1, 2)}
    for threads, factor in factors.items():
        calls["ours", threads], calls["dgemm", threads] = (
            partial(factor.refactor, A.data),
            partial(multiply, threads, a, c),
        )
    best = side_by_side(calls, rounds=3, seconds=100)
    print(name, analysis)
    for threads in factors:
        ours, theirs = analysis.flops / best["ours", threads] / 1e9, 2 * SIDE**3 / best["dgemm", threads] / 1e9
        print(f"  {threads} thread(s): {ours:.1f} Gflop/s, {ours / theirs:.0%} of dgemm's {theirs:.1f}")
    print(f"  2 threads over 1: {best['ours', 1] / best['ours', 2]:.2f}x")
    simulated = speed_ups(factors[1], A.data, (2, 8, 48, 64))
    print("  simulated:", ", ".join(f"{gain:.1f}x on {cores}" for cores, gain in simulated.items()), flush=True)


if __name__ == "__main__":
    for name in problems.select(sys.argv[1:] or ["large"]):
        measure(name)
