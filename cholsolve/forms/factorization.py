"""One scaled matrix's factor: choosing the scale, running the engine, and delaying what finds no pivot."""

import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from cholsolve.accuracy.backward_error import ErrorMeasure
from cholsolve.engine.base import Engine
from cholsolve.engine.local import LocalEngine
from cholsolve.inputs.rows import Rows
from cholsolve.numeric.ldl_export import large_columns, swaps_for
from cholsolve.numeric.method import Progress
from cholsolve.numeric.rehearsal import Plan
from cholsolve.ordering.choice import MANY_STEPS
from cholsolve.ordering.matching import PER_BIT
from cholsolve.records import COMPLEX_SYMMETRIC, NONE, UNSYMMETRIC, Dtype, Floats, Ints, Values
from cholsolve.runtime.heap import return_freed_memory
from cholsolve.solves.conversion import solve_any
from cholsolve.solves.sweeps import ADJOINT, BACKWARD, BOTH, FORWARD
from cholsolve.structure.indefinite import analyze_indefinite, options_of, split_pairs, with_delays
from cholsolve.structure.record import Structure
from cholsolve.structure.scaling import balance_of, powers_of, sizes_of_values
from cholsolve.structure.steps import schedule_of
from cholsolve.symbolic.delays import ancestors
from cholsolve.symbolic.indexing import owners

# On |W_ij|^2, by the real dtype's letter: beyond the first a column is large, and beyond the second too large to use.
LIMITS, STRICT_LIMITS = {"d": (100.0, 1e6), "f": (30.0, 1e3)}, (4.0, 4.0)
# A row is only delayed with its own column, so L U can need far more delays than it would with free exchanges of rows.
# Where they crowd, it allows this many times more growth, once or twice, and leaves that to refinement.
LENIENCY, MOST_LENIENT, CROWD = 100.0, 1e4, 48
DRIFT = 4 * PER_BIT  # by how much a matched entry may change before the matrix is scaled anew
NEVER = 2**15 - 1  # a size that no entry has
MOST_SPLIT = 0.01  # the share of the unknowns that may have been parted from their partners before it is ordered anew


class Scaling(NamedTuple):
    factors: tuple[Floats, Floats]  # powers of two, for the rows and for the columns
    watched: Ints  # the places of the matched entries
    sizes: Ints  # of those entries, when the scale was chosen

    def fits(self, values: Floats) -> bool:
        changes = np.subtract(sizes_of_values(values[self.watched]), self.sizes, dtype=np.int32)
        return bool(abs(changes).max(initial=0) <= DRIFT)


class Factorization:
    """It keeps its scale, its structure and its pivots from step to step, for as long as they serve."""

    def __init__(self, engine: Engine, rows: Rows) -> None:
        self.engine, self.rows, self.team = engine, rows, rows.team
        self.values = np.empty(rows.indptr[-1], np.result_type(engine.dtype, float))  # the caller's, with the shift
        self.scaling = Scaling((np.ones(len(rows)),) * 2, rows.diagonal, np.full(len(rows), NEVER, np.int16))
        self.is_fresh = False  # whether the scale was chosen for these very values
        self.is_strict, self.side = False, 0  # the side is ADJOINT in a view of the adjoint
        self.is_mild = self.is_far = False  # as in `balance_of`
        self._is_new, self._split_pairs, self._leniency = True, 0, 1.0

    @property
    def eps(self) -> float:
        return float(np.finfo(self.engine.dtype).eps)

    @property
    def scale(self) -> Floats:
        """Of the unknowns, as a column."""
        return self.scaling.factors[1][:, None]

    @property
    def row_scale(self) -> Floats:
        return self.scaling.factors[0][:, None]

    @property
    def is_symmetric(self) -> bool:
        return self.engine.product != UNSYMMETRIC

    def factor(self, values: Values, may_reuse: bool, progress: Progress | None) -> None:
        """A first step delays every large column. Later ones leave that to refinement, unless a column is unusable."""
        self.is_fresh = False
        if values.by_rows or self.engine.product == COMPLEX_SYMMETRIC:
            self.values[:] = values.data
        else:
            np.conjugate(values.data, out=self.values)
        if values.shift:
            self.values[self.rows.diagonal] += values.shift
        if self.team.any(not self.scaling.fits(self.values)):
            self._rescale()
        self._run(may_reuse, progress)
        if self._is_new or self._has("is_unusable"):
            self.settle()
        self._is_new = False

    def settle(self) -> None:
        """Scale afresh, and delay every column that is large."""
        if not self.is_fresh:
            self._rescale()
            self._run()
        if self._split_pairs > MOST_SPLIT * self.rows.n and self._has("is_unusable"):
            sizes = self.team.gather(sizes_of_values(self.values))
            self.engine, self._split_pairs = self.engine.rebuilt(partial(_ordered_anew, sizes)), 0
            self._run()
        while isinstance(self.engine, LocalEngine) and len(self._large_columns()):
            may_yield = self._is_lenient and self._leniency < MOST_LENIENT
            if (plan := self.engine.rehearse(self._scaled(), CROWD if may_yield else self.rows.n)) is not None:
                self.engine = _as_rehearsed(self.engine, plan)
                self._run(is_settling=True)
                break
            self._leniency *= LENIENCY
            self._run()
        # A rehearsal cannot cross ranks. There each round doubles the distance, and a root has no rows to grow in.
        levels = np.ones(self.rows.n * (self.team.rank == 0), np.int32)
        while len(columns := self._large_columns()):
            self.engine = self.engine.rebuilt(partial(_moved_up, columns, levels))
            self._run(is_settling=True)

    @property
    def is_settled(self) -> bool:
        return self.is_fresh and not len(self._large_columns())

    def again(self, is_strict: bool, dtype: Dtype, is_mild: bool) -> "Factorization":
        """A better one of the same matrix. This one stays as it is, for solves that are under way."""
        other = self.on(self.engine.rebuilt(lambda same: same, dtype))
        other.is_strict, other.is_mild, other.is_fresh = is_strict, is_mild, self.is_fresh and is_mild == self.is_mild
        if other.is_fresh:  # or else settling starts with that
            other._run()  # noqa: SLF001  (it is one of this class)
        other.settle()
        return other

    def on(self, engine: Engine) -> "Factorization":
        other = copy.copy(self)
        other.engine = engine
        return other

    def adjoint(self, with_values: bool = True) -> "Factorization":
        """A view of an unsymmetric one, to solve with. Without its values, it can only sweep."""
        other = self.on(self.engine)
        other.side, other.scaling = self.side ^ ADJOINT, self.scaling._replace(factors=self.scaling.factors[::-1])
        other.values = self.rows.mirrored(self.values).conj() if with_values else self.values[:0]
        return other

    def measure(self) -> ErrorMeasure:
        return ErrorMeasure(self.rows.graph, self.values, self.rows.halo)

    def inverse(self, b: Floats) -> Floats:
        """Of the scaled matrix, like the two halves that follow."""
        return self._unconjugated(solve_any(self.engine.solver, b, None, BOTH | self.side))

    def forward(self, b: Floats) -> Floats:
        return self._unconjugated(solve_any(self.engine.solver, b, None, FORWARD | self.side))

    def backward(self, y: Floats) -> Floats:
        return self._unconjugated(solve_any(self.engine.solver, self._unconjugated(y), None, BACKWARD | self.side))

    def times(self, x: Floats) -> Floats:
        """With the scaled matrix, in twice the precision."""
        return -self.row_scale * self.measure().precise_residual(self.scale * x, np.zeros_like(x))

    def forces(self, x: Floats) -> Floats:
        """The same in absolute values, and without the diagonal."""
        return self.row_scale * self.measure().forces(self.scale * x)

    def left_backward(self, y: Floats) -> Floats:
        """The same for the adjoint."""
        return (
            self._unconjugated(self.backward(self._unconjugated(y)))
            if self.is_symmetric
            else self.adjoint(False).backward(y)
        )

    def left_times(self, x: Floats) -> Floats:
        return self._unconjugated(self.times(self._unconjugated(x))) if self.is_symmetric else self.adjoint().times(x)

    def random_loads(self, columns: int) -> Floats:
        loads = np.random.default_rng(self.team.rank).standard_normal((len(self.rows), columns))
        return loads.astype(self.values.dtype, copy=False)

    def _unconjugated(self, vectors: Floats) -> Floats:
        """The sweeps solve with W^H, so for W^T they work on conjugates."""
        return vectors.conj() if self.engine.product == COMPLEX_SYMMETRIC else vectors

    @property
    def _is_lenient(self) -> bool:
        return not (self.is_symmetric or self.is_strict) and self.engine.dtype.char in "dD"

    def _has(self, finding: str) -> bool:
        return self.team.any(self.engine.store.findings[finding].any())

    def _large_columns(self) -> Ints:
        return self.engine.whole_columns(large_columns(self.engine.store.layout, self.engine.store.pivoting))

    def _scaled(self) -> Values:
        return Values(self.values, scales=self.scaling.factors)

    def _run(self, may_reuse: bool = False, progress: Progress | None = None, is_settling: bool = False) -> None:
        large, unusable = STRICT_LIMITS if self.is_strict else LIMITS[self.engine.dtype.char.lower()]
        if self._is_lenient:  # it chooses its pivots anew at each run, so they need not be those that were rehearsed
            large, unusable = large * self._leniency * (LENIENCY if is_settling else 1), unusable * self._leniency**0.5
        if not self.engine.store.pivoting.limits.any():  # its panels are about to be touched for the first time
            return_freed_memory(self.engine.store.storage.nbytes)
        self.engine.store.pivoting.limits[:] = large, large if is_settling else unusable
        self.engine.run(self._scaled(), may_reuse, progress)

    def _rescale(self) -> None:
        """The first rank has the pattern, and does it for all."""
        rows, team, structure = self.rows, self.team, self.engine.structure
        sizes, whole, split = team.gather(sizes_of_values(self.values)), np.empty((0, 3), np.int64), None
        if structure is not None:
            balance = balance_of(structure.pattern.graph, sizes, self.is_symmetric, self.is_mild)
            starts = structure.pattern.symmetry.indptr[:-1]
            watched = np.where(balance.matched == NONE, structure.pattern.symmetry.diagonal, balance.matched)
            whole = np.column_stack([*balance.exponents, watched - starts])
            split = split_pairs(structure, sizes, balance), balance.is_far
        team.deal(whole, own := np.empty((len(rows), 3), np.int64))
        watched = (own[:, 2] + rows.indptr[:-1]).astype(rows.diagonal.dtype)
        factors = (row_scale := powers_of(own[:, 0]), row_scale if self.is_symmetric else powers_of(own[:, 1]))
        self.scaling = Scaling(factors, watched, sizes_of_values(self.values[watched]))
        self._split_pairs, self.is_far = team.first(split) or (0, False)
        self.is_fresh = True


def _as_rehearsed(engine: LocalEngine, plan: Plan) -> LocalEngine:
    old = engine.structure
    engine = engine.rebuilt(lambda _: with_delays(old, plan.column, plan.panel))
    if engine.product == UNSYMMETRIC:  # it chooses its pivots anew at every step
        return engine
    columns = engine.structure.place[old.perm[plan.column]]
    turn = np.argsort(owners(engine.store.layout.panels["width"])[columns], kind="stable")
    engine.store.pivoting.swaps[:], engine.store.pivoting.turns[:] = swaps_for(columns[turn]), plan.turns[turn]
    return engine


def _moved_up(columns: Ints, levels: Ints, structure: Structure) -> Structure:
    panels, unknowns = schedule_of(structure).layout.panels, structure.perm[columns]
    targets = ancestors(panels["parent"], owners(panels["width"])[columns], levels[unknowns])
    levels[unknowns] = np.minimum(2 * levels[unknowns], 4096)
    return with_delays(structure, columns, targets)


def _ordered_anew(sizes: Ints, structure: Structure) -> Structure:
    ordered = analyze_indefinite(structure.pattern, sizes, options_of(structure), MANY_STEPS, structure.product)
    return ordered._replace(row_order=structure.row_order)
