"""The waits: for the analysis beside METIS alone, and after Ctrl-C."""

import signal
import threading
import time
from functools import partial

import peers
import problems
from timing import side_by_side

import cholsolve


def symbolic_share(name):
    A = problems.load(name)
    order = partial(peers.metis_order, A)
    metis, rest = side_by_side({0: order, 1: partial(cholsolve.analyze, A, ordering=order())}, rounds=2).values()
    print(
        f"{name:16} METIS {1e3 * metis:6.0f} ms; analysis from its permutation {1e3 * rest:5.0f} ms, {rest / metis:.0%}"
    )


def interrupted_after(seconds, call):
    """How much longer the call runs."""
    threading.Timer(seconds, signal.raise_signal, [signal.SIGINT]).start()
    due = time.perf_counter() + seconds
    try:
        call()
    except KeyboardInterrupt:
        return time.perf_counter() - due
    raise SystemExit("the call ended before the signal")


def ctrl_c():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
    A = problems.load("poisson3d-64")
    analysis = cholsolve.analyze(A)
    for threads in (1, 2):
        step = partial(analysis.factor(A.data, threads=threads).refactor, A.data)
        longest = max(interrupted_after(seconds, step) for seconds in (0.01, 0.1, 0.3, 0.6, 1.0))
        print(f"Ctrl-C on {threads} thread(s): at most {longest:.2f} s")


if __name__ == "__main__":
    for name in problems.select(["2d", "3d"]):
        symbolic_share(name)
    ctrl_c()
