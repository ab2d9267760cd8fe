"""Time cholsolve beside PARDISO and CHOLMOD on the same matrices, in one run.

    python race.py [--threads N] [small | 2d | 3d | large | indefinite | unsymmetric | PROBLEM ...]

Each solver has a process of its own, so that no two thread pools meet. The solvers take turns, and the
idle ones are paused, so that a noisy machine slows all alike. A time is the best of all rounds (analysis
runs once); a speed-up is the best peer's figure over cholsolve's, phase by phase.
CHOLMOD's analysis time includes a METIS ordering handed to it, so that it refactors at its best.
"""

import argparse
import math
import os
import platform
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from statistics import geometric_mean

import peers
import problems

PEERS = ("pardiso", "pardiso-two-level", "cholmod") if platform.machine() == "x86_64" else ("cholmod",)
WITH_PIVOTS = {
    "indefinite": ("cholsolve-ldl", "pardiso-ldl", "pardiso-ldl-two-level", "pardiso-ldl-matching"),
    "unsymmetric": ("cholsolve-lu", "pardiso-lu", "pardiso-lu-matching"),
}
WORKER = Path(__file__).with_name("worker.py")
ONCE, REPEATED = ("analyze", "memory"), ("refactor", "solve", "solve32")
PHASES = ONCE + REPEATED
BEARABLE_FOR_SPLU = (*problems.SUITE["small"], "G2_circuit")


class Worker:
    def __init__(self, solver, matrix, threads, program=(WORKER,)):
        limits = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
        if solver.startswith("cholmod"):
            limits["OMP_THREAD_LIMIT"] = "1"  # its four built-in OpenMP threads would fight the BLAS threads
        self.solver = solver
        self.process = subprocess.Popen(
            [sys.executable, "-B", *program, solver, matrix],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | limits,
        )
        self._answer()

    def measure(self, phase):
        self.process.send_signal(signal.SIGCONT)
        print(phase, file=self.process.stdin, flush=True)
        return self._answer()

    def close(self):
        self.process.kill()
        self.process.wait()

    def _answer(self):
        line = self.process.stdout.readline()
        if not line:
            raise SystemExit(f"{self.solver} failed")
        self.process.send_signal(signal.SIGSTOP)
        return float(line)


def compare(solvers, matrix, threads, rounds):
    """Each solver's best figure in each phase."""
    best = {solver: dict.fromkeys(PHASES, float("inf")) for solver in solvers}
    with ExitStack() as stack:
        workers = []
        for solver in solvers:
            workers.append(Worker(solver, matrix, threads))
            stack.callback(workers[-1].close)
        for phase in ONCE + REPEATED * rounds:
            for worker in workers:
                best[worker.solver][phase] = min(best[worker.solver][phase], worker.measure(phase))
    return best


def race(suite, threads, rounds):
    """Print a table, and return each problem's figures by solver."""
    print(f"{f'{threads} thread(s); ms, MB':40}" + "".join(f"{phase:>11}" for phase in PHASES))
    figures = {}
    for problem, build in suite.items():
        splu = ("splu",) if threads == 1 and problem in BEARABLE_FOR_SPLU else ()
        group = next(group for group, members in problems.SUITE.items() if problem in members)
        solvers = WITH_PIVOTS.get(group, ("cholsolve", *PEERS, *splu))
        figures[problem] = compare(solvers, problems.cached(problem, build), threads, rounds)
        for solver, result in figures[problem].items():
            print(f"{problem:17} {solver:22}" + "".join(f"{result[phase]:11.2f}" for phase in PHASES))
        ratios = (speed_up(figures[problem], phase) for phase in PHASES)
        print(f"{'':17} {'speed-up':22}" + "".join(f"{ratio:10.2f}x" for ratio in ratios), flush=True)
    means = (geometric_mean(speed_up(results, phase) for results in figures.values()) for phase in PHASES)
    print(f"{'geometric mean':40}" + "".join(f"{mean:10.2f}x" for mean in means))
    return figures


def speed_up(results, phase):
    """A peer whose solution was inaccurate, and so has an infinite time, is left out."""
    ours, *others = ({**result, "name": name} for name, result in results.items())
    if not math.isfinite(ours["solve"] + ours["solve32"]):
        raise SystemExit("our solution is inaccurate")
    accurate = [peer for peer in others if peer["name"] != "splu" and math.isfinite(peer["solve"] + peer["solve32"])]
    return min(peer[phase] for peer in accurate) / ours[phase]


def draw(by_threads, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    axes, width = figure.subplots(), 0.8 / len(by_threads)
    for number, (threads, figures) in enumerate(by_threads.items()):
        places = [place + (number + 0.5) * width - 0.4 for place in range(len(figures))]
        heights = [speed_up(results, "refactor") for results in figures.values()]
        axes.bar_label(axes.bar(places, heights, width, label=f"{threads} thread{'s' * (threads > 1)}"), fmt="%.1f")
        axes.set_xticks(range(len(figures)), list(figures), rotation=20, ha="right")
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set(title="Refactorization, against the faster of PARDISO and CHOLMOD", ylabel="times as fast")
    axes.margins(y=0.12)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=["small", "2d", "3d"], help="classes or problems")
    parser.add_argument("--threads", type=int, action="append", help="may be repeated (default: 1 and 2)")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--chart", metavar="FILE")
    args = parser.parse_args()
    if not (suite := problems.select(args.names)):
        parser.error(f"no class or problem among {args.names}")
    print(peers.versions())
    by_threads = {threads: race(suite, threads, args.rounds) for threads in args.threads or (1, 2)}
    if args.chart:
        draw(by_threads, args.chart)


if __name__ == "__main__":
    main()
