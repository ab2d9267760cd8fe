"""Run some jobs under a series of caps on memory, each in a forked child, and print how each one ended.

usage: capped.py AS|DATA cold|warm STEP JOB...

The caps rise from what is in use by at least STEP kB. A warm process has loaded its kernels and started its helper.
"""

import os
import resource
import signal
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse as sp

sys.path.insert(0, str(Path(__file__).parents[1]))
from support import backward_error, neumann, poisson

import cholsolve
from cholsolve.cli.warmup import run_common_path
from cholsolve.runtime import cache
from cholsolve.runtime.jobs import results_of
from cholsolve.runtime.machine import return_freed_memory

GRID, CUBE, FREE = poisson(150, 150), poisson(20, 20, 20), neumann(100, 100)
WAVES = sp.csr_array(CUBE - 1.3 * sp.eye(CUBE.shape[0]))


def solve(A, **options):
    b = A @ np.linspace(1, 2, A.shape[0])
    assert backward_error(A, cholsolve.solve(A, b, **{"threads": 2, **options}), b) < 1e-10


def step():
    stepper = cholsolve.Stepper(threads=2)
    for change in range(4):
        stepper.solve(CUBE + 1e-6 * change * sp.eye(CUBE.shape[0]), np.ones(CUBE.shape[0]))


def look():
    factor = cholsolve.cholesky(CUBE, threads=2)
    factor.inverse_diagonal(), factor.condest(), factor.solve(np.ones((CUBE.shape[0], 9)), refine=2)


def compile_one():
    from cholsolve.inputs.fingerprint import fingerprint

    with tempfile.TemporaryDirectory() as cache.CACHE_DIR:
        fingerprint(np.arange(3, dtype=np.int8))


JOBS = {
    "grid": lambda: solve(GRID),
    "cube": lambda: solve(CUBE),
    "metis": lambda: solve(CUBE, ordering="metis"),
    "indefinite": lambda: solve(WAVES, definite=False),
    "singular": lambda: solve(FREE, definite=False),
    "openblas": lambda: solve(CUBE, kernels="blas", blas="openblas"),
    "openblas-serial": lambda: solve(CUBE, kernels="blas", blas="openblas", schedule="serial"),
    "mkl": lambda: solve(CUBE, kernels="blas", blas="mkl"),
    "mkl-serial": lambda: solve(CUBE, kernels="blas", blas="mkl", schedule="serial"),
    "step": step,
    "look": look,
    "compile": compile_one,
}


def in_use(limit):
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return 1024 * int(status["VmSize" if limit == "AS" else "VmData"].split()[0])


def outcome(job, limit, state, room):
    reader, writer = os.pipe()
    if os.fork() == 0:
        signal.alarm(120 if room is None else 20)
        if state == "warm":
            results_of([int, int], 2)
        which = getattr(resource, f"RLIMIT_{limit}")
        before = resource.getrlimit(which)
        try:
            try:
                if room is not None:
                    resource.setrlimit(which, (in_use(limit) + room, before[1]))
                JOBS[job]()
            finally:
                resource.setrlimit(which, before)
            os.write(writer, b"solved")
        except BaseException as error:
            os.write(writer, f"{type(error).__name__}: {error}".replace("\n", " ").encode()[:2000])
        os._exit(0)
    os.close(writer)
    status = os.wait()[1]
    with open(reader) as pipe:
        return pipe.read() or f"ended with status {status}"


if __name__ == "__main__":
    limit, state, step_kb, *jobs = sys.argv[1:]
    if state == "warm":
        run_common_path()
        return_freed_memory(1 << 30)
    for job in jobs:
        assert (uncapped := outcome(job, limit, state, None)) == "solved", uncapped  # it also compiles what is missing
        room, successes = 0, 0
        while successes < 3 and room < 2 << 30:
            print(job, room >> 10, result := outcome(job, limit, state, room), flush=True)
            successes = successes + 1 if result == "solved" else 0
            room += max(int(step_kb) << 10, room * int(step_kb) >> 12)
