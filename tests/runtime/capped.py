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
from cholsolve.runtime.heap import return_freed_memory
from cholsolve.runtime.jobs import results_of

# The grid's analysis must need far more than the heap happens to have free.
GRID, CUBE, FREE = poisson(350, 350), poisson(20, 20, 20), neumann(100, 100)
WAVES = sp.csr_array(CUBE - 1.3 * sp.eye(CUBE.shape[0]))
STEPS, LOADS = [CUBE + 1e-6 * change * sp.eye(CUBE.shape[0]) for change in range(4)], np.ones((CUBE.shape[0], 9))


def solving(A, **options):
    """The job returns its check, so that only the library allocates under the cap."""
    b = A @ np.linspace(1, 2, A.shape[0])

    def job():
        x = cholsolve.solve(A, b, threads=2, **options)
        return lambda: backward_error(A, x, b) < 1e-10

    return job


def step():
    stepper = cholsolve.Stepper(threads=2)
    for A in STEPS:
        x = stepper.solve(A, LOADS[:, 0])
    return lambda: backward_error(A, x, LOADS[:, 0]) < 1e-10


def look():
    factor = cholsolve.cholesky(CUBE, threads=2)
    factor.inverse_diagonal(), factor.condest()
    x = factor.solve(LOADS, refine=2)
    return lambda: backward_error(CUBE, x, LOADS) < 1e-10


def compile_one():
    from cholsolve.inputs.fingerprint import fingerprint

    with tempfile.TemporaryDirectory() as cache.CACHE_DIR:
        fingerprint(np.arange(3, dtype=np.int8))
        kernels = list(Path(cache.CACHE_DIR).rglob("*.kernel"))
    return lambda: len(kernels) == 1


JOBS = {
    "grid": solving(GRID),
    "cube": solving(CUBE),
    "metis": solving(CUBE, ordering="metis"),
    "indefinite": solving(WAVES, definite=False),
    "singular": solving(FREE, definite=False),
    "openblas": solving(CUBE, kernels="blas", blas="openblas"),
    "openblas-serial": solving(CUBE, kernels="blas", blas="openblas", schedule="serial"),
    "mkl": solving(CUBE, kernels="blas", blas="mkl"),
    "mkl-serial": solving(CUBE, kernels="blas", blas="mkl", schedule="serial"),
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
                is_right = JOBS[job]()
            finally:
                resource.setrlimit(which, before)
            os.write(writer, b"solved" if is_right() else b"wrong")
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
