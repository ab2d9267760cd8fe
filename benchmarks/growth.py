"""From a million unknowns to ten million: do time and memory grow like the flops and nnz(L)? Needs 8 GB."""

import gc
from functools import partial

import problems
from timing import once, side_by_side
from worker import memory_mb

import cholsolve


def prepare(side):
    A = problems.poisson(side, side).tocsr()
    gc.collect()
    with open("/proc/self/clear_refs", "w") as peak:
        peak.write("5")
    before = memory_mb("VmRSS")
    analysis, seconds = once(lambda: cholsolve.analyze(A))
    factor = analysis.factor(A.data, threads=1)
    figures = {"flops": analysis.flops, "nnz(L)": analysis.nnz, "analyze s": seconds, "MB": memory_mb("VmHWM") - before}
    return figures, partial(factor.refactor, A.data)


if __name__ == "__main__":
    prepare(200)  # loads the compiled code
    (small, first), (large, second) = prepare(1000), prepare(3162)
    small["refactor s"], large["refactor s"] = side_by_side({1: first, 10: second}, rounds=2).values()
    for name in small:
        print(f"{name:12}{small[name]:12.4g}{large[name]:12.4g}{large[name] / small[name]:8.1f}x")
