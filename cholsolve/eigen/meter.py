"""The fraction done, for work whose length is not known beforehand."""

from cholsolve.numeric.method import Progress

FACTORING, ITERATING = 0.3, 0.7  # where the first factorization ends, and where the iterations do


class Meter:
    """It never goes back, and leaves 1 to its owner."""

    def __init__(self, progress: Progress | None) -> None:
        self._progress, self._done = progress, 0.0

    def factoring(self) -> Progress | None:
        """The first factorization has its share. A later one takes most of what is left of its phase."""
        start = self._done
        share = FACTORING if start == 0 else 0.02 * (ITERATING - start) if start < ITERATING else 0.8 * (0.99 - start)
        return None if self._progress is None else lambda fraction: self._show(start + share * fraction)

    def converged(self, fraction: float) -> None:
        self._show(ITERATING if fraction >= 1 else FACTORING + (ITERATING - FACTORING) * fraction)

    def _show(self, done: float) -> None:
        self._done = max(self._done, done)
        if self._progress is not None:
            self._progress(self._done)
