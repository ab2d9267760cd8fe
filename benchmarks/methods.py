"""The experiments of Karsavuran, Ng, Peyton and Peyton: MF, LL, RL and RLB, and RLB's reorderings.

As in the paper: METIS, a merging budget of 12.5%, and every flop in BLAS.
"""

import argparse
import os
from collections import defaultdict
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import problems
from timing import side_by_side

import cholsolve

METHODS = ("mf", "ll", "rl", "rlb")
REORDERINGS = {"none": None, "PR": "pr", "TSP": "tsp"}


def timed(factors, values):
    return side_by_side({name: partial(factor.refactor, values) for name, factor in factors.items()}, 3, 0.5)


def experiments(A, blas, threads):
    """Each experiment's figures by contender. Less is better."""
    perm = cholsolve.analyze(A, ordering="metis", merge=0, reorder=None).perm
    analyses = {
        name: cholsolve.analyze(A, ordering=perm, merge=0.125, reorder=how) for name, how in REORDERINGS.items()
    }
    paper = {"blas": blas, "schedule": "serial", "kernels": "blas"}
    for title, count in (("time, sequential BLAS", 1), (f"time, BLAS on {threads} threads", threads)):
        factors = {
            method.upper(): analyses["PR"].factor(A.data, method=method, threads=count, **paper) for method in METHODS
        }
        yield title, timed(factors, A.data)
    yield (
        "floating-point storage",
        {name: f._form.engine.store.storage.nbytes + f.workspace_bytes for name, f in factors.items()},
    )
    factors = {name: analysis.factor(A.data, threads=1, **paper) for name, analysis in analyses.items()}
    yield "RLB's time by reordering", timed(factors, A.data)
    yield "blocks by reordering", {name: max(analysis.num_blocks, 1) for name, analysis in analyses.items()}
    factors = {"the paper's": factors["PR"], "default": cholsolve.cholesky(A, ordering=perm, threads=1)}
    yield "RLB's time, with and without tiles", timed(factors, A.data)


def draw_profiles(ratios, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6), layout="constrained")
    for axes, (title, contenders) in zip(figure.subplots(2, 3, sharey=True).flat, ratios.items(), strict=True):
        end = 1.03 * max(map(max, contenders.values()))
        for name, values in contenders.items():
            axes.step(
                [1, *sorted(values), end],
                [0, *np.arange(1, len(values) + 1) / len(values), 1],
                where="post",
                label=name,
            )
        axes.set(title=title, xlabel="within this factor of the best", ylabel="share of problems")
        axes.legend(loc="lower right")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=["small", "2d", "3d"], help="classes, problems or matrix files")
    parser.add_argument("--blas", choices=("mkl", "openblas"), default="mkl")
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.add_argument("--chart", metavar="FILE", default="methods.png")
    args = parser.parse_args()
    readers = {name: partial(problems.load, name) for name in problems.select(args.names)}
    for name in args.names:
        if not problems.select([name]):
            readers[Path(name).name] = partial(cholsolve.read_matrix, name)

    ratios = defaultdict(lambda: defaultdict(list))
    for problem, read in readers.items():
        for title, figures in experiments(read(), args.blas, args.threads):
            print(
                f"{problem:16}{title:36}" + "".join(f"{name:>12} {value:<9.4g}" for name, value in figures.items()),
                flush=True,
            )
            for name, value in figures.items():
                ratios[title][name].append(value / min(figures.values()))
    print("\nGeometric means of the ratio to the best, and the number of wins")
    for title, contenders in ratios.items():
        print(
            f"{title:36}"
            + "".join(f"{name:>12} {geometric_mean(r):.2f} ({r.count(1)})" for name, r in contenders.items())
        )
    draw_profiles(ratios, args.chart)


if __name__ == "__main__":
    try:
        main()
    except (cholsolve.CholsolveError, OSError) as error:
        raise SystemExit(f"error: {error}") from None
