"""A factor that is spread over ranks. Every method is collective, and must run within `Team.together`."""

import math
from functools import partial

import numpy as np

from cholsolve.distributed.fan_in import FanIn
from cholsolve.distributed.mapping import group_sizes, map_to_ranks
from cholsolve.distributed.matrix import SpreadMatrix, SpreadMeasure
from cholsolve.distributed.parts import Cutter
from cholsolve.distributed.team import Team
from cholsolve.errors import CholsolveError, IllConditionedWarning, failed_pivot, vanished_pivot
from cholsolve.inputs.arrays import read_only
from cholsolve.inputs.options import FactorOptions
from cholsolve.ldl_engine import ACCURATE, MOST_CORRECTIONS, UNUSABLE, delayed, large_columns
from cholsolve.records import COMPLEX_SYMMETRIC, DEFINITE, NONE, Dtype, Floats, Inertia, Ints
from cholsolve.runtime.machine import return_freed_memory
from cholsolve.runtime.threads import NO_COLUMN
from cholsolve.solves.null_space import is_magnified
from cholsolve.solves.refinement import SHORTFALL, refined
from cholsolve.solves.singularity import LARGEST_FALL, SingularityTest
from cholsolve.solves.triangular import BOTH
from cholsolve.structure.record import Structure
from cholsolve.structure.steps import schedule_of
from cholsolve.symbolic.indexing import offsets, owners

CONVERGED = 8  # in eps: an indefinite solve is refined until its backward error is about this


class NeedsOneRankError(CholsolveError):
    """The matrix needs something that only a factor on one rank can do."""


class SpreadFactor:
    """Only the first rank has the structure. Each says how many of the matrix's rows and values it holds."""

    def __init__(
        self,
        team: Team,
        structure: Structure | None,
        own: tuple[int, int],
        options: FactorOptions,
        dtype: Dtype,
        form: int,
    ) -> None:
        self._team, self._own, self._options, self.dtype, self._form = team, own, options, dtype, form
        self._delays = np.zeros(structure.n if structure and form != DEFINITE else 0, np.int8)
        self._is_new = True
        self._measure: SpreadMeasure | None = None
        self._deal(structure)

    def factor(self, values: Floats) -> bool:
        """Factor the values of `matrix`. Returns False if columns had to be delayed, which has changed `matrix`."""
        self._values, self._measure = values, None
        if self._form == DEFINITE:
            self._factor_definite(values)
            return True
        graph, self._scale = self.matrix.graph, self.matrix.balancing_scale(values)
        scaled = values * self._scale[graph.indices] * self._scale[owners(np.diff(graph.indptr))]
        self._engine.factor(
            self._engine.operands(read_only(scaled), self._form != COMPLEX_SYMMETRIC, self._test.floors)
        )
        pivoting = self._engine.pivoting
        if any(self._team.share(self._is_new or bool(pivoting.growth[UNUSABLE::2].any()))):
            self._is_new = True
            large = self._team.share(self._columns[large_columns(self._panels, pivoting)])
            if len(columns := np.concatenate(large)):
                self._deal(self._structure and delayed(self._structure, columns, self._delays))
                return False
        self._is_new = False
        self._require_regular()
        return True

    def solve(self, b: Floats, halves: int = BOTH, refine: int = 0) -> Floats:
        """b is additive. x is consistent, except after a forward solve, which leaves only the owned entries right."""
        if self._form == DEFINITE and not (refine and halves == BOTH):
            return self._engine.solve(b, halves)
        if self._measure is None:
            roots = np.sqrt(abs(self._values[self.matrix.diagonal])) if self._form == DEFINITE else 1 / self._scale
            self._measure = SpreadMeasure(self.matrix, self._values, roots)
        eps, steps = float(np.finfo(self.dtype).eps), refine or MOST_CORRECTIONS
        x, error = refined(
            self._apply_inverse, self._measure, self.matrix.total(b), steps, eps * (1 if refine else CONVERGED)
        )
        if self._form != DEFINITE and not error <= 4 * ACCURATE * eps:
            raise IllConditionedWarning(SHORTFALL.format(error=error, dtype=self.dtype))
        return x

    def inertia(self) -> Inertia:
        owned = self.matrix.is_owned
        negative = 0 if self._form == DEFINITE else int((self._engine.pivoting.signs[owned].real < 0).sum())
        n, negative = np.sum(self._team.share((int(owned.sum()), negative)), axis=0).tolist()
        return Inertia(n - negative, negative, 0)

    def _deal(self, structure: Structure | None) -> None:
        team, part, cutter = self._team, None, None
        self.__dict__.pop("_engine", None)  # the old panels may be in the way
        self.__dict__.pop("_test", None)
        if structure is not None:
            layout = schedule_of(structure, False).layout
            mapping = map_to_ranks(layout, team.size)
            cutter = Cutter(structure, mapping)
            stored = np.bincount(mapping.owner, group_sizes(layout.panels, mapping.first_panel), team.size)
        for rank in reversed(range(team.size)):
            part = team.hand_over(0, rank, partial(cutter.part, rank) if cutter else lambda: None) or part
        assert part is not None
        self.shares: Floats = team.share(None if structure is None else stored / stored.sum())[0]
        self.matrix = SpreadMatrix(team, part, *self._own, self._form != COMPLEX_SYMMETRIC)
        self._structure, self._columns, self._panels = structure, part.columns, part.schedule.layout.panels
        cutter, part = None, part._replace(origins=part.origins[:0].copy())
        if structure is not None and self._form == DEFINITE:
            structure.pattern.release_graph()
        return_freed_memory(part.storage_size * self.dtype.itemsize)
        self._engine = FanIn(team, part, self._options, self.dtype, self._form)
        owned, diagonal = np.flatnonzero(part.is_owned).astype(np.int32), part.schedule.layout.diagonal
        solver = _OwnedSolver(self._engine, owned, len(part.columns))
        self._test = SingularityTest(solver, owned, diagonal, offsets(part.row_lengths[owned]), team.share)
        self._ceilings = np.zeros(len(part.columns))

    def _factor_definite(self, values: Floats) -> None:
        engine, unknowns = self._engine, self.matrix.unknowns
        engine.factor(operands := engine.operands(read_only(values), True, self._test.floors))
        failure = None if engine.failed == NO_COLUMN else (self._columns[engine.failed], int(unknowns[engine.failed]))
        failures, are_weak = zip(*self._team.share((failure, engine.is_weak)), strict=True)
        if any(failures):
            raise failed_pivot(min(filter(None, failures))[1], self.dtype)
        if (self._test.is_due or any(are_weak)) and (column := self._test.vanished_pivot(operands)) is not None:
            owned = unknowns[self.matrix.is_owned]
            raise vanished_pivot(
                max(self._team.share(NONE if column == NONE or not len(owned) else int(owned[column]))), self.dtype
            )

    def _require_regular(self) -> None:
        """As on one rank, it is probed only if a pivot has fallen."""
        reciprocals, owned = self._engine.reciprocals.real, self.matrix.is_owned
        if any(self._team.share(bool((reciprocals > self._ceilings).any()))):
            self._ceilings[:] = 0
            loads = np.random.default_rng(self._team.rank).standard_normal((len(owned), 1)) * owned[:, None]
            own_norm = np.linalg.norm(self._engine.solve(loads, BOTH)[owned])
            if is_magnified(math.hypot(*self._team.share(own_norm)), self.dtype):
                raise NeedsOneRankError("it may be singular, and its null space is not attached")
            self._ceilings[:] = LARGEST_FALL**0.5 * reciprocals

    def _apply_inverse(self, consistent: Floats) -> Floats:
        if self._form == DEFINITE:
            return self._engine.solve(self.matrix.additive(consistent), BOTH)
        x = self._engine.solve(self.matrix.additive(self._scale[:, None] * consistent), BOTH)
        return self._scale[:, None] * (x.conj() if self._form == COMPLEX_SYMMETRIC else x)


class _OwnedSolver:
    """Solves for one vector of the owned unknowns alone."""

    def __init__(self, engine: FanIn, owned: Ints, columns: int) -> None:
        self._engine, self._owned, self._columns, self.dtype = engine, owned, columns, engine.dtype

    def solve(self, b: Floats, x: Floats, halves: int) -> None:
        whole = np.zeros((self._columns, 1), self.dtype)
        whole[self._owned, 0] = b
        x[:] = self._engine.solve(whole, halves)[self._owned, 0]
