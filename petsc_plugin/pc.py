"""The preconditioner that PETSc calls."""

import copy
import logging
from collections import Counter

import numpy as np
from petsc4py import PETSc

import cholsolve
from petsc_plugin import shutdown
from petsc_plugin.capi import set_failed
from petsc_plugin.cores import default_threads
from petsc_plugin.gather import OneRank, ranks_of
from petsc_plugin.matrices import local_rows, null_vectors
from petsc_plugin.options import read_settings
from petsc_plugin.records import Array, Pattern, Settings
from petsc_plugin.stats import ANALYZE, FACTOR, SOLVE, Stats
from petsc_plugin.system import NUMERICAL_FAILURES, Solve, System

LOG = logging.getLogger("petsc_plugin")


class CholeskyPC:
    """An exact sparse Cholesky solve with Pmat. On several ranks, the first one factors it.

    A matrix that cannot be factored ends the KSP with DIVERGED_PC_FAILED, and `failure` then holds the cause.
    Only misuse raises, because PETSc does not recover from an exception in `setUp`.
    """

    def __init__(self) -> None:
        self.failure: cholsolve.CholsolveError | None = None
        self._settings: Settings | None = None
        self._stats = Stats()
        self._ranks: OneRank | None = None
        self._system: System | None = None
        self._is_set_up = False

    @property
    def factor(self) -> cholsolve.Factor | None:
        """The current factor. None on all ranks but the first, and after a failure."""
        is_valid = self._is_set_up and self.failure is None
        return self._system.factor if is_valid and self._system is not None else None

    @property
    def num_analyses(self) -> int:
        """The analyses that this context has computed itself, not those that it found in the cache."""
        return self._stats.counts[ANALYZE]

    @property
    def num_factorizations(self) -> int:
        return self._stats.counts[FACTOR]

    def create(self, pc: PETSc.PC) -> None:
        shutdown.watch(pc)

    def setFromOptions(self, pc: PETSc.PC) -> None:
        settings = read_settings(pc.getOptionsPrefix())
        if settings != self._settings:
            self.reset(pc)
            self._settings = settings

    def setUp(self, pc: PETSc.PC) -> None:
        self._is_set_up, self.failure = False, None
        settings = self._settings = self._settings or read_settings(pc.getOptionsPrefix())
        ranks = self._ranks = self._ranks or ranks_of(pc.comm)
        with local_rows(pc.getOperators()[1]) as rows:
            matrix, vectors = ranks.gather_matrix(*rows), ranks.gather_rows(null_vectors(pc))
            self.failure, self._stats.counts = ranks.on_root(lambda: self._factor(settings, ranks, *matrix, vectors))
        self._is_set_up = True
        set_failed(pc, self.failure is not None)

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

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        # A reason left standing would make PETSc skip the next set-up's result. Each apply sets it again.
        set_failed(pc, False)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            for line in self._description():
                viewer.printfASCII(f"  {line}\n")

    def reset(self, pc: PETSc.PC) -> None:
        self._ranks = self._system = self.failure = None
        self._is_set_up = False

    def destroy(self, pc: PETSc.PC) -> None:
        shutdown.forget(pc)
        self.reset(pc)

    def _factor(
        self, settings: Settings, ranks: OneRank, pattern: Pattern, values: Array, vectors: Array
    ) -> tuple[cholsolve.CholsolveError | None, Counter[str]]:
        self._system = self._system or System(settings, self._stats, default_threads(ranks.ranks_on_node))
        try:
            self._system.set_matrix(pattern, values, vectors)
        except NUMERICAL_FAILURES as error:
            LOG.warning("cholsolve: %s", error)  # a C or Fortran host has no other way to learn the cause
            return copy.copy(error), self._stats.counts  # the original's traceback holds views of the Mat
        return None, self._stats.counts

    def _solve(self, pc: PETSc.PC, kind: Solve, b: Array, x: Array) -> None:
        if not self._is_set_up:  # a second setFromOptions makes a new context, and PETSc may not set it up
            self.setUp(pc)
        if self.failure is not None:
            set_failed(pc, True)
            x[...] = np.inf
            return
        assert self._ranks is not None
        self._ranks.solve(lambda *vectors: self._system.solve(kind, *vectors) if self._system else None, b, x)

    def _description(self) -> list[str]:
        lines, counts, seconds = [f"cholsolve {cholsolve.__version__}"], self._stats.counts, self._stats.seconds
        if self.failure is not None:
            lines.append(f"failed: {self.failure}")
        elif (factor := self.factor) is None or self._system is None or self._ranks is None:
            lines.append("not set up yet")
        else:
            analysis = factor.analysis
            lines += [
                f"ordering: {analysis.ordering}, n: {analysis.n}, nnz(L): {analysis.nnz}, flops: {analysis.flops:.3g}",
                f"BLAS: {factor.blas}, threads: {factor.threads}, dtype: {factor.dtype}, shift: {self._system.shift:g}",
                *[f"gathered from {self._ranks.size} ranks to the first"] * (self._ranks.size > 1),
            ]
        phases = {"analyses": ANALYZE, "factorizations": FACTOR, "solves": SOLVE}
        return [*lines, ", ".join(f"{name}: {counts[p]} ({seconds[p]:.3g} s)" for name, p in phases.items())]
