"""The systems of one Mat pattern, gathered to the first rank or distributed. All runs within `Ranks.together`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from cholsolve import Analysis, Factor
from cholsolve.inputs.pattern import Pattern, no_diagonal
from cholsolve.inputs.rows import Rows, SpreadRows
from cholsolve.ranks.mpi import MpiTeam, Scatter
from cholsolve.records import DEFINITE, INDEFINITE, Floats, Inertia, Values
from cholsolve.structure.record import Structure
from cholsolve.systems.auto import first_guess
from cholsolve.systems.dropped import DroppedTriangle
from cholsolve.systems.system import Solve, System
from petsc_plugin.cache import entry_for
from petsc_plugin.cores import default_threads
from petsc_plugin.failures import LOG
from petsc_plugin.gather import Ranks
from petsc_plugin.options import analysis_options, settings_from
from petsc_plugin.placement import Placement, choose_placement, settled_placement
from petsc_plugin.stats import ANALYZE, FACTOR, SOLVE, Stats

SCALAR = np.dtype(PETSc.ScalarType)
FORMS = {
    "cholesky": "factored as L L^H",
    "ldl": "factored as L D L^H, with pivoting",
    "lu": "factored as L U, with pivoting",
}


class Sizes(NamedTuple):
    entries: int  # of L
    fill: float  # those of the whole L, over those of one triangle of A
    memory: int  # bytes


class Problem:
    def __init__(self, ranks: Ranks, own: Pattern, options: Mapping[str, Any], stats: Stats) -> None:
        self._ranks, self._team, self._options, self._stats = ranks, ranks.team, options, stats
        threads = ranks.on_first(lambda: default_threads(ranks.on_first_node))  # with the cores that it borrows
        self._settings = settings_from(options, threads or 1)
        whole = ranks.whole_pattern(own)
        self._known = ranks.on_first(lambda: entry_for(whole, analysis_options(options)))
        self.pattern = self._known.pattern if self._known and self._team.size == 1 else own.copy()
        self._missing_diagonal = self._team.first(self._known and self._known.missing_diagonal)
        self._structure: Structure | None = None  # the last that was used, on the first rank
        self.placement: Placement | None = None
        self._system: System | None = None  # on the first rank alone, unless it is distributed
        self._factor: Factor | None = None
        self._dropped: DroppedTriangle | None = None  # on the first rank
        self._watches_dropped = False
        self._warnings: set[str] = set()
        if options.get("triangle") and options.get("check") is not False:
            self._dropped = self._known and DroppedTriangle(self._known.pattern, options["triangle"])
            self._watches_dropped = self._team.any(self._dropped and self._dropped.is_stored)
        self.sizes = Sizes(0, 0, 0)  # of what this rank holds

    def analyze(self, values: Floats) -> None:
        """Analyse for the form that the diagonal suggests, and choose where to factor."""
        own, settings = self.pattern, self._settings
        if self._missing_diagonal is not None and settings.definite:
            raise no_diagonal(self._missing_diagonal)
        rows, columns = own.coordinates()
        diagonal = values[rows + sum(self._team.share(own.n)[: self._team.rank]) == columns]
        looks_definite = not self._team.any(len(diagonal) < own.n or (diagonal.real <= 0).any() or diagonal.imag.any())
        is_definite = (
            looks_definite if settings.definite is None else settings.definite
        ) and not settings.may_be_unsymmetric
        whole = values[:0] if is_definite else self._team.gather(values)

        def place() -> Placement:
            assert self._known is not None
            product, data, rows = DEFINITE, whole, Rows(self._known.analyses.pattern)
            if not is_definite:
                product, data = INDEFINITE, rows.canonical(whole.astype(np.result_type(whole, float)), True)
            if settings.may_be_unsymmetric:
                product, data = first_guess(rows, Values(data, shift=settings.shift), settings)
            structure = self._analyzed(product, data)
            threads = settings.factor.threads or 1, self._options.get("threads") or default_threads(1)
            settled = settled_placement(self._options, self._team.size)
            return settled or choose_placement(self._options, structure, self._team.size, threads)

        self.placement = self._team.first(self._ranks.on_first(place))
        self._share_sizes()

    def set_matrix(self, values: Floats, null_vectors: Floats) -> None:
        if self.placement is None:
            self.analyze(values)
        if self._watches_dropped:
            self._warn_of_dropped(self._team.gather(values))
        if self._is_distributed:
            self._set_matrix(values, null_vectors)
        else:
            values, null_vectors = self._team.gather(values), self._team.gather(null_vectors)
            self._ranks.on_first(lambda: self._set_matrix(values, null_vectors))
        self._share_sizes()

    def solve(self, kind: Solve, b: Floats, x: Floats, slack: float = 0.0) -> None:
        """The rows of b and x may be split among the ranks in any way."""
        team, n = self._team, self.pattern.n
        if self._is_distributed and team.any(len(b) != n or len(x) != n):
            own = self._resplit(b, n)
            self._solve(kind, own, own, slack)
            x[...] = self._resplit(own, len(x))
        elif self._is_distributed or team.size == 1:
            self._solve(kind, b, x, slack)
        else:
            whole = self._team.gather(b)
            self._ranks.on_first(lambda: self._solve(kind, whole, whole, slack))
            self._team.deal(whole, x)

    def inertia(self) -> Inertia:
        inertia = self._team.first(None if self._system is None else self._system.inertia())
        assert inertia is not None
        return inertia

    def schur(self) -> tuple[Floats, bool | None]:
        assert self._system is not None
        return self._system.schur(np.array(self._options["last"]))

    def forget_factor(self) -> None:
        self._system = self._factor = None

    def factor(self) -> Factor | None:
        """This is not collective, and neither is `description`."""
        if self._is_distributed or self._system is None or self._system.factored is None:
            return None
        if self._system.reuse is not None:
            self._system.reuse.bring_up_to_date()
        assert self._structure is not None
        self._factor = self._factor or Factor(Analysis(self._structure), self._system.factored.form)
        return self._factor

    def description(self) -> list[str]:
        if self._system is None or self._system.factored is None or self._structure is None or self.placement is None:
            return []
        (form, shift, *_), summary, lines = self._system.factored, self._structure.summary, []
        if self._team.size > 1:
            where = "distributed over {} ranks" if self._is_distributed else "gathered from {} ranks to the first"
            lines.append(f"{where.format(self._team.size)}, {self.placement.reason}")
        engine, largest = form.engine, np.max(shift, initial=-np.inf)
        lines.append(
            f"ordering: {summary.ordering}, n: {form.rows.n}, nnz(L): {summary.nnz}, flops: {summary.flops:.3g}"
        )
        if (factor := form.definite_factor) is not None and factor.description:
            lines.append(f"the factor is {factor.description}, and the last solve took {factor.iterations} iterations")
        lines.append(f"BLAS: {engine.library.name}, threads: {engine.threads}, dtype: {form.dtype}, shift: {largest:g}")
        lines += [
            f"form: {form.name}, {FORMS[form.name]}"
            + ", after undoing the scales of its rows" * self._system.has_scaled_rows
        ]
        if self._is_distributed:
            lines.append("each rank's share of L: " + ", ".join(f"{share:.1%}" for share in engine.shares))
        return lines if self._system.reuse is None else [*lines, f"last step: {self._system.reuse.step}"]

    @property
    def _is_distributed(self) -> bool:
        return self.placement is not None and self.placement.is_distributed

    def _set_matrix(self, values: Floats, null_vectors: Floats) -> None:
        self._factor, self._system = None, self._system or self._new_system()
        with self._stats.timing(FACTOR):
            self._system.set_matrix(values, null_vectors)
        if self._system.factored is not None and self._system.factored.is_rescued:
            self._warn_of_shift_type("has shifted the matrix")
        if self._structure is not None:
            PETSc.Log.logFlops(self._structure.summary.flops)

    def _solve(self, kind: Solve, b: Floats, x: Floats, slack: float) -> None:
        assert self._system is not None
        with self._stats.timing(SOLVE):
            self._system.solve(kind, b, x, slack)
        if self._system.has_dropped_load:
            self._warn_of_shift_type("has dropped the part of b that is not in the singular matrix's range")

    def _warn_of_shift_type(self, deed: str) -> None:
        """Once for each pattern."""
        if deed not in self._warnings and self._team.rank == 0:
            self._warnings.add(deed)
            LOG.warning(
                "cholsolve: the shift type %s %s. That serves for a preconditioner, but preonly gives a wrong answer",
                self._settings.shift_type,
                deed,
            )

    def _resplit(self, rows: Floats, count: int) -> Floats:
        assert isinstance(self._team, MpiTeam)
        first = self._team.bounds_of(count)[self._team.rank]
        return Scatter(self._team, len(rows), np.arange(first, first + count)).fetch(rows)

    def _warn_of_dropped(self, values: Floats) -> None:
        """Once for each pattern."""
        if complaint := self._dropped and self._dropped.complaint(values):
            LOG.warning("cholsolve: %s", complaint)
        if self._team.any(complaint):
            self._dropped, self._watches_dropped = None, False

    def _new_system(self) -> System:
        pattern, own = self._known and self._known.analyses.pattern, self.pattern
        if self._is_distributed and isinstance(self._team, MpiTeam):
            rows = SpreadRows(self._team, pattern, own.n, len(own.inner))
            return System(rows, settings_from(self._options, default_threads(1)), SCALAR, self._structure_for)
        assert pattern is not None
        return System(Rows(pattern), self._settings, SCALAR, self._structure_for)

    def _structure_for(self, product: int, values: Floats) -> Structure | None:
        if self._is_distributed and self._team.any(
            product != DEFINITE and self._known and not self._known.analyses.known(product, not self._is_distributed)
        ):
            values = self._team.gather(values)
        return self._known and self._analyzed(product, values)

    def _analyzed(self, product: int, values: Floats) -> Structure:
        assert self._known is not None
        if (structure := self._known.analyses.known(product, not self._is_distributed)) is None:
            with self._stats.timing(ANALYZE):
                structure = self._known.analyses.analyze(
                    product, values, self._settings.factor.threads, not self._is_distributed
                )
        self._structure = structure
        return structure

    def _share_sizes(self) -> None:
        whole, structure = None, self._structure
        if structure is not None and self._known is not None:
            fill = structure.summary.nnz / max((len(self._known.pattern.inner) + structure.n) / 2, 1)
            whole = Sizes(structure.summary.nnz, fill, structure.factor_bytes(np.dtype(float)))
        entries, fill, memory = self._team.first(whole) or self.sizes
        factored = self._system and self._system.factored
        shares = factored.form.engine.shares if factored and self._is_distributed else [1] + [0] * (self._team.size - 1)
        start, end = sum(shares[: self._team.rank]), sum(shares[: self._team.rank + 1])
        self.sizes = Sizes(round(end * entries) - round(start * entries), fill, round((end - start) * memory))
