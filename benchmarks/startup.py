"""The costs before the first step: compiling, starting a process, and the analysis beside METIS alone."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import peers
import problems
from timing import once, side_by_side

import cholsolve

PROGRAM = """
import numpy as np, scipy.sparse as sp, cholsolve
line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(30, 30))
cholsolve.cholesky(sp.kronsum(line, line).tocsr()).solve(np.ones(900))
"""


def processes():
    with tempfile.TemporaryDirectory() as empty:
        run = partial(
            subprocess.run, [sys.executable, "-c", PROGRAM], env=os.environ | {"NUMBA_CACHE_DIR": empty}, check=True
        )
        print(f"the very first run: {once(run)[1]:.1f} s; a later one: {side_by_side({0: run})[0]:.2f} s", flush=True)


def symbolic_share(name):
    A = problems.load(name)
    perm, metis = once(lambda: peers.metis_order(A))
    rest = side_by_side({0: partial(cholsolve.analyze, A, ordering=perm)}, rounds=3)[0]
    print(
        f"{name:16} METIS {1e3 * metis:6.0f} ms; analysis from its permutation {1e3 * rest:5.0f} ms, {rest / metis:.0%}"
    )


if __name__ == "__main__":
    processes()
    for name in problems.select(["2d", "3d"]):
        symbolic_share(name)
