"""Counts and times, for -ksp_view and -log_view."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

ANALYZE, FACTOR, SOLVE = PHASES = ("CholsolveAnalyze", "CholsolveFactor", "CholsolveSolve")


_restarts = 0


def forget_events() -> None:
    """PETSc has been initialized anew, but petsc4py remembers the numbers of the old events by their names."""
    global _restarts
    _restarts += 1


class Stats:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.seconds = dict.fromkeys(PHASES, 0.0)
        # Every rank registers them, in one order, or -log_view would not line up.
        self._events = {phase: PETSc.Log.Event(phase + "\0" * _restarts) for phase in PHASES}  # C ignores the zeros

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        self._events[phase].begin()
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[phase] += time.perf_counter() - start
            self.counts[phase] += 1
            self._events[phase].end()
