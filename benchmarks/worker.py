"""One solver on one matrix, in a process of its own: reads a phase's name, answers with its figure."""

import sys
import time

import numpy as np
import peers
import problems
import scipy.sparse as sp

BURST_SECONDS = 0.15


class Cholsolve:
    def __init__(self, A, **options):
        import cholsolve

        self.analysis, self.factor = cholsolve.analyze(A, **options), None

    @staticmethod
    def prepare(A):
        return A.data

    def refactor(self, values):
        if self.factor is None:
            self.factor = self.analysis.factor(values)
        else:
            self.factor.refactor(values)

    def solve(self, b):
        return self.factor.solve(b)


SOLVERS = {
    "cholsolve": Cholsolve,
    "splu": peers.Splu,
    "pardiso": peers.Pardiso,
    "pardiso-two-level": lambda A: peers.Pardiso(A, two_level=True),
    "cholmod": lambda A: peers.Cholmod(A, peers.metis_order(A)),
    "cholsolve-ldl": lambda A: Cholsolve(A, definite=False),
    "pardiso-ldl": lambda A: peers.Pardiso(A, definite=False),
    "pardiso-ldl-two-level": lambda A: peers.Pardiso(A, two_level=True, definite=False),
    "pardiso-ldl-matching": lambda A: peers.Pardiso(A, definite=False, matching=True),
    "cholsolve-lu": lambda A: Cholsolve(A, form="lu"),
    "pardiso-lu": peers.PardisoLu,
    "pardiso-lu-matching": lambda A: peers.PardisoLu(A, matching=True),
}


def backward_error(A, x, b):
    return abs(A @ x - b).max() / (abs(A).sum(axis=1).max() * abs(x).max() + abs(b).max())


def best_ms(call):
    times = []
    while sum(times) < BURST_SECONDS:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return 1e3 * min(times)


def memory_mb(field):
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith(field)) / 1024


class Trial:
    def __init__(self, make_solver, A, tolerance):
        tiny = sp.csr_matrix(problems.poisson(12, 12, 12))
        solver = make_solver(tiny)  # loads libraries and compiled code before anything is measured
        solver.refactor(solver.prepare(tiny))
        solver.solve(np.ones(12**3))
        solver.solve(np.ones((12**3, 32), order="F"))

        self.make_solver, self.A, self.tolerance = make_solver, A, tolerance
        # Two steps that differ in every value, so that no work can be skipped.
        self.steps = [(scale, solver.prepare(scale * A)) for scale in (1.0, 2.0)]
        self.B = np.asfortranarray(A @ np.random.default_rng(0).standard_normal((A.shape[0], 32)))

    def analyze(self):
        with open("/proc/self/clear_refs", "w") as peak:
            peak.write("5")
        self.resident = memory_mb("VmRSS")
        start = time.perf_counter()
        self.solver = self.make_solver(self.A)
        return 1e3 * (time.perf_counter() - start)

    def memory(self):
        """The MB that analysis, factorization and one solve add at their peak."""
        self._step()
        self.solver.solve(self.B[:, 0])
        return max(memory_mb("VmHWM") - self.resident, 1.0)

    def refactor(self):
        return best_ms(self._step)

    def solve(self):
        return self._checked_solve(self.B[:, 0])

    def solve32(self):
        return self._checked_solve(self.B)

    def _step(self):
        self.steps.reverse()
        self.solver.refactor(self.steps[0][1])

    def _checked_solve(self, b):
        A, x = self.steps[0][0] * self.A, self.solver.solve(b)
        if not (error := backward_error(A, x, b)) < self.tolerance:
            print(f"backward error {error:.1e}", file=sys.stderr)
            return float("inf")
        return best_ms(lambda: self.solver.solve(b))


if __name__ == "__main__":
    has_pivots = "-ldl" in sys.argv[1] or "-lu" in sys.argv[1]
    trial = Trial(SOLVERS[sys.argv[1]], sp.load_npz(sys.argv[2]), 1e-11 if has_pivots else 1e-13)
    print(0, flush=True)
    for phase in sys.stdin:
        print(getattr(trial, phase.strip())(), flush=True)
