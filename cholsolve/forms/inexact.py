"""Cholesky by way of an inexact factor, on which each solve iterates to full accuracy.

It never fails or doubts on its own word. Wherever the iterations do not succeed it takes a finer factor, and in the end
the exact one, which gives the verdict.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cholsolve.accuracy.backward_error import ErrorMeasure
from cholsolve.accuracy.estimates import inverse_norm
from cholsolve.engine.base import Engine
from cholsolve.engine.local import LocalEngine
from cholsolve.errors import InputError, Message, NotPositiveDefiniteError, Remedy
from cholsolve.forms.base import Doubt, Form
from cholsolve.forms.cholesky import Cholesky, adjoint_of
from cholsolve.forms.plans import Plan, Rungs
from cholsolve.forms.preconditioner import Preconditioner
from cholsolve.forms.state import FactorState
from cholsolve.inputs.arrays import read_only
from cholsolve.inputs.options import FactorOptions
from cholsolve.inputs.rows import Rows
from cholsolve.inputs.vectors import solution_dtype
from cholsolve.numeric.method import Progress
from cholsolve.records import DEFINITE, Dtype, Floats, Inertia, Ints, Slogdet, Values
from cholsolve.structure.record import Structure

PROBING_SHARE = 0.4  # of the iterations that a solve may take
NO_VALUES = Values(np.empty(0))


class Inexact(Form):
    name = "cholesky"

    def __init__(self, rows: Rows, structure: Structure, options: FactorOptions, dtype: Dtype, plan: Plan) -> None:
        self.rows, self._structure, self._options, self._dtype, self._plan = rows, structure, options, dtype, plan
        rungs, self._values = plan.first_rungs(), NO_VALUES
        self._stage: Cholesky | Preconditioner = (
            Preconditioner(structure, options, rungs[0]) if rungs else self._exact()
        )
        super().__init__(self._stage.engine, rows)
        self.dtype = dtype

    @property
    def engine(self) -> Engine:
        return self._stage.engine

    @property
    def definite_factor(self) -> Cholesky | Preconditioner:
        return self._stage

    def factor(self, values: Values, incremental: bool = False, progress: Progress | None = None) -> Doubt:
        may_reuse, self.step, self._values = incremental and self.step.failure is None, FactorState(), NO_VALUES
        if rungs := self._plan.next_matrix(may_reuse):
            data = values.data if values.by_rows else values.data.conj()
            values = self._values = Values(
                data if values.is_lasting or data is not values.data else data.copy(),
                True,
                values.shift,
                is_blurred=values.is_blurred,
            )
        doubt = self._climb(rungs, values, may_reuse, progress)
        if rungs and (doubt is None or len(rungs) == 1):
            self._remember()
        self.step = FactorState(None, values.shift, self.step.measure)
        return doubt

    def solve_adjoint(self, b: Floats, refine: int = 0) -> tuple[Floats, Doubt]:
        return self.solve(b, None, refine, is_adjoint=True)

    def solve(
        self, b: Floats, out: Floats | None = None, refine: int = 0, is_adjoint: bool = False
    ) -> tuple[Floats, Doubt]:
        step, stage, columns = self.whole_step(), self._stage, b[:, None] if b.ndim == 1 else b
        dtype, count, doubt = solution_dtype(self.dtype, b.dtype), columns.shape[1], None
        if not self._plan.next_solve(count, stage.costs() if isinstance(stage, Preconditioner) else None):
            doubt = self._climb((), self._values)
        while isinstance(stage := self._stage, Preconditioner):
            measure = (
                adjoint_of(self._measure(), self.rows) if is_adjoint and self._values.is_blurred else self._measure()
            )
            x = stage.solve(
                measure,
                columns,
                np.dtype(float) if refine else dtype,
                self._plan.most_iterations(count),
                self._plan.tolerance,
            )
            if x is not None:
                self._plan.note(stage.costs())
                x = self.unless_disturbed(step, x.reshape(b.shape).astype(dtype, copy=False))
                if out is not None:
                    out[...] = x
                return x if out is None else out, None
            doubt = self._climb(self._plan.finer_than(stage.approximation), self._values)
            self._remember()
        x, other = stage.solve_adjoint(b, refine) if is_adjoint else stage.solve(b, out, refine)
        return self.unless_disturbed(step, x), doubt or other

    def plain(self, purpose: str) -> Form:
        cause = f"{purpose} needs an exact factor, but this one is compressed"
        raise InputError(Message(cause, Remedy("use {}", compress=False)))

    def inertia(self) -> Inertia:
        return Inertia(self.rows.n, 0, 0)

    def null_space(self) -> Floats:
        return np.empty((self.rows.n, 0), self.dtype)

    def perm(self) -> Ints:
        return read_only(self._structure.shown_perm)

    def matrix(self) -> sp.csr_array:
        return self._stage.matrix() if isinstance(self._stage, Cholesky) else self.rows.as_csr(self._measure().values)

    def condest(self) -> float:
        solves = (lambda b: self.solve(b)[0],) * 2
        return float(abs(self.matrix()).sum(axis=0).max()) * inverse_norm(*solves, self.rows.n, self.dtype)

    def pivots(self) -> Floats:
        return self.plain("pivots()").pivots()

    def L(self) -> sp.csc_array:
        return self.plain("L").L()

    def U(self) -> sp.csr_array:
        return self.plain("U").U()

    def D(self) -> sp.csr_array:
        return self.plain("D").D()

    def slogdet(self) -> Slogdet:
        return self.plain("the determinant").slogdet()

    def schur(self, last: Ints) -> Floats:
        return self.plain("the Schur complement").schur(last)

    def selected_inverse(self) -> sp.csr_array:
        return self.plain("the selected inverse").selected_inverse()

    def inverse_diagonal(self) -> Floats:
        return self.plain("the diagonal of the inverse").inverse_diagonal()

    def copy(self) -> "Inexact":
        duplicate = Inexact(self.rows, self._structure, self._options, self.dtype, Plan(self._plan.rungs))
        if self.step.failure is None:
            duplicate.unpack(self.packed())
        duplicate.step.failure = self.step.failure
        return duplicate

    def packed(self) -> dict[str, Any]:
        """Only the matrix, which takes far less room. It is factored again when it is read."""
        return {"matrix": self.matrix().data.copy()}

    def unpack(self, packed: dict[str, Any]) -> None:
        if packed["matrix"].shape != (self.rows.indptr[-1],):
            raise InputError("the saved factor does not fit its own analysis")
        self.factor(Values(np.require(packed["matrix"], np.result_type(self.dtype, float), ["C", "A", "W"])))

    def _measure(self) -> ErrorMeasure:
        if (step := self.step).measure is None:
            step.measure = ErrorMeasure(self.rows.graph, self.rows.shifted(self._values.data, self._values.shift))
        return step.measure

    def _exact(self) -> Cholesky:
        return Cholesky(LocalEngine(self._structure, self._options, self._dtype, DEFINITE), self.rows)

    def _climb(self, rungs: Rungs, values: Values, may_reuse: bool = False, progress: Progress | None = None) -> Doubt:
        """Take the first factor that serves. While solves may be under way, the old one stays until then."""
        is_idle, most = self.step.failure is not None, PROBING_SHARE * self._plan.most_iterations(1)
        for rung in rungs if rungs and (self._measure().values[self.rows.diagonal].real > 0).all() else ():
            stage = self._stage
            if not (is_idle and isinstance(stage, Preconditioner) and stage.approximation == rung):
                stage = Preconditioner(self._structure, self._options, rung)
                self._stage = stage if is_idle else self._stage
            if stage.factor(self._measure(), most, progress):
                self._stage = stage
                return None
            del stage  # so that the next one need not lie beside it
        try:
            exact = self._stage if is_idle and isinstance(self._stage, Cholesky) else self._exact()
        except MemoryError as error:
            context = "iterations on an inexact factor fail, so the matrix may be singular or not definite. To tell, "
            raise MemoryError(Message.of(error).after(context * bool(self._plan.rungs))) from None
        self._stage = exact if is_idle else self._stage
        try:
            doubt = exact.factor(values, may_reuse, progress)
        except NotPositiveDefiniteError:
            self.step = FactorState(exact.step.failure, values.shift)
            raise
        self._stage = exact
        return doubt

    def _remember(self) -> None:
        """Later matrices start with the factor that this one has needed."""
        stage, plan = self._stage, self._plan
        plan.rungs = (
            (stage.approximation, *plan.finer_than(stage.approximation)) if isinstance(stage, Preconditioner) else ()
        )
