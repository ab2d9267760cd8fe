"""Large 3d problems: the processor time and the memory of one step, from new values to a double-precision answer.

    python heavy.py PEERS_PYTHON race|growth

PEERS_PYTHON has python-mumps and pyamg. Every solver has a process of its own, and one thread. In the race, a short
time step comes first, and the steady state after it is timed. `growth` times a first step, without the analysis.
"""

import subprocess
import sys
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from time import process_time

import numpy as np
import problems
import scipy.sparse as sp
from worker import backward_error, memory_mb

RACE = {
    "bricks-32": partial(problems.bricks, 32, 32, 32),
    "mixture-36": partial(problems.bricks, 36, 36, 36, contrast=1e4),
    "girder": partial(problems.bricks, 200, 16, 16, contrast=100),
    "solid-p2": problems.SUITE["large"]["solid-p2"],
    "poisson3d-100": partial(problems.poisson, 100, 100, 100),
}
ACCURATE = 1e-14
LARGEST_FOR_EXACT_MUMPS = 100  # beyond it, its factor does not fit in 24 GB


def conjugate_gradients(A, b, precondition):
    x, r, p, Ap, norm = np.zeros_like(b), b, None, None, abs(A).sum(1).max()
    for _ in range(500):
        z = precondition(r)
        p = z if p is None else z - (z @ Ap) / (p @ Ap) * p
        step = (r @ p) / (p @ (Ap := A @ p))
        x, r = x + step * p, r - step * Ap
        if abs(r).max() < ACCURATE / 4 * (norm * abs(x).max() + abs(b).max()):
            break
    return x


class Mumps:
    """At its best here, it compresses at 1e-4 in single precision. Its Context cannot declare a matrix definite."""

    def __init__(self, is_compressed):
        from mumps import _mumps

        self.dtype, self.values = np.float32 if is_compressed else np.float64, None
        self.id = (_mumps.smumps if is_compressed else _mumps.dmumps)(False, 1, None)
        self.id.icntl[7] = 5  # METIS
        if is_compressed:
            self.id.icntl[35], self.id.icntl[36], self.id.cntl[7] = 2, 1, 1e-4

    def prepare(self, A):
        """The threshold is absolute, so the diagonal is scaled to 1."""
        lower, self.scale = sp.tril(A, format="coo"), A.diagonal() ** -0.5
        values = (lower.data * self.scale[lower.row] * self.scale[lower.col]).astype(self.dtype)
        if self.values is None:
            self.values, self.where = values, (lower.row.astype(np.int32) + 1, lower.col.astype(np.int32) + 1)
            self.id.set_assembled_matrix(A.shape[0], *self.where, self.values)
            self._run(1)
        self.values[:] = values

    def solve(self, A, b):
        self._run(2)
        return conjugate_gradients(A, b, self._precondition)

    def _precondition(self, r):
        z = (self.scale * r / (size := abs(self.scale * r).max())).astype(self.dtype)
        self.id.set_dense_rhs(z)
        self._run(3)
        return size * self.scale * z

    def _run(self, job):
        self.id.job = job
        self.id.call()
        if self.id.infog[1] < 0:
            raise SystemExit(f"MUMPS job {job} failed with {self.id.infog[1]}")


class Multigrid:
    """Smoothed aggregation, which is given nothing but the matrix."""

    def __init__(self):
        import pyamg

        self.build = pyamg.smoothed_aggregation_solver

    def solve(self, A, b):
        return conjugate_gradients(A, b, self.build(A).aspreconditioner().matvec)


class ByHand:
    def __init__(self, compress):
        import cholsolve

        self.analyze, self.compress = cholsolve.analyze, compress
        cholsolve.solve(problems.poisson(24, 24, 24), np.ones(24**3), compress=compress)  # loads the kernels

    def prepare(self, A):
        self.analysis = self.analyze(A, threads=1)

    def solve(self, A, b):
        return self.analysis.factor(A, compress=self.compress, threads=1).solve(b)


def stepper():
    import cholsolve

    ByHand(compress=True)  # loads the kernels
    return cholsolve.Stepper(threads=1)


OURS = {"stepper": stepper, "exact": partial(ByHand, False), "compressed": partial(ByHand, True)}
PEERS = {"mumps": partial(Mumps, False), "mumps-blr": partial(Mumps, True), "multigrid": Multigrid}


def serve(name, path, steps):
    A, rng, solver = sp.csr_matrix(sp.load_npz(path)), np.random.default_rng(0), (OURS | PEERS)[name]()
    earlier = A.copy()
    earlier.setdiag(A.diagonal() * rng.uniform(2, 20, A.shape[0]))
    systems, resident = [(M, M @ rng.standard_normal(A.shape[0])) for M in (earlier, A)], memory_mb("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")
    for M, b in systems[-int(steps) :]:
        getattr(solver, "prepare", lambda M: None)(M)
        start, x, end = process_time(), solver.solve(M, b), process_time()
    peak = memory_mb("VmHWM") - resident
    if backward_error(M, x, b) < ACCURATE:
        print("\nresult", end - start, peak)


def measure(peers_python, problem, build, names, steps):
    """The seconds and the MB of each solver, which are infinite if its answer was not accurate."""
    path, results = problems.cached(problem, build), []
    for name in names:
        python = [
            "env",
            "OMP_NUM_THREADS=1",
            "OPENBLAS_NUM_THREADS=1",
            sys.executable if name in OURS else peers_python,
        ]
        said = subprocess.run(
            [*python, "-B", __file__, "--serve", name, path, str(steps)], stdout=subprocess.PIPE, text=True
        ).stdout
        results.append(np.array(said.partition("\nresult")[2].split()[:2] or ["inf", "inf"], float))
        print(f"{problem:15} {name:10} {results[-1][0]:8.2f} s {results[-1][1]:7.0f} MB", flush=True)
    return results


def race(peers_python):
    results = [measure(peers_python, *problem, ("stepper", "mumps", "mumps-blr"), 2) for problem in RACE.items()]
    speed, memory = np.transpose([np.min(peers, axis=0) / ours for ours, *peers in results])
    print(f"speed-ups {speed.round(2)}, mean {geometric_mean(speed):.2f}")
    print(f"memory {memory.round(2)}, mean {geometric_mean(memory):.2f}")


def growth(peers_python):
    names = ("exact", "compressed", "mumps", "mumps-blr", "multigrid")
    measure(peers_python, "bricks-32", RACE["bricks-32"], names, 1)
    for side in (40, 64, 100, 128):
        fitting = [name for name in names if name != "mumps" or side <= LARGEST_FOR_EXACT_MUMPS]
        measure(peers_python, f"poisson3d-{side}", partial(problems.poisson, side, side, side), fitting, 1)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--serve", *arguments]:
            serve(*arguments)
        case [python, "race" | "growth" as job]:
            (race if job == "race" else growth)(python)
        case _:
            sys.exit(__doc__)
