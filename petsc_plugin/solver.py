"""What both doors share: factoring a Mat on its communicator, solving with it, and reporting on it."""

import logging
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

import cholsolve
from cholsolve.distributed.factor import NeedsOneRankError
from cholsolve.distributed.team import Team
from cholsolve.runtime.traps import without_any_traps
from petsc_plugin.capi import new_tag
from petsc_plugin.cores import default_threads
from petsc_plugin.distributed import DistributedSystem
from petsc_plugin.either import EitherSystem
from petsc_plugin.failures import FAILURES, in_petsc_spelling
from petsc_plugin.gather import OneRank, ranks_of
from petsc_plugin.matrices import as_aij, local_rows, null_vectors, require_readable
from petsc_plugin.options import settings_from
from petsc_plugin.placement import Placement, choose_placement, settled_placement
from petsc_plugin.records import AUTO, Array, Pattern, Sizes, Solve
from petsc_plugin.stats import ANALYZE, FACTOR, SOLVE, Stats
from petsc_plugin.system import System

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
        self._gathered: EitherSystem[System] | None = None  # on the first rank
        self._spread: EitherSystem[DistributedSystem] | None = None
        self._placed: tuple[Pattern, Placement] | None = None
        self.failure: Exception | None = None
        self.is_set_up = self.has_failed_solve = False

    @property
    def factor(self) -> cholsolve.Factor | None:
        """On the first rank only, unless it is distributed. This is not collective."""
        is_valid = self.is_set_up and self.failure is None and self._spread is None
        return self._gathered.current.current_factor() if is_valid and self._gathered is not None else None

    @without_any_traps
    def analyze(self, mat: PETSc.Mat) -> None:
        """Whatever fails here fails again in `set_up`, which reports it."""
        with suppress(*FAILURES):
            self._with_rows(mat, PETSc.NullSpace(), self._analyze)

    @without_any_traps
    def set_up(self, mat: PETSc.Mat, null_space: PETSc.NullSpace) -> None:
        self.failure, self.is_set_up, self.has_failed_solve = None, False, False
        try:
            self._with_rows(mat, null_space, partial(self._factor, mat))
        except FAILURES as error:
            self.failure = self._reported(error)
        if self._ranks is not None and self._ranks.size > 1:
            self.stats.counts = self._ranks.on_root(lambda: self.stats.counts)
        self.is_set_up = True

    @without_any_traps
    def solve(self, kind: Solve, b: Array, x: Array) -> None:
        """After a failure x is infinite, as PETSc's own solvers leave it."""
        assert self._ranks is not None
        self.forget_failed_solve()
        if self.failure is None:
            try:
                if (spread := self._spread) is None:
                    self._ranks.solve(lambda *vectors: self._root().current.solve(kind, *vectors), b, x)
                else:
                    self._ranks.everywhere(lambda: spread.current.solve(kind, b, x))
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
        if self._spread is not None:
            return self._spread.current.inertia()
        return self._ranks.on_root(lambda: self._root().current.inertia())

    def local_sizes(self) -> Sizes:
        """What this rank holds. It is not collective."""
        system = self._spread or self._gathered
        return Sizes(0, 0, 0) if system is None else system.current.sizes()

    def description(self) -> list[str]:
        """It is whole on the first rank, and not collective."""
        lines, counts, seconds = [f"cholsolve {cholsolve.__version__}"], self.stats.counts, self.stats.seconds
        if self.failure is not None:
            lines.append(f"failed: {self.failure}")
        elif not self.is_set_up or self._ranks is None or (system := self._spread or self._gathered) is None:
            lines.append("not set up yet")
        else:
            if self._placed is not None:
                where = "distributed over {} ranks" if self._spread else "gathered from {} ranks to the first"
                lines.append(f"{where.format(self._ranks.size)}, {self._placed[1].reason}")
            lines += system.current.description()
        phases = {"analyses": ANALYZE, "factorizations": FACTOR, "solves": SOLVE}
        return [*lines, ", ".join(f"{name}: {counts[p]} ({seconds[p]:.3g} s)" for name, p in phases.items())]

    def _with_rows(
        self, mat: PETSc.Mat, null_space: PETSc.NullSpace, work: Callable[[OneRank, Pattern, Array, Array], object]
    ) -> None:
        """`work` gets the pattern, which is whole on the first rank, and this rank's values and null vectors."""
        ranks = self._ranks = self._ranks or ranks_of(mat.comm)
        ranks.everywhere(lambda: require_readable(mat))
        with as_aij(mat) as aij, ExitStack() as stack:
            (pattern, values), vectors = ranks.everywhere(
                lambda: (stack.enter_context(local_rows(aij)), null_vectors(null_space, mat))
            )
            try:
                work(ranks, ranks.gather_pattern(pattern), values, vectors)
            except FAILURES:
                raise
            except cholsolve.InputError as error:
                raise in_petsc_spelling(error, self.prefix, self._family) from None

    def _root(self) -> EitherSystem[System]:
        if self._gathered is None:
            assert self._ranks is not None
            make = partial(System, stats=self.stats, threads=default_threads(self._ranks.ranks_on_node))
            self._gathered = EitherSystem(settings_from(self.options), make)
        return self._gathered

    def _analyze(self, ranks: OneRank, pattern: Pattern, values: Array, *_: Array) -> Placement:
        """Analyse on the first rank, and choose where to factor."""
        settings = settings_from(self.options)
        settled = settled_placement(settings) if ranks.size > 1 else Placement(False, "")
        reads_values = settings.analyze.get("definite") is False or not settings.analyze.get("hermitian", True)
        whole = ranks.gather_values(values) if reads_values else None

        def choose() -> Placement:
            given = np.ones(len(pattern.indices), bool) if whole is None else whole
            try:
                analysis = self._root().current.analyze(pattern, given).analysis
            except cholsolve.NotPositiveDefiniteError:  # a missing diagonal entry, which only L D L^H can take
                return settled or Placement(settings.distribute in (True, AUTO), "as asked")
            asked = settings.factor.get("threads")
            threads = asked or default_threads(ranks.ranks_on_node), asked or default_threads(1)
            return settled or choose_placement(settings, analysis, ranks.size, threads)

        return ranks.on_root(choose)

    def _factor(self, mat: PETSc.Mat, ranks: OneRank, pattern: Pattern, values: Array, vectors: Array) -> None:
        if ranks.size > 1 and (self._placed is None or self._placed[0] is not pattern):
            self._spread = self._placed = None
            self._placed = pattern, self._analyze(ranks, pattern, values)
        placed = self._placed
        if placed is not None and placed[1].is_distributed:
            try:
                self._factor_distributed(mat, ranks, pattern, values, vectors)
                return
            except NeedsOneRankError as error:
                self._spread, placed = None, (pattern, Placement(False, f"because {error}"))
        values, vectors = ranks.gather_values(values), ranks.gather_rows(vectors)
        ranks.on_root(lambda: self._root().set_matrix(pattern, values, vectors))
        self._placed = placed  # only a success gives up on distributing

    def _factor_distributed(
        self, mat: PETSc.Mat, ranks: OneRank, pattern: Pattern, values: Array, vectors: Array
    ) -> None:
        spread = self._spread = self._spread or self._new_spread(mat)
        self._gathered = None
        ranks.everywhere(lambda: spread.set_matrix(pattern, values, vectors))

    def _new_spread(self, mat: PETSc.Mat) -> EitherSystem[DistributedSystem]:
        make = partial(
            DistributedSystem, Team(mat.comm.tompi4py(), new_tag(mat)), stats=self.stats, threads=default_threads(1)
        )
        return EitherSystem(settings_from(self.options), make)

    def _reported(self, error: Exception) -> Exception:
        failure = in_petsc_spelling(error, self.prefix, self._family)
        if self._ranks is None or self._ranks.is_root:
            LOG.warning("cholsolve: %s", str(failure))  # a C or Fortran host has no other way to learn the cause
        return failure
