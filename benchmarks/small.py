"""Small systems: the fixed cost of each call, and one whole solve beside SciPy's `spsolve`."""

import numpy as np
import problems
from scipy.sparse.linalg import spsolve
from timing import side_by_side

import cholsolve


def measure(side):
    A, b = problems.canonical(problems.poisson(side, side)), np.ones(side * side)
    analysis, factor = cholsolve.analyze(A), cholsolve.cholesky(A)
    calls = {
        "spsolve": lambda: spsolve(A, b),
        "solve": lambda: cholsolve.solve(A, b),
        "analyze": lambda: cholsolve.analyze(A),
        "factor": lambda: analysis.factor(A),
        "copy": factor.copy,
    }
    best = side_by_side(calls, rounds=200)
    times = ", ".join(f"{name} {seconds * 1e6:.0f}" for name, seconds in best.items())
    print(f"{side * side} unknowns, in microseconds: {times}; solve over spsolve {best['solve'] / best['spsolve']:.2f}")


if __name__ == "__main__":
    for side in (10, 32, 100):
        measure(side)
