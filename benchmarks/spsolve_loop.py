"""A loop of `spsolve` calls on one 2d pattern of 30,000 unknowns, with new values at each step. The analysis counts."""

import numpy as np
import problems
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve
from timing import side_by_side

from cholsolve.compat import scipy as ours

SIDE, STEPS = 174, 50


def loop(solve, matrices):
    ours.clear_cache()
    u = np.ones(SIDE * SIDE)
    for A in matrices:
        u = solve(A, u)


if __name__ == "__main__":
    K = problems.canonical(problems.poisson(SIDE, SIDE))
    upper = sp.triu(K, 1, format="csr")
    upper.data *= 2 * np.sin(np.arange(upper.nnz) / 7)
    for name, stiffness in (("symmetric", K), ("unsymmetric", K + upper - upper.T)):
        matrices = [sp.csr_array(sp.eye_array(K.shape[0]) + dt * stiffness) for dt in np.geomspace(0.1, 10, STEPS)]
        sides = {"SciPy": spsolve, "ours": ours.spsolve}
        best = side_by_side({side: lambda s=solve, m=matrices: loop(s, m) for side, solve in sides.items()}, rounds=2)
        times = ", ".join(f"{side} {seconds / STEPS * 1e3:.1f} ms" for side, seconds in best.items())
        print(f"{name}, for each of {STEPS} steps: {times}, {best['SciPy'] / best['ours']:.1f} times as fast")
