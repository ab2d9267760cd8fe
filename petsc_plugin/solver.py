"""What both doors share: factoring a Mat, solving with it, and reporting its failures in PETSc's way."""

import copy
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
from petsc4py import PETSc

import cholsolve
from cholsolve.errors import Remedy
from cholsolve.inputs.pattern import Pattern
from cholsolve.records import Floats
from cholsolve.runtime.traps import without_any_traps
from cholsolve.systems.system import Solve
from petsc_plugin.bindings.ksps import iterated_load
from petsc_plugin.bindings.matrices import as_aij, local_rows, null_vectors, require_readable
from petsc_plugin.failures import BAD_MATRICES, DISTRIBUTE, FAILURES, LOG, MORE_MEMORY, MORE_RANKS, in_petsc_spelling
from petsc_plugin.gather import Ranks
from petsc_plugin.problem import Problem, Sizes
from petsc_plugin.stats import ANALYZE, FACTOR, SOLVE, Stats


class Solver:
    """All its methods are collective. A numerical failure is left in `failure` on every rank, and misuse raises."""

    def __init__(self, family: str) -> None:
        """`family` is how the door's options begin."""
        self._family, self._prefix, self.stats = family, "", Stats()
        self.options: dict[str, Any] = {}
        self.reset()

    def reset(self) -> None:
        self._ranks: Ranks | None = None
        self._problem: Problem | None = None
        self.failure: Exception | None = None
        self.is_set_up = self.has_failed_solve = False

    @property
    def factor(self) -> cholsolve.Factor | None:
        """On the first rank only, unless it is distributed. This is not collective."""
        return self._problem.factor() if self._problem and self.is_set_up and self.failure is None else None

    @without_any_traps
    def analyze(self, owner: PETSc.Object, mat: PETSc.Mat) -> None:
        """Whatever fails here fails again in `set_up`, which reports it. The values may not have been set yet."""

        def work(problem: Problem, values: Floats, _: Floats) -> None:
            if self._ranks is not None and self._ranks.team.any(values.any()):
                problem.analyze(values)

        with suppress(*FAILURES):
            self._with_rows(owner, mat, PETSc.NullSpace(), work)

    @without_any_traps
    def set_up(self, owner: PETSc.Object, mat: PETSc.Mat, null_space: PETSc.NullSpace) -> None:
        self.failure, self.is_set_up, self.has_failed_solve = None, False, False
        try:
            self._with_rows(owner, mat, null_space, Problem.set_matrix)
        except FAILURES as error:
            self.failure = self._reported(error)
        if self._ranks is not None:
            self.stats.counts = self._ranks.team.share(self.stats.counts)[0]
        self.is_set_up = True

    @without_any_traps
    def solve(self, owner: int, kind: Solve, b: Floats, x: Floats) -> None:
        """`owner` is the handle of the PC or the factor. After a failure x is infinite, as in PETSc."""
        self.forget_failed_solve()
        if self.failure is None and self._ranks is not None and (problem := self._problem) is not None:
            try:
                _solve(self._ranks, problem, owner, kind, b, x)
            except FAILURES as error:
                self.failure, self.has_failed_solve = self._reported(error), True
        if self.failure is not None:
            x[...] = np.inf

    def raise_failure(self) -> None:
        if self.failure is not None:
            raise copy.copy(self.failure)  # the one that we keep must have no traceback

    @without_any_traps
    def schur(self) -> tuple[Floats, bool | None]:
        """On the unknowns of the option `last`, and whether it is Hermitian. It needs one rank."""
        assert self._problem is not None
        return self._problem.schur()

    def forget_failed_solve(self) -> None:
        """The factor is sound, and the next right-hand side may be too."""
        if self.has_failed_solve:
            self.failure, self.has_failed_solve = None, False

    @without_any_traps
    def inertia(self) -> tuple[int, int, int]:
        """The numbers of positive, negative and zero eigenvalues."""
        is_factored = self.is_set_up and (self.failure is None or self.has_failed_solve)
        if self._ranks is None or self._problem is None or not is_factored:
            raise cholsolve.InputError(f"there is no factor to take the inertia of: {self.failure or 'factor first'}")
        return self._ranks.together(self._problem.inertia)

    def local_sizes(self) -> Sizes:
        """What this rank holds. It is not collective."""
        return Sizes(0, 0, 0) if self._problem is None else self._problem.sizes

    def description(self) -> list[str]:
        """It is whole on the first rank, and not collective."""
        lines, counts, seconds = [f"cholsolve {cholsolve.__version__}"], self.stats.counts, self.stats.seconds
        if self.failure is not None:
            lines.append(f"failed: {self.failure}")
        else:
            lines += self._problem.description() if self._problem and self.is_set_up else ["not set up yet"]
        phases = {"analyses": ANALYZE, "factorizations": FACTOR, "solves": SOLVE}
        return [*lines, ", ".join(f"{name}: {counts[p]} ({seconds[p]:.3g} s)" for name, p in phases.items())]

    def _with_rows(
        self,
        owner: PETSc.Object,
        mat: PETSc.Mat,
        null_space: PETSc.NullSpace,
        work: Callable[[Problem, Floats, Floats], None],
    ) -> None:
        """`work` gets this rank's values and null vectors."""
        self._prefix = owner.getOptionsPrefix() or ""
        ranks = self._ranks = self._ranks or Ranks(owner)
        ranks.together(lambda: require_readable(mat))
        with as_aij(mat) as aij, ExitStack() as stack:
            (pattern, values), vectors = ranks.together(
                lambda: (stack.enter_context(local_rows(aij)), null_vectors(null_space, mat))
            )
            try:
                ranks.together(lambda: work(self._problem_for(ranks, pattern), values, vectors))
            except BAD_MATRICES:
                raise
            except BaseException as error:
                if self._problem is not None:  # the ranks may have been stopped at different places
                    self._problem.forget_factor()
                if isinstance(error, cholsolve.InputError):
                    raise in_petsc_spelling(error, self._prefix, self._family) from None
                raise

    def _problem_for(self, ranks: Ranks, pattern: Pattern) -> Problem:
        if ranks.team.any(self._problem is None or not pattern.equals(self._problem.pattern)) or self._problem is None:
            self._problem = None  # its factor may be in the way
            self._problem = Problem(ranks, pattern, self.options, self.stats)
        return self._problem

    def _memory_remedy(self) -> Remedy:
        placement = self._problem.placement if self._problem else None
        is_asked = self.options.get("distribute") is True
        if placement is None or self._ranks is None or self._ranks.team.size == 1:
            return MORE_RANKS if is_asked else DISTRIBUTE
        return MORE_RANKS if placement.is_distributed else MORE_MEMORY if is_asked else DISTRIBUTE

    def _reported(self, error: Exception) -> Exception:
        failure = in_petsc_spelling(error, self._prefix, self._family, self._memory_remedy())
        if self._ranks is None or self._ranks.team.rank == 0:
            LOG.warning("cholsolve: %s", str(failure))  # a C or Fortran host has no other way to learn the cause
        return failure


def _solve(ranks: Ranks, problem: Problem, owner: int, kind: Solve, b: Floats, x: Floats) -> None:
    """An iteration's residual leaves a singular matrix's range by rounding errors, which are relative to its load."""
    try:
        ranks.together(lambda: problem.solve(kind, b, x))
    except cholsolve.NotPositiveDefiniteError:
        sizes = ranks.together(lambda: ranks.team.share((np.abs(b).max(initial=0), iterated_load(owner))))
        residual, load = np.max(sizes, axis=0)
        if not residual < load:  # the load itself must be in the range
            raise
        ranks.together(lambda: problem.solve(kind, b, x, np.finfo(b.dtype).eps ** 0.5 * load / residual))
