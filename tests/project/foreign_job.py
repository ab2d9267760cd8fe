"""What `scripts/test aarch64 nogil` run on a wheel's kernels. Under emulation a whole suite would take hours."""

import platform
import runpy
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import cholsolve

A = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/first_job.py"))["A"]
b = np.linspace(1, 2, A.shape[0])
for matrix, definite in ((A, True), (sp.csr_array(A - 0.3 * sp.eye(A.shape[0])), False)):
    alone, together = (cholsolve.solve(matrix, b, definite=definite, threads=threads) for threads in (1, 4))
    assert abs(matrix @ alone - b).max() < 1e-11 * abs(alone).max()
    assert np.array_equal(alone, together)
print(platform.machine(), cholsolve.info()["shipped_kernels"])
