"""The preconditioner that PETSc calls."""

import logging
import weakref
from collections import Counter
from contextlib import ExitStack
from typing import Any, ClassVar

import numpy as np
from petsc4py import PETSc

import cholsolve
from cholsolve.runtime.traps import without_any_traps
from petsc_plugin import shutdown
from petsc_plugin.capi import option_text, set_failed_reason
from petsc_plugin.cores import default_threads
from petsc_plugin.failures import FAILURES, in_petsc_spelling, reason_for
from petsc_plugin.gather import OneRank, ranks_of
from petsc_plugin.matrices import as_aij, local_rows, null_space_of, null_vectors, require_readable
from petsc_plugin.options import help_text, read_options, settings_from
from petsc_plugin.records import Array, Pattern
from petsc_plugin.stats import ANALYZE, FACTOR, SOLVE, Stats
from petsc_plugin.system import Solve, System

LOG = logging.getLogger("petsc_plugin")


class CholeskyPC:
    """An exact sparse Cholesky solve with Pmat. On several ranks, the first one factors it.

    A matrix that cannot be factored ends the KSP with DIVERGED_PC_FAILED, and `failure` then holds the cause.
    Only misuse raises, because PETSc does not recover from an exception in `setUp`.
    """

    # Each setFromOptions makes a new context, and then destroys the old one, which holds the factor. The old one
    # leaves itself with the newest context, which steps aside for it.
    _newest: ClassVar["weakref.ref[CholeskyPC] | None"] = None

    def __init__(self) -> None:
        self.failure: Exception | None = None
        self._options: dict[str, Any] | None = None
        self._stats = Stats()
        self._ranks: OneRank | None = None
        self._system: System | None = None
        self._is_set_up, self._null_space, self._prefix = False, 0, ""
        self._has_failed_solve = False
        self._predecessor: tuple[int, CholeskyPC] | None = None
        CholeskyPC._newest = weakref.ref(self)

    @property
    def factor(self) -> cholsolve.Factor | None:
        """The current factor. None on all ranks but the first, and after a failure."""
        is_valid = self._is_set_up and self.failure is None
        return self._system.current_factor() if is_valid and self._system is not None else None

    @property
    def num_analyses(self) -> int:
        """The analyses that this context has computed itself, not those that it found in the cache."""
        return self._stats.counts[ANALYZE]

    @property
    def num_factorizations(self) -> int:
        return self._stats.counts[FACTOR]

    def create(self, pc: PETSc.PC) -> None:
        CholeskyPC._newest = None
        shutdown.watch(pc)

    def setFromOptions(self, pc: PETSc.PC) -> None:
        prefix, (handle, old), self._predecessor = pc.getOptionsPrefix() or "", self._predecessor or (0, self), None
        if handle == pc.handle and type(old) is type(self) and option_text(pc, f"{prefix}pc_python_type"):
            pc.setPythonContext(old)
            return old.setFromOptions(pc)
        if self._options is None and option_text(pc, "help") is not None:
            PETSc.Sys.Print(help_text(prefix), comm=pc.comm)
        options = (self._options or {}) | read_options(pc)  # as in PETSc, an option that is gone keeps its value
        if options != self._options:
            self.reset(pc)
            self._options = options
        return None

    @without_any_traps
    def setUp(self, pc: PETSc.PC) -> None:
        self._is_set_up, self.failure, self._predecessor = False, None, None
        self._has_failed_solve = False
        self._options = read_options(pc) if self._options is None else self._options
        self._null_space, self._prefix = null_space_of(pc).handle, pc.getOptionsPrefix() or ""
        try:
            self._gather_and_factor(pc, pc.getOperators()[1])
        except MemoryError as error:
            self.failure = self._reported(error)
        self._is_set_up = True
        set_failed_reason(pc, reason_for(self.failure))

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """KSPSolve has just read the last step's failed reason, perhaps without setting us up for the new matrix."""
        if self.failure is not None:
            pc.setUp()
            self._catch_up(pc)
            if self.failure is None:
                ksp.setConvergedReason(PETSc.KSP.ConvergedReason.ITERATING)

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(pc, Solve.WHOLE, b.array_r, x.array_w)

    def applyTranspose(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(pc, Solve.TRANSPOSE, b.array_r, x.array_w)

    def applySymmetricLeft(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(pc, Solve.LEFT, b.array_r, x.array_w)

    def applySymmetricRight(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._solve(pc, Solve.RIGHT, b.array_r, x.array_w)

    def matApply(self, pc: PETSc.PC, B: PETSc.Mat, X: PETSc.Mat) -> None:
        self._solve(pc, Solve.WHOLE, B.getDenseArray(readonly=True), X.getDenseArray())

    def matApplyTranspose(self, pc: PETSc.PC, B: PETSc.Mat, X: PETSc.Mat) -> None:
        self._solve(pc, Solve.TRANSPOSE, B.getDenseArray(readonly=True), X.getDenseArray())

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            for line in self._description():
                viewer.printfASCII(f"  {line}\n")

    def reset(self, pc: PETSc.PC) -> None:
        self._ranks = self._system = self.failure = None
        self._is_set_up = False

    def destroy(self, pc: PETSc.PC) -> None:
        shutdown.forget(pc)
        if CholeskyPC._newest is not None and (successor := CholeskyPC._newest()) is not None:
            successor._predecessor = pc.handle, self
        else:
            self.reset(pc)

    def _gather_and_factor(self, pc: PETSc.PC, mat: PETSc.Mat) -> None:
        ranks = self._ranks = self._ranks or ranks_of(pc.comm)
        ranks.everywhere(lambda: require_readable(mat))
        with as_aij(mat) as aij, ExitStack() as stack:
            rows, vectors = ranks.everywhere(lambda: (stack.enter_context(local_rows(aij)), null_vectors(pc)))
            matrix, vectors = ranks.gather_matrix(*rows), ranks.gather_rows(vectors)
            self.failure, self._stats.counts = ranks.on_root(lambda: self._factor(ranks, *matrix, vectors))

    def _factor(
        self, ranks: OneRank, pattern: Pattern, values: Array, vectors: Array
    ) -> tuple[Exception | None, Counter[str]]:
        if self._system is None:
            self._system = System(settings_from(self._options or {}), self._stats, default_threads(ranks.ranks_on_node))
        try:
            self._system.set_matrix(pattern, values, vectors)
        except FAILURES as error:
            return self._reported(error), self._stats.counts
        except cholsolve.InputError as error:
            raise in_petsc_spelling(error, self._prefix) from None
        return None, self._stats.counts

    def _reported(self, error: Exception) -> Exception:
        failure = in_petsc_spelling(error, self._prefix)
        if self._ranks is None or self._ranks.is_root:
            LOG.warning("cholsolve: %s", str(failure))  # a C or Fortran host has no other way to learn the cause
        return failure

    def _catch_up(self, pc: PETSc.PC) -> None:
        """PETSc sets up neither a new context, nor a Mat that has only gained a null space."""
        if not self._is_set_up or (self.failure is not None and self._null_space != null_space_of(pc).handle):
            self.setUp(pc)
        elif self._has_failed_solve:  # the factor is sound, and the next right-hand side may be too
            self.failure, self._has_failed_solve = None, False
            set_failed_reason(pc, reason_for(None))

    @without_any_traps
    def _solve(self, pc: PETSc.PC, kind: Solve, b: Array, x: Array) -> None:
        self._catch_up(pc)
        assert self._ranks is not None
        if (failure := self.failure) is None:
            try:
                self._ranks.solve(lambda *vectors: self._system.solve(kind, *vectors) if self._system else None, b, x)
            except FAILURES as error:
                failure = self.failure = self._reported(error)
                self._has_failed_solve = True
        if failure is not None:
            set_failed_reason(pc, reason_for(failure))
            x[...] = np.inf

    def _description(self) -> list[str]:
        lines, counts, seconds = [f"cholsolve {cholsolve.__version__}"], self._stats.counts, self._stats.seconds
        if self.failure is not None:
            lines.append(f"failed: {self.failure}")
        elif not self._is_set_up or self._ranks is None or self._system is None or not (factor := self._system.factor):
            lines.append("not set up yet")
        else:
            analysis, shift = factor.analysis, np.max(self._system.shift)
            lines += [
                f"ordering: {analysis.ordering}, n: {analysis.n}, nnz(L): {analysis.nnz}, flops: {analysis.flops:.3g}",
                f"BLAS: {factor.blas}, threads: {factor.threads}, dtype: {factor.dtype}, shift: {shift:g}",
                *[f"last step: {step}" for step in [self._system.last_step()] if step],
                *[f"gathered from {self._ranks.size} ranks to the first"] * (self._ranks.size > 1),
            ]
        phases = {"analyses": ANALYZE, "factorizations": FACTOR, "solves": SOLVE}
        return [*lines, ", ".join(f"{name}: {counts[p]} ({seconds[p]:.3g} s)" for name, p in phases.items())]
