"""The whole linear system on one process: its analysis, its factor, and the solves."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

import cholsolve
from cholsolve import IllConditionedWarning, NotPositiveDefiniteError, NotSymmetricError
from cholsolve.errors import Message, Remedy
from cholsolve.inputs.vectors import right_hand_side
from cholsolve.reuse import Incoming, Reuse
from petsc_plugin import cache
from petsc_plugin.constraints import DirichletRows, DirichletSearch, NullSpace, as_matrix, pin_null_space
from petsc_plugin.failures import ATTACH, NotFiniteError
from petsc_plugin.nearly_symmetric import NearlySymmetric, symmetric_part
from petsc_plugin.records import Array, Pattern, Settings, Sizes, Solve
from petsc_plugin.shifts import rescue_shifts
from petsc_plugin.stats import ANALYZE, FACTOR, SOLVE, Stats


class Reading(NamedTuple):
    """In which sense a matrix is taken to be symmetric."""

    is_hermitian: bool
    is_exact: bool  # or only up to the errors of finite differences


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
        self.is_definite = settings.analyze.get("definite", True)
        self._reading = Reading(settings.analyze.get("hermitian", True), is_exact=True)
        self._inexact: NearlySymmetric | None = None
        self._reuse: Reuse | None = None  # with the stepper option, through which `factor` may lag behind

    def analyze(self, pattern: Pattern, values: Array) -> cache.Entry:
        if self._known is None or not pattern.equals(self._known.pattern):
            self._known = self.factor = self._reuse = self._search = self._dirichlet = None
            self._known = cache.find(pattern, self._settings.analyze) or self._analyze(pattern.copy(), values)
        return self._known

    def set_matrix(self, pattern: Pattern, values: Array, null_vectors: Array) -> None:
        """Keeps no reference to the arrays."""
        known = self.analyze(pattern, values)
        with self._stats.timing(FACTOR):
            try:
                self._factor_with_repairs(known, values, null_vectors)
            except cholsolve.InputError as error:
                if np.isfinite(values).all():
                    raise
                raise NotFiniteError(str(error)) from None

    def current_factor(self) -> cholsolve.Factor | None:
        return self.factor if self._reuse is None else self._reuse.current()

    def inertia(self) -> tuple[int, int, int]:
        assert self.factor is not None
        positive, negative, zero = self.factor.inertia
        pinned = self._null_space.basis.shape[1] if self.is_definite and self._null_space is not None else 0
        return positive - pinned, negative, zero + pinned

    def sizes(self) -> Sizes:
        if self._known is None:
            return Sizes(0, 0, 0)
        analysis = self._known.analysis
        return Sizes(
            analysis.nnz,
            analysis.nnz / max((len(self._known.pattern.indices) + analysis.n) / 2, 1),
            analysis.factor_bytes,
        )

    def description(self) -> list[str]:
        if self._known is None:
            return []
        factor, analysis, shift = self.factor, self._known.analysis, np.max(self.shift)
        lines = [f"ordering: {analysis.ordering}, n: {analysis.n}, nnz(L): {analysis.nnz}, flops: {analysis.flops:.3g}"]
        if factor is not None:
            lines.append(f"BLAS: {factor.blas}, threads: {factor.threads}, dtype: {factor.dtype}, shift: {shift:g}")
        lines += ["factored as L D L^H, with pivoting"] * (not self.is_definite)
        return lines if self._reuse is None else [*lines, f"last step: {self._reuse.step}"]

    def solve(self, kind: Solve, b: Array, x: Array) -> None:
        assert self.factor is not None
        with self._stats.timing(SOLVE):
            try:
                # An indefinite factor's warning means that this system has no solution.
                with nullcontext() if self.is_definite and self._reuse is None else _warnings_raised():
                    self._solve(self.factor, kind, b, x)
            except IllConditionedWarning as warning:
                raise NotPositiveDefiniteError(Message.of(warning).advising(ATTACH)) from None
            except cholsolve.InputError:
                if np.isfinite(b).all():
                    raise
                x[...] = np.inf  # as PETSc's own solvers would, so that the KSP or SNES above sees it

    def _solve(self, factor: cholsolve.Factor, kind: Solve, b: Array, x: Array) -> None:
        dirichlet, null_space = self._dirichlet, self._null_space
        conjugates = kind is Solve.TRANSPOSE and self._reading.is_hermitian
        if kind is Solve.TRANSPOSE:
            b = b.conj() if conjugates else b
        elif dirichlet is not None and kind is not Solve.RIGHT:
            b = dirichlet.lift(b)
        if null_space is not None and kind is not Solve.RIGHT:
            b = null_space.project(b) if self._reading.is_hermitian else null_space.project(b.conj()).conj()

        if kind in (Solve.LEFT, Solve.RIGHT):
            self.current_factor()
            x[...] = factor.solve_lower(b) if kind is Solve.LEFT else factor.solve_upper(b)
        elif self._inexact is not None:
            x[...] = self._inexact.solve(factor, b, kind is Solve.TRANSPOSE, conjugates)
        elif self._reuse is not None:
            x[...] = self._reuse.solve(right_hand_side(b, len(b)))
        elif np.can_cast(factor.dtype, x.dtype):
            factor.solve(b, out=x, refine=self._settings.refine)
        else:
            x[...] = factor.solve(b, refine=self._settings.refine)

        if null_space is not None and kind is not Solve.LEFT:
            x[...] = null_space.project(x)
        if kind is Solve.TRANSPOSE:
            x[...] = x.conj() if conjugates else x
            x[...] = x if dirichlet is None else dirichlet.lift_transposed(x)

    def _analyze(self, pattern: Pattern, values: Array) -> cache.Entry:
        options, matrix = self._settings.analyze | {"threads": self._options["threads"]}, as_matrix(pattern, values)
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
        """Only an asymmetry makes it worth looking for Dirichlet rows, and then for other readings of the matrix."""
        with suppress(NotSymmetricError):
            return self._factor(known, values, null_vectors)
        if not self._settings.analyze.get("triangle"):
            self._search = DirichletSearch(known.pattern, values)
        readings = self._readings(values)
        # If none fits, the plainest says why, and later matrices do not pay for the others.
        for reading in readings:
            with suppress(NotSymmetricError):
                self.factor, self._reading = self.factor if reading == self._reading else None, reading
                return self._factor(known, values, null_vectors)
        self.factor, self._reading = self.factor if readings[0] == self._reading else None, readings[0]
        return self._factor(known, values, null_vectors)

    def _readings(self, values: Array) -> list[Reading]:
        options = self._settings.analyze
        may_be_symmetric = np.iscomplexobj(values) and not self.is_definite and "hermitian" not in options
        forms = [options.get("hermitian", True), *[False] * may_be_symmetric]
        may_be_inexact = "check" not in self._options and not options.get("triangle")
        return [Reading(form, is_exact) for is_exact in [True, *[False] * may_be_inexact] for form in forms]

    def _factor(self, known: cache.Entry, values: Array, null_vectors: Array) -> None:
        settings, self._null_space, self._inexact = self._settings, None, None
        if self._search is not None:
            values, self._dirichlet = self._search.split(values)
        if known.is_one_sided:
            _require_diagonal(known.pattern, values)
        if null_vectors.size and self.is_definite:
            accuracy = float(np.finfo(values.dtype).eps) ** (1 if self._reading.is_exact else 0.5)
            values, self._null_space = pin_null_space(
                known.pattern, values, null_vectors, settings.analyze.get("triangle"), accuracy
            )
        matrix = None if self._reading.is_exact else as_matrix(known.pattern, values)
        step = values if matrix is None else symmetric_part(matrix, self._reading.is_hermitian, self.is_definite)
        failure = self._attempt(known.analysis, step, settings.shift)
        if failure is not None and settings.shift_type != "none":
            shifts = rescue_shifts(as_matrix(known.pattern, values), settings)
            if any(self._attempt(known.analysis, step, settings.shift + extra) is None for extra in shifts):
                failure = None
        if failure is not None:
            raise copy.copy(failure)  # no frame names the copy, so its traceback forms no cycle
        if null_vectors.size and self.factor is not None and (basis := self.factor.null_space()).size:
            self._null_space = NullSpace(basis)  # an indefinite factor finds its own
        if matrix is not None:
            self._inexact = NearlySymmetric(sp.csr_array(matrix + sp.diags(self.shift * np.ones(matrix.shape[0]))))

    def _attempt(
        self, analysis: cholsolve.Analysis, values: Array | sp.csr_array, shift: float | Array
    ) -> NotPositiveDefiniteError | None:
        zero_pivot, self.shift = self._settings.zero_pivot, shift
        with warnings.catch_warnings():
            warnings.simplefilter("error" if zero_pivot is None else "ignore", IllConditionedWarning)
            try:
                self._take(analysis, values, shift)
            except NotPositiveDefiniteError as error:
                return copy.copy(error)
            except IllConditionedWarning as warning:
                return NotPositiveDefiniteError(Message.of(warning).advising(ATTACH), warning.column)
        assert self.factor is not None
        return None if zero_pivot is None else _small_pivot(self.factor.pivots(), zero_pivot)

    def _take(self, analysis: cholsolve.Analysis, values: Array | sp.csr_array, shift: float | Array) -> None:
        settings = self._settings
        if self.factor is not None and self._reuse is not None:
            incoming = Incoming(None, values, shift)
            return self._reuse.take(incoming, self._reuse.check(incoming))
        self._reuse = None
        if self.factor is None:
            options: dict[str, Any] = self._options | {"hermitian": self._reading.is_hermitian}
            self.factor = analysis.factor(values, shift=shift, **options)
        else:
            self.factor.refactor(values, shift=shift, incremental=settings.incremental)
        # The tests of single pivots need the factor of this very matrix.
        if settings.stepper and self._reading.is_exact and (settings.shift_type, settings.zero_pivot) == ("none", None):
            self._reuse = Reuse(self.factor, None)
            self._reuse.adopt(Incoming(None, values, shift))
        return PETSc.Log.logFlops(analysis.flops)


@contextmanager
def _warnings_raised() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("error", IllConditionedWarning)
        yield


def _require_diagonal(pattern: Pattern, values: Array) -> None:
    rows = pattern.rows()
    if len(coupled := rows[(rows != pattern.indices) & (values != 0)]):
        raise NotSymmetricError(
            Message(
                f"the matrix is not symmetric: row {coupled[0]} has entries, but only one triangle is stored",
                Remedy("Use SBAIJ, or {}", triangle=("lower", "upper")),
            )
        )


def _small_pivot(pivots: Array, zero_pivot: float) -> NotPositiveDefiniteError | None:
    if not len(rows := np.flatnonzero(abs(pivots) <= zero_pivot)):
        return None
    message = f"the pivot of row {rows[0]} is {pivots[rows[0]]:.3g}, not above the zero pivot {zero_pivot:g}"
    return NotPositiveDefiniteError(message, int(rows[0]))
