"""The whole linear system on one process: its analysis, its factor, and the solves."""

import copy
import warnings
from contextlib import suppress
from enum import Enum
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

import cholsolve
from cholsolve import IllConditionedWarning, NotPositiveDefiniteError, NotSymmetricError
from petsc_plugin import cache
from petsc_plugin.constraints import DirichletRows, DirichletSearch, NullSpace, as_matrix, pin_null_space
from petsc_plugin.failures import NotFiniteError
from petsc_plugin.nearly_symmetric import TOLERANCE, NearlySymmetric
from petsc_plugin.records import Array, Pattern, Settings
from petsc_plugin.shifts import rescue_shifts
from petsc_plugin.stats import ANALYZE, FACTOR, SOLVE, Stats


class Solve(Enum):
    WHOLE = "whole"
    TRANSPOSE = "transpose"
    LEFT = "left"
    RIGHT = "right"


class System:
    def __init__(self, settings: Settings, stats: Stats, threads: int) -> None:
        self._settings, self._stats = settings, stats
        self._options: dict[str, Any] = {"threads": threads} | settings.factor
        self._known: cache.Entry | None = None
        self._search: DirichletSearch | None = None
        self._dirichlet: DirichletRows | None = None
        self._null_space: NullSpace | None = None
        self.factor: cholsolve.Factor | None = None
        self.shift: float | Array = 0.0
        self._is_inexact = False
        self._inexact: NearlySymmetric | None = None

    def set_matrix(self, pattern: Pattern, values: Array, null_vectors: Array) -> None:
        """Keeps no reference to the arrays."""
        if self._known is None or not pattern.equals(self._known.pattern):
            self._known = self.factor = self._search = self._dirichlet = None
            self._known = cache.find(pattern, self._settings.analyze) or self._analyze(pattern.copy())
        with self._stats.timing(FACTOR):
            try:
                self._factor_with_repairs(self._known, values, null_vectors)
            except cholsolve.InputError as error:
                if np.isfinite(values).all():
                    raise
                raise NotFiniteError(str(error)) from None

    def solve(self, kind: Solve, b: Array, x: Array) -> None:
        assert self.factor is not None
        with self._stats.timing(SOLVE):
            try:
                self._solve(self.factor, kind, b, x)
            except cholsolve.InputError:
                if np.isfinite(b).all():
                    raise
                x[...] = np.inf  # as PETSc's own solvers would, so that the KSP or SNES above sees it

    def _solve(self, factor: cholsolve.Factor, kind: Solve, b: Array, x: Array) -> None:
        dirichlet, null_space = self._dirichlet, self._null_space
        if kind is Solve.TRANSPOSE:
            b = b.conj()
        elif dirichlet is not None and kind is not Solve.RIGHT:
            b = dirichlet.lift(b)
        if null_space is not None and kind is not Solve.RIGHT:
            b = null_space.project(b)

        if kind in (Solve.LEFT, Solve.RIGHT):
            x[...] = factor.solve_lower(b) if kind is Solve.LEFT else factor.solve_upper(b)
        elif self._inexact is not None:
            x[...] = self._inexact.solve(factor, b, adjoint=kind is Solve.TRANSPOSE)
        elif np.can_cast(factor.dtype, x.dtype):
            factor.solve(b, out=x, refine=self._settings.refine)
        else:
            x[...] = factor.solve(b, refine=self._settings.refine)

        if null_space is not None and kind is not Solve.LEFT:
            x[...] = null_space.project(x)
        if kind is Solve.TRANSPOSE:
            x[...] = (x if dirichlet is None else dirichlet.lift_adjoint(x)).conj()

    def _analyze(self, pattern: Pattern) -> cache.Entry:
        options, matrix = dict(self._settings.analyze), as_matrix(pattern, np.ones(len(pattern.indices), np.int8))
        with self._stats.timing(ANALYZE):
            if options.get("ordering") == "rcm":
                from scipy.sparse.csgraph import reverse_cuthill_mckee

                options["ordering"] = reverse_cuthill_mckee(matrix) if matrix.nnz else "natural"
            try:
                analysis, is_one_sided = cholsolve.analyze(matrix, **options), False
            except NotSymmetricError:
                if options.get("triangle"):
                    raise
                # Dirichlet rows can leave one triangle empty.
                options["triangle"] = "lower" if (pattern.rows() > pattern.indices).any() else "upper"
                analysis, is_one_sided = cholsolve.analyze(matrix, **options), True
        cache.remember(entry := cache.Entry(pattern, self._settings.analyze, analysis, is_one_sided))
        return entry

    def _factor_with_repairs(self, known: cache.Entry, values: Array, null_vectors: Array) -> None:
        """Only an asymmetry makes it worth looking for Dirichlet rows, and then for the errors of differencing."""
        if self._settings.analyze.get("triangle"):
            return self._factor(known, values, null_vectors)
        with suppress(NotSymmetricError):
            return self._factor(known, values, null_vectors)
        self._search = DirichletSearch(known.pattern, values)
        if "check" not in self._options:
            with suppress(NotSymmetricError):
                return self._factor(known, values, null_vectors)
            self.factor, self._is_inexact = None, True
            try:
                self._options["check"] = TOLERANCE
                return self._factor(known, values, null_vectors)
            except NotSymmetricError:  # later matrices should not pay for refinement because of this one
                self._is_inexact = False
                del self._options["check"]
                raise
        return self._factor(known, values, null_vectors)

    def _factor(self, known: cache.Entry, values: Array, null_vectors: Array) -> None:
        settings, self._null_space, self._inexact = self._settings, None, None
        if self._search is not None:
            values, self._dirichlet = self._search.split(values)
        if known.is_one_sided:
            _require_diagonal(known.pattern, values)
        if null_vectors.size:
            accuracy = float(np.finfo(values.dtype).eps) ** (0.5 if self._is_inexact else 1)
            values, self._null_space = pin_null_space(
                known.pattern, values, null_vectors, settings.analyze.get("triangle"), accuracy
            )
        failure = self._attempt(known.analysis, values, settings.shift)
        if failure is not None and settings.shift_type != "none":
            shifts = rescue_shifts(as_matrix(known.pattern, values), settings)
            if any(self._attempt(known.analysis, values, settings.shift + extra) is None for extra in shifts):
                failure = None
        if failure is not None:
            raise copy.copy(failure)  # no frame names the copy, so its traceback forms no cycle
        if self._is_inexact:
            matrix = as_matrix(known.pattern, values)
            self._inexact = NearlySymmetric(sp.csr_array(matrix + sp.diags(self.shift * np.ones(matrix.shape[0]))))

    def _attempt(
        self, analysis: cholsolve.Analysis, values: Array, shift: float | Array
    ) -> NotPositiveDefiniteError | None:
        zero_pivot, self.shift = self._settings.zero_pivot, shift
        with warnings.catch_warnings():
            warnings.simplefilter("error" if zero_pivot is None else "ignore", IllConditionedWarning)
            try:
                if self.factor is None:
                    self.factor = analysis.factor(values, shift=shift, **self._options)
                else:
                    self.factor.refactor(values, shift=shift, incremental=self._settings.incremental)
            except NotPositiveDefiniteError as error:
                return copy.copy(error)
            except IllConditionedWarning as warning:
                remedy = "If the matrix is meant to be singular, attach its null space"
                return NotPositiveDefiniteError(f"{warning}. {remedy}", warning.column)
        PETSc.Log.logFlops(analysis.flops)
        return None if zero_pivot is None else _small_pivot(self.factor.pivots(), zero_pivot)


def _require_diagonal(pattern: Pattern, values: Array) -> None:
    rows = pattern.rows()
    if len(coupled := rows[(rows != pattern.indices) & (values != 0)]):
        raise NotSymmetricError(
            f"the matrix is not symmetric: row {coupled[0]} has entries, but only one triangle is stored. "
            "Use SBAIJ, or -pc_cholsolve_triangle"
        )


def _small_pivot(pivots: Array, zero_pivot: float) -> NotPositiveDefiniteError | None:
    if not len(rows := np.flatnonzero(pivots <= zero_pivot)):
        return None
    message = f"the pivot of row {rows[0]} is {pivots[rows[0]]:.3g}, not above -pc_factor_zeropivot {zero_pivot:g}"
    return NotPositiveDefiniteError(message, int(rows[0]))
