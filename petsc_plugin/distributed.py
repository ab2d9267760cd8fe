"""The linear system with its factor spread over the ranks. Its methods are collective, unless they say otherwise."""

from functools import partial

import numpy as np

from cholsolve import IllConditionedWarning, InputError, NotPositiveDefiniteError
from cholsolve.distributed.factor import NeedsOneRankError, SpreadFactor
from cholsolve.distributed.matrix import SpreadMatrix
from cholsolve.distributed.team import Team
from cholsolve.errors import Message
from cholsolve.inputs.options import FactorOptions, form_for
from cholsolve.inputs.values import DOUBLE_TOLERANCE
from cholsolve.records import INDEFINITE
from cholsolve.solves.triangular import BACKWARD, BOTH, FORWARD
from petsc_plugin.constraints import NULL_EXPONENT, DirichletRows, DirichletSearch
from petsc_plugin.failures import ATTACH, NotFiniteError
from petsc_plugin.records import Array, Pattern, Settings, Sizes, Solve
from petsc_plugin.stats import FACTOR, SOLVE, Stats
from petsc_plugin.system import System

HALVES = {Solve.LEFT: FORWARD, Solve.RIGHT: BACKWARD}


class DistributedSystem:
    """It serves one pattern, which only the first rank is given whole. Values and vectors are each rank's own rows."""

    def __init__(self, team: Team, settings: Settings, stats: Stats, threads: int) -> None:
        self._team, self._settings, self._stats = team, settings, stats
        self._options = FactorOptions(**{"threads": threads, **settings.factor})
        self.is_definite = settings.analyze.get("definite", True)
        self._is_hermitian = settings.analyze.get("hermitian", True)
        self._analyst = System(settings, stats, threads)
        self._factor: SpreadFactor | None = None
        self._search: tuple[SpreadMatrix, DirichletSearch] | None = None
        self._dirichlet: DirichletRows | None = None
        self._null_basis = np.empty((0, 0))

    def set_matrix(self, pattern: Pattern, values: Array, null_vectors: Array) -> None:
        self._team.together(partial(self._set_matrix, pattern, values, null_vectors))

    def solve(self, kind: Solve, b: Array, x: Array) -> None:
        with self._stats.timing(SOLVE):
            x[...] = self._team.together(lambda: self._solve(kind, b[:, None] if b.ndim == 1 else b)).reshape(x.shape)

    def inertia(self) -> tuple[int, int, int]:
        if not self._is_hermitian:
            raise InputError("a complex symmetric matrix has complex eigenvalues, and so no inertia")
        assert self._factor is not None
        (positive, negative, _), pinned = self._team.together(self._factor.inertia), self._null_basis.shape[1]
        return positive - pinned, negative, pinned

    def sizes(self) -> Sizes:
        """This rank's. It is not collective."""
        if self._factor is None:
            return Sizes(0, 0, 0)
        ends = np.append(0, np.cumsum(self._factor.shares))[self._team.rank :][:2]
        entries, memory = (int(np.diff(np.rint(ends * size))[0]) for size in (self._sizes.entries, self._sizes.memory))
        return Sizes(entries, self._sizes.fill, memory)

    def description(self) -> list[str]:
        """It is not collective."""
        assert self._factor is not None
        return [
            *self._analyst.description(),
            f"threads: {self._options.threads} each, dtype: {self._factor.dtype}, shift: {self._settings.shift:g}",
            "each rank's share of L: " + ", ".join(f"{share:.1%}" for share in self._factor.shares),
        ]

    def _set_matrix(self, pattern: Pattern, values: Array, null_vectors: Array) -> None:
        self._factor = self._factor or self._new_factor(pattern, values, len(null_vectors))
        factor, self._factor = self._factor, None  # an exception on one rank may leave the ranks' factors unlike
        with self._stats.timing(FACTOR):
            try:
                while not factor.factor(self._prepared(factor.matrix, values, null_vectors)):
                    pass
            except (IllConditionedWarning, NotPositiveDefiniteError, NotFiniteError) as error:
                self._factor = factor
                if self._settings.shift_type != "none" and not isinstance(error, NotFiniteError):
                    raise NeedsOneRankError("it needs a shift") from None
                if isinstance(error, IllConditionedWarning):
                    raise NotPositiveDefiniteError(Message.of(error).advising(ATTACH), error.column) from None
                raise
        self._team.share(None)
        self._factor = factor

    def _new_factor(self, pattern: Pattern, values: Array, rows: int) -> SpreadFactor:
        team, structure, whole = self._team, None, [np.ones(len(pattern.indices), bool)]
        if not self.is_definite:  # its ordering depends on the sizes of the values
            whole = [team.hand_over(rank, 0, lambda: values) for rank in range(team.size)]  # type: ignore[misc]
        if team.rank == 0:
            known = self._analyst.analyze(pattern, np.concatenate(whole))
            if known.is_one_sided:
                raise NeedsOneRankError("one of its triangles is empty")
            structure = known.analysis._structure
        del whole
        self._sizes: Sizes = team.share(self._analyst.sizes())[0]
        form = form_for(self.is_definite, self._is_hermitian)
        form = form if values.dtype.kind == "c" or self.is_definite else INDEFINITE
        factor = SpreadFactor(team, structure, (rows, len(values)), self._options, values.dtype, form)
        team.share(None)
        return factor

    def _prepared(self, matrix: SpreadMatrix, given: Array, null_vectors: Array) -> Array:
        """The values that are factored: symmetric, shifted, and with any null space pinned."""
        values, check = matrix.fetch_values(given), self._options.check
        tolerance = DOUBLE_TOLERANCE if check is True else None if check is False else check
        search = self._search[1] if self._search is not None and self._search[0] is matrix else None
        symmetric, self._dirichlet = (values, None) if search is None else search.split(values)
        if not matrix.is_symmetric(symmetric, tolerance):
            self._require_finite(matrix, values)
            self._search = matrix, DirichletSearch(Pattern(*matrix.graph), values, matrix.total)
            symmetric, self._dirichlet = self._search[1].split(values)
            if not matrix.is_symmetric(symmetric, tolerance):
                raise NeedsOneRankError("it is not exactly symmetric")
        self._null_basis = np.empty((len(matrix.diagonal), 0))
        if null_vectors.shape[1]:
            self._null_basis = _pin_null_space(matrix, symmetric, matrix.from_rows(null_vectors))
        if self._settings.shift:
            symmetric[matrix.diagonal] += self._settings.shift
        return symmetric

    def _require_finite(self, matrix: SpreadMatrix, values: Array) -> None:
        message = None
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            ends = matrix.graph.indptr.searchsorted(bad[0], "right") - 1, matrix.graph.indices[bad[0]]
            message = f"entry {tuple(matrix.unknowns[list(ends)].tolist())} is {values[bad[0]]}"
        if message := next(filter(None, self._team.share(message)), None):
            raise NotFiniteError(f"{message}: every value must be finite, not NaN or Inf")

    def _solve(self, kind: Solve, rows: Array) -> Array:
        assert self._factor is not None
        matrix, dirichlet, halves = self._factor.matrix, self._dirichlet, HALVES.get(kind, BOTH)
        if halves != BOTH and not self.is_definite:
            raise InputError("a half solve needs a Cholesky factor, but this one is L D L^H")
        if not all(self._team.share(bool(np.isfinite(rows).all()))):
            return np.full_like(rows, np.inf)  # as PETSc's own solvers would, so that the KSP or SNES above sees it
        conjugates, has_null_space = kind is Solve.TRANSPOSE and self._is_hermitian, self._null_basis.shape[1] > 0
        given = matrix.from_rows(rows.conj() if conjugates else rows)
        b = matrix.additive(given)
        if dirichlet is not None and kind in (Solve.WHOLE, Solve.LEFT):
            b -= dirichlet.coupling @ given
        if has_null_space and kind is not Solve.RIGHT:
            b = self._projected(matrix, b) if self._is_hermitian else self._projected(matrix, b.conj()).conj()
        try:
            x = self._factor.solve(b, halves, self._settings.refine)
        except IllConditionedWarning as warning:
            raise NotPositiveDefiniteError(str(warning)) from None
        x = matrix.additive(x)
        if has_null_space and kind is not Solve.LEFT:
            x = self._projected(matrix, x)
        if kind is Solve.TRANSPOSE:
            x = x.conj() if conjugates else x
            whole = matrix.total(x)
            x = x if dirichlet is None else x - dirichlet.coupling.T @ whole
        return matrix.to_rows(x)

    def _projected(self, matrix: SpreadMatrix, additive: Array) -> Array:
        return additive - matrix.additive(
            self._null_basis @ sum(self._team.share(self._null_basis.conj().T @ additive))
        )


def _pin_null_space(matrix: SpreadMatrix, values: Array, vectors: Array) -> Array:
    """As `pin_null_space`, in place. Tall matrices are factored by stacking each rank's triangle. Returns the basis."""
    from scipy.linalg import qr

    def triangle(columns: Array) -> Array:
        return _triangle(np.vstack(matrix.team.share(_triangle(columns[matrix.is_owned]))))

    def orthonormal(columns: Array) -> Array:
        for _ in range(2):
            columns = columns @ np.linalg.inv(triangle(columns))
        return columns

    def most_independent(rows: Array) -> Array:
        return qr(rows.T, mode="r", pivoting=True)[1][: rows.shape[1]] if len(rows) else np.empty(0, int)

    roots = 1 / matrix.balancing_scale(values)[:, None]
    scaled = orthonormal(roots * vectors)
    _, strengths, directions = np.linalg.svd(triangle(matrix.total(matrix.as_csr(values) @ (scaled / roots)) / roots))
    scaled = scaled @ directions[strengths <= np.finfo(values.dtype).eps ** NULL_EXPONENT].conj().T
    if not scaled.shape[1]:
        return scaled
    candidates = np.flatnonzero(matrix.is_owned)[most_independent(scaled[matrix.is_owned])]
    unknowns, rows = map(
        np.concatenate, zip(*matrix.team.share((matrix.unknowns[candidates], scaled[candidates])), strict=True)
    )
    is_pinned = np.isin(matrix.unknowns, unknowns[most_independent(rows)])
    values[matrix.diagonal[is_pinned]] += roots[is_pinned, 0] ** 2
    return orthonormal(scaled / roots)


def _triangle(columns: Array) -> Array:
    return np.asarray(np.linalg.qr(columns, "r")) if len(columns) else columns
