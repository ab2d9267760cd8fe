"""Our nested dissection beside METIS: the flops, the entries of L, and the time of the whole analysis."""

import sys
from functools import partial
from statistics import geometric_mean

import problems
from timing import once

import cholsolve


def figures(A, ordering):
    analysis, seconds = once(partial(cholsolve.analyze, A, ordering=ordering))
    return analysis.flops, analysis.nnz, seconds


def ratios(A):
    return [ours / theirs for ours, theirs in zip(figures(A, "dissection"), figures(A, "metis"), strict=True)]


def show(name, row):
    print(f"{name:16}" + "".join(f"{ratio:8.2f}" for ratio in row), flush=True)


if __name__ == "__main__":
    ratios(problems.poisson(12, 12, 12).tocsr())  # loads the compiled code
    print(f"{'over METIS':16}{'flops':>8}{'nnz(L)':>8}{'time':>8}")
    rows = []
    for name in problems.select(sys.argv[1:] or ["small", "2d", "3d"]):
        rows.append(ratios(problems.load(name)))
        show(name, rows[-1])
    show("geometric mean", map(geometric_mean, zip(*rows, strict=True)))
