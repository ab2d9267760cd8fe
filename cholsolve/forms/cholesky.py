"""L L^H, for definite matrices. It needs no pivoting, and fails at the first pivot that is not positive."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import scipy.sparse as sp

from cholsolve.accuracy.backward_error import ErrorMeasure
from cholsolve.accuracy.estimates import inverse_norm
from cholsolve.accuracy.refinement import Goal, Refinement, shortfall
from cholsolve.accuracy.singularity import LARGEST_FALL, probe, probing_loads
from cholsolve.engine.base import Engine
from cholsolve.errors import InputError, failed_pivot, vanished_pivot
from cholsolve.forms.base import Doubt, Form
from cholsolve.forms.costs import Costs, exact_costs
from cholsolve.forms.state import FactorState
from cholsolve.inputs.arrays import read_only
from cholsolve.inputs.rows import Rows
from cholsolve.inputs.vectors import solution_dtype
from cholsolve.numeric.export import as_csc, trailing_product
from cholsolve.numeric.method import Progress
from cholsolve.records import Floats, Inertia, Ints, Slogdet, Values
from cholsolve.solves.conversion import solve_any
from cholsolve.solves.sparse import solve_reached
from cholsolve.solves.sweeps import BACKWARD, BOTH
from cholsolve.symbolic.indexing import inverse_of

BLUR = 2e-12  # the backward error that the test of symmetry lets pass in any case
OWN_STEPS = 5  # of refinement that nobody asked for
LEAST_SINGLE_ENTRY = 1e-33  # a soft pivot over the root of a stiff one; weaker couplings are smaller still


class Cholesky(Form):
    name, description, iterations = "cholesky", "", 0

    def __init__(self, engine: Engine, rows: Rows) -> None:
        super().__init__(engine, rows)
        self._engine, self.is_regular = engine, False  # whether the last matrix was found not to be singular

    @property
    def engine(self) -> Engine:
        return self._engine

    def factor(self, values: Values, incremental: bool = False, progress: Progress | None = None) -> Doubt:
        may_reuse = incremental and self.step.failure is None and values.shift == self.step.shift
        self.step = FactorState()
        failed, is_weak = self.engine.run(values, may_reuse, progress)
        if failed is not None:
            self.step = FactorState(failed, values.shift)
            raise failed_pivot(failed, self.dtype)
        doubt = self._test_singularity(values) if is_weak or not self.is_regular else None
        step = FactorState(None, values.shift)
        if values.is_blurred:
            self._judge_by(
                step,
                self.rows.shifted(
                    values.data.copy() if values.by_rows else self.rows.mirrored(values.data), values.shift
                ),
            )
        self.step = step
        return doubt

    def expecting(self, b: Floats) -> AbstractContextManager[None]:
        return super().expecting(b) if self.step.is_blurred else self.engine.expecting(b)

    def solve_adjoint(self, b: Floats, refine: int = 0) -> tuple[Floats, Doubt]:
        if not (step := self.whole_step()).is_blurred:
            return self.solve(b, None, refine)
        return self.unless_disturbed(step, self._solve_refined(b, None, refine, adjoint_of(self.measure(), self.rows)))

    def solve(self, b: Floats, out: Floats | None = None, refine: int = 0) -> tuple[Floats, Doubt]:
        step = self.whole_step()
        if step.needs_refinement is None:
            step.needs_refinement = self._may_have_underflowed()
        if refine or step.needs_refinement or step.is_blurred:
            return self.unless_disturbed(step, self._solve_refined(b, out, refine, self.measure()))
        return self.unless_disturbed(step, self.engine.solution(b, out)), None

    def solve_half(self, b: Floats, half: int) -> Floats:
        return self.read(lambda: solve_any(self.engine.solver, b, None, half))

    def measure(self) -> ErrorMeasure:
        if self.rows.team.any((step := self.step).measure is None) or step.measure is None:
            values = self.rows.shifted(self.engine.values(), step.shift)
            step.measure = ErrorMeasure(self.rows.graph, values, self.rows.halo)
        return step.measure

    def inertia(self) -> Inertia:
        return Inertia(self.rows.n, 0, 0)

    def pivots(self) -> Floats:
        return self.engine.by_unknown(self.engine.store.reciprocals.real) ** -2

    def null_space(self) -> Floats:
        return np.empty((len(self.rows), 0), self.dtype)

    def solve_sparse(self, b: sp.csc_array, refine: int, stays_sparse: bool, voice: Callable[[Doubt], None]) -> Floats:
        if (
            refine
            or self.step.is_blurred
            or self.dtype.char not in "dD"
            or solution_dtype(self.dtype, b.dtype) != self.dtype
        ):
            return super().solve_sparse(b, refine, stays_sparse, voice)
        engine = self.local
        triangle = engine.solver.in_one_piece(engine.store.layout)
        return solve_reached(triangle, engine.structure.perm, b, stays_sparse, engine.threads)

    def solve_half_as_shown(self, b: Floats, half: int) -> Floats:
        """In the order of `perm`."""
        structure = self.local.structure
        if (kept := structure.kept_order) is None:
            return self.solve_half(b, half)
        if half == BACKWARD:
            return self.solve_half(b[inverse_of(kept)[structure.perm]], half)
        return self.solve_half(b, half)[structure.place[kept]]

    def matrix(self) -> sp.csr_array:
        return self.rows.as_csr(self.measure().values)

    def perm(self) -> Ints:
        return read_only(self.local.structure.shown_perm)

    def L(self) -> sp.csc_array:
        structure, L = self.local.structure, as_csc(self.engine.store.layout, self.engine.store.storage)
        if structure.kept_order is None:
            return L
        return L[:, (place := structure.place[structure.kept_order])][place].sorted_indices()

    def D(self) -> sp.csr_array:
        return sp.eye_array(self.rows.n, dtype=self.dtype, format="csr")

    def slogdet(self) -> Slogdet:
        size = 0.0 - 2 * float(np.log(self.engine.store.reciprocals.real, dtype=float).sum())
        return Slogdet(1 + 0j if self.dtype.kind == "c" else 1.0, size)

    def condest(self) -> float:
        return self.measure().norm() * inverse_norm(self.inverse, self.inverse, self.rows.n, self.dtype)

    def schur(self, last: Ints) -> Floats:
        return trailing_product(self.engine.store.layout.panels, self.engine.store.storage, len(last))

    def selected_inverse(self) -> sp.csr_array:
        return self.local.structure.matrix_of(self.local.inverse_entries())

    def inverse_diagonal(self) -> Floats:
        return self.engine.by_unknown(self.local.inverse_entries().real[self.engine.store.layout.diagonal[:-1]])

    def copy(self) -> "Cholesky":
        duplicate = Cholesky(self.local.rebuilt(lambda same: same), self.rows)
        duplicate.engine.store.copy_from(self.engine.store)
        duplicate.step = FactorState(
            self.step.failure, self.step.shift, self.step.measure, is_blurred=self.step.is_blurred
        )
        return duplicate

    def packed(self) -> dict[str, Any]:
        return self.engine.store.packed() | ({"matrix": self.measure().values} if self.step.is_blurred else {})

    def unpack(self, packed: dict[str, Any]) -> None:
        self.engine.store.unpack(packed)
        if "matrix" in packed:
            self._judge_by(
                self.step, np.array(packed["matrix"], self.engine.store.entries.dtype).reshape(self.rows.indptr[-1])
            )

    @property
    def definite_factor(self) -> "Cholesky":
        return self

    def inverse(self, b: Floats) -> Floats:
        return solve_any(self.engine.solver, b, None, BOTH)

    def diagonal(self) -> Floats:
        return self.local.diagonal() + self.step.shift

    def softest(self) -> tuple[Floats, float]:
        diagonal = self.diagonal()  # two steps of inverse iteration
        loads = diagonal * self.inverse(np.sqrt(diagonal) * probing_loads(len(diagonal), np.dtype(float)))
        direction = self.inverse(loads)
        return direction, float((direction.conj() * loads).real.sum())

    def costs(self) -> Costs:
        return exact_costs(self.local.structure)

    def _judge_by(self, step: FactorState, values: Floats) -> None:
        """Only one triangle has been factored, so each answer is checked against both."""
        step.measure, step.is_blurred = ErrorMeasure(self.rows.graph, values, self.rows.halo), True

    def _test_singularity(self, values: Values) -> Doubt:
        """Later steps are tested only if a pivot has fallen since."""
        self.is_regular, engine = False, self.engine
        share, index = probe(engine.solver, self.rows, values)
        if not share < 1:
            return vanished_pivot(
                engine.team.first(None if index is None else engine.unknown_at(index)) or 0, self.dtype
            )
        engine.store.set_floors(max(share**0.5, 1 / LARGEST_FALL), values.shift)
        self.is_regular = True
        return None

    def _may_have_underflowed(self) -> bool:
        """Whether the pivots span so much of single precision's range that a penalty's column of L may be lost."""
        if self.dtype.char in "dD" or self.rows.n == 0:
            return False
        reciprocals = self.engine.store.reciprocals.real
        return float(reciprocals.min()) / float(reciprocals.max()) ** 2 < LEAST_SINGLE_ENTRY

    def _solve_refined(self, b: Floats, out: Floats | None, steps: int, measure: ErrorMeasure) -> tuple[Floats, Doubt]:
        """With no `steps`, it only makes sure of the accuracy that a plain solve should have."""
        dtype = solution_dtype(self.dtype, b.dtype if b.dtype.kind in "fc" else np.dtype(float))
        goal = Goal.rounding(float(np.finfo(dtype if steps else self.dtype).eps), steps or OWN_STEPS)
        if self.step.is_blurred and not steps:
            goal = goal._replace(wanted=max(goal.wanted, BLUR), acceptable=max(goal.acceptable, BLUR))
        columns = (b[:, None] if b.ndim == 1 else b).astype(np.result_type(dtype, float))
        x, error, _ = self.read(lambda: Refinement(self.inverse, measure).answer(columns, goal))
        x = x.astype(dtype, copy=False).reshape(b.shape)
        doubt = None if error <= goal.acceptable else shortfall(error, float(np.finfo(dtype).eps))
        if out is None:
            return x if steps else x.astype(solution_dtype(self.dtype, b.dtype), copy=False), doubt
        out[...] = x
        return out, doubt


def adjoint_of(measure: ErrorMeasure, rows: Rows) -> ErrorMeasure:
    return ErrorMeasure(rows.graph, rows.mirrored(measure.values).conj(), rows.halo)


def as_cholesky(form: Form, purpose: str) -> Cholesky:
    if not isinstance(form := form.plain(purpose), Cholesky):
        raise InputError(f"{purpose} needs a Cholesky factor, but this one has the form {form.name!r}")
    return form
