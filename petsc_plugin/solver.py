"""What both doors share: factoring a Mat on its communicator, solving with it, and reporting on it."""

import logging
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
from petsc4py import PETSc

import cholsolve
from cholsolve.runtime.traps import without_any_traps
from petsc_plugin.cores import default_threads
from petsc_plugin.either import EitherSystem
from petsc_plugin.failures import FAILURES, in_petsc_spelling
from petsc_plugin.gather import OneRank, ranks_of
from petsc_plugin.matrices import as_aij, local_rows, null_vectors, require_readable
from petsc_plugin.options import settings_from
from petsc_plugin.records import Array, Pattern, Sizes, Solve
from petsc_plugin.stats import ANALYZE, FACTOR, SOLVE, Stats

LOG = logging.getLogger("petsc_plugin")


class Solver:
    """All its methods are collective. A numerical failure is left in `failure` on every rank, and misuse raises."""

    def __init__(self, family: str) -> None:
        """`family` is how the door's options begin."""
        self._family, self.prefix, self.stats = family, "", Stats()
        self.options: dict[str, Any] = {}
        self.reset()

    def reset(self) -> None:
        self._ranks: OneRank | None = None
        self._system: EitherSystem | None = None
        self.failure: Exception | None = None
        self.is_set_up = self.has_failed_solve = False

    @property
    def factor(self) -> cholsolve.Factor | None:
        """On the first rank only, and not collective."""
        is_valid = self.is_set_up and self.failure is None
        return self._system.current.current_factor() if is_valid and self._system is not None else None

    @without_any_traps
    def analyze(self, mat: PETSc.Mat) -> None:
        """Whatever fails here fails again in `set_up`, which reports it."""
        with suppress(*FAILURES):
            self._gathered(mat, PETSc.NullSpace(), lambda system, pattern, values, _: system.analyze(pattern, values))

    @without_any_traps
    def set_up(self, mat: PETSc.Mat, null_space: PETSc.NullSpace) -> None:
        self.failure, self.is_set_up, self.has_failed_solve = None, False, False
        try:
            self._gathered(mat, null_space, EitherSystem.set_matrix)
        except MemoryError as error:
            self.failure = self._reported(error)
        self.is_set_up = True

    @without_any_traps
    def solve(self, kind: Solve, b: Array, x: Array) -> None:
        """After a failure x is infinite, as PETSc's own solvers leave it."""
        assert self._ranks is not None
        self.forget_failed_solve()
        if self.failure is None:
            try:
                self._ranks.solve(lambda *vectors: self._root().current.solve(kind, *vectors), b, x)
            except FAILURES as error:
                self.failure, self.has_failed_solve = self._reported(error), True
        if self.failure is not None:
            x[...] = np.inf

    def forget_failed_solve(self) -> None:
        """The factor is sound, and the next right-hand side may be too."""
        if self.has_failed_solve:
            self.failure, self.has_failed_solve = None, False

    @without_any_traps
    def inertia(self) -> tuple[int, int, int]:
        """The numbers of positive, negative and zero eigenvalues."""
        if self._ranks is None or not self.is_set_up or (self.failure is not None and not self.has_failed_solve):
            raise cholsolve.InputError(f"there is no factor to take the inertia of: {self.failure or 'factor first'}")
        return self._ranks.on_root(lambda: self._root().current.inertia())

    def local_sizes(self) -> Sizes:
        """What this rank holds. It is not collective."""
        return Sizes(0, 0, 0) if self._system is None else self._system.current.sizes()

    def description(self) -> list[str]:
        """It is whole on the first rank, and not collective."""
        lines, counts, seconds = [f"cholsolve {cholsolve.__version__}"], self.stats.counts, self.stats.seconds
        if self.failure is not None:
            lines.append(f"failed: {self.failure}")
        elif not self.is_set_up or self._ranks is None or self._system is None:
            lines.append("not set up yet")
        else:
            lines += self._system.current.description()
            lines += [f"gathered from {self._ranks.size} ranks to the first"] * (self._ranks.size > 1)
        phases = {"analyses": ANALYZE, "factorizations": FACTOR, "solves": SOLVE}
        return [*lines, ", ".join(f"{name}: {counts[p]} ({seconds[p]:.3g} s)" for name, p in phases.items())]

    def _root(self) -> EitherSystem:
        assert self._ranks is not None
        threads = default_threads(self._ranks.ranks_on_node) if self._system is None else 0
        self._system = self._system or EitherSystem(settings_from(self.options), self.stats, threads)
        return self._system

    def _gathered(
        self, mat: PETSc.Mat, null_space: PETSc.NullSpace, work: Callable[[EitherSystem, Pattern, Array, Array], None]
    ) -> None:
        def on_first_rank() -> tuple[Exception | None, Counter[str]]:
            try:
                work(self._root(), pattern, values, vectors)
            except FAILURES as error:
                return self._reported(error), self.stats.counts
            except cholsolve.InputError as error:
                raise in_petsc_spelling(error, self.prefix, self._family) from None
            return None, self.stats.counts

        ranks = self._ranks = self._ranks or ranks_of(mat.comm)
        ranks.everywhere(lambda: require_readable(mat))
        with as_aij(mat) as aij, ExitStack() as stack:
            rows, vectors = ranks.everywhere(
                lambda: (stack.enter_context(local_rows(aij)), null_vectors(null_space, mat))
            )
            (pattern, values), vectors = ranks.gather_matrix(*rows), ranks.gather_rows(vectors)
            self.failure, self.stats.counts = ranks.on_root(on_first_rank)

    def _reported(self, error: Exception) -> Exception:
        failure = in_petsc_spelling(error, self.prefix, self._family)
        if self._ranks is None or self._ranks.is_root:
            LOG.warning("cholsolve: %s", str(failure))  # a C or Fortran host has no other way to learn the cause
        return failure
