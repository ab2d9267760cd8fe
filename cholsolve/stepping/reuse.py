"""Following the values of one pattern with the least work: none, a partial refactorization, iterations, or all."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cholsolve.accuracy.krylov import DIRECT_ERROR, History
from cholsolve.forms.base import Doubt, Form
from cholsolve.inputs.entry_map import EntryMap
from cholsolve.inputs.vectors import solution_dtype
from cholsolve.numeric.method import Progress
from cholsolve.records import Dtype, Floats, Values
from cholsolve.stepping.drift import FEWEST_ITERATIONS, Drift

ACTIONS = REUSED, ITERATED, UPDATED, REFACTORED, EXTENDED, ANALYZED = (
    "reused",
    "iterated",
    "updated",
    "refactored",
    "extended",
    "analyzed",
)
SAMPLES = 509  # of the values, to tell a local change from a general one
LOCAL = 0.5  # the most of the values that a local change touches
REFINEMENTS = 20


class Step(NamedTuple):
    """What a `Stepper` did at one step, and why."""

    action: str
    reason: str
    iterations: int = 0  # of conjugate gradients, also if they were given up

    def __str__(self) -> str:
        return f"{self.action}: {self.reason}" + f" ({self.iterations} iteration{'s' * (self.iterations > 1)})" * (
            self.iterations > 0
        )


class Incoming(NamedTuple):
    """One step's matrix, as it was given."""

    entry_map: EntryMap | None  # None if the values line up with the analysed matrix's
    values: Floats
    shift: float | Floats


class Reuse:
    """It owns a factor, which may lag behind the matrix that was last taken."""

    def __init__(
        self,
        form: Form,
        voice: Callable[[Doubt], None],
        tolerance: float | None = None,
        progress: Progress | None = None,
    ) -> None:
        """`voice` gets the form's doubts, and may raise."""
        self.form, self._voice, self._tolerance, self._progress = form, voice, tolerance, progress
        self.step = Step(REFACTORED, "it is the first matrix")
        self._history = History()
        self._drift: Drift | None = None
        self._doubt: Doubt = None  # about the matrix that was last factored
        self._last: Incoming | None = None  # a copy
        self._pending: Values | None = None  # the matrix that the factor lags behind
        self._state: object = None  # the factor's, as of the last call that succeeded

    def is_same(self, incoming: Incoming) -> bool:
        """Whether it is the matrix that was last taken."""
        last = self._last
        return last is not None and self._share_changed(incoming) == 0 and np.array_equal(incoming.values, last.values)

    def take(self, incoming: Incoming, checked: Values | None, columns: int = 1) -> None:
        """Make it the matrix to solve with, for so many right-hand sides. `checked` is None if it is the same."""
        if checked is None:
            self.step = Step(REUSED if self._pending is None else ITERATED, "the matrix is the same")
            self._voice(self._doubt)
            return
        # Another pattern says nothing about how many values have changed, so the factorization finds out.
        is_local = self._share_changed(incoming) < LOCAL or (self._is_rearranged(incoming) and self._is_exact)
        is_sound, self._state = self._state is self.form.step, None
        kept = self._remember(incoming)
        checked = checked._replace(data=kept, is_lasting=True) if checked.data is incoming.values else checked
        if is_sound:
            self._follow(checked, is_local, columns)
        else:
            self._refactor(checked, False, "there was no factor of the last matrix")
        self._state = self.form.step

    def solve(self, b: Floats) -> Floats:
        """`b` has been checked."""
        dtype = solution_dtype(self.form.dtype, b.dtype)
        x = self._iterate(b, dtype) if self._pending is not None and b.size else None
        if x is None:
            is_coarse = np.finfo(self.form.dtype).eps > np.finfo(dtype).eps
            x, doubt = self.form.solve(b, None, REFINEMENTS * int(is_coarse))
            self._voice(doubt)
            if (factor := self.form.definite_factor) is not None:
                self.step = self.step._replace(iterations=self.step.iterations + factor.iterations)
                if self._drift is not None and self._drift.factor is not factor:  # the solve has needed a better one
                    self._drift = Drift(factor, self.form.rows, self._history)
        if x.size == len(x) and self._drift is not None and self._drift.may_pay(1):
            self._history.add(x.ravel().astype(np.result_type(x, float), copy=False))
        return x

    @property
    def last(self) -> Incoming | None:
        """A copy of the matrix that was last taken."""
        return self._last

    @property
    def _is_exact(self) -> bool:
        return not self.form.engine.store.is_inexact

    def bring_up_to_date(self) -> None:
        if self._pending is not None and self._state is self.form.step:
            self._catch_up("its factor was asked for")

    def _share_changed(self, incoming: Incoming) -> float:
        """As a sample of the values shows it."""
        last, stride = self._last, len(incoming.values) // SAMPLES + 1
        if last is None or self._state is not self.form.step or self._is_rearranged(incoming):
            return 1.0
        if incoming.values.dtype != last.values.dtype or not np.array_equal(incoming.shift, last.shift):
            return 1.0
        return np.count_nonzero(incoming.values[::stride] != last.values[::stride]) / max(len(last.values[::stride]), 1)

    def _is_rearranged(self, incoming: Incoming) -> bool:
        last = self._last
        return last is not None and (
            last.entry_map is not incoming.entry_map or len(last.values) != len(incoming.values)
        )

    def _remember(self, incoming: Incoming) -> Floats:
        last, (entry_map, values, shift) = self._last, incoming
        fits = last is not None and (last.values.shape, last.values.dtype) == (values.shape, values.dtype)
        kept = last.values if last is not None and fits else np.empty_like(values)
        kept[:] = values
        self._last = Incoming(entry_map, kept, copy.copy(shift))
        return kept

    def _follow(self, checked: Values, is_local: bool, columns: int) -> None:
        reason: str | None = "few values have changed" if is_local else "the values have changed"
        if self._drift is not None and self._drift.may_pay(columns):
            reason = self._why_not_iterate(self._drift, checked, is_local, columns)
        if reason is None:
            self._pending = checked if checked.is_lasting else checked._replace(data=checked.data.copy())
            self.step = Step(ITERATED, "the values have drifted a little")
        else:
            self._refactor(checked, is_local, reason)

    def _why_not_iterate(self, drift: Drift, checked: Values, is_local: bool, columns: int) -> str | None:
        if drift.is_due(columns):
            return "iterating on the old factor no longer pays"
        if not self.form.is_as_before(checked):
            return "the values have changed"
        engine = self.form.local
        time = engine.incremental.time_for(engine.store.operands(checked)) if is_local and self._is_exact else None
        if (budget := drift.budget(columns, time)) <= FEWEST_ITERATIONS:
            return "few values have changed"
        with np.errstate(all="ignore"):
            return drift.take(checked, self._tolerance_for(self.form.dtype), budget)

    def _iterate(self, b: Floats, dtype: Dtype) -> Floats | None:
        assert self._drift is not None
        columns = b.reshape(len(b), -1).astype(np.result_type(dtype, float), copy=False)
        with np.errstate(all="ignore"):
            x, iterations = self._drift.solve(columns, self._tolerance_for(dtype))
        if x is None:
            self._catch_up("the iterations were too slow" if iterations else "the matrix has stopped changing")
        self.step = self.step._replace(iterations=iterations)
        return None if x is None else x.reshape(b.shape).astype(dtype, copy=False)

    def _tolerance_for(self, dtype: Dtype) -> float:
        return self._tolerance or DIRECT_ERROR * float(np.finfo(dtype).eps)

    def _catch_up(self, reason: str) -> None:
        assert self._pending is not None
        self._state = None
        self._refactor(self._pending, self._is_exact, reason)
        self.step, self._state = Step(REFACTORED, reason), self.form.step

    def _refactor(self, checked: Values, is_local: bool, reason: str) -> None:
        self.step, self._pending = Step(UPDATED if is_local and self._is_exact else REFACTORED, reason), None
        drift, self._drift = self._drift if self._is_exact else None, None  # an inexact factor may have to make room
        self._doubt = self.form.writer.run(self.form.factor, checked, is_local, self._progress)
        self._voice(self._doubt)
        if (factor := self.form.definite_factor) is not None:
            self._drift = (
                drift if drift is not None and drift.factor is factor else Drift(factor, self.form.rows, self._history)
            )
            self._drift.renewed()
        if self._progress is not None:
            self._progress(1.0)
