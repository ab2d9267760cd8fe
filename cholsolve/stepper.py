"""`Stepper`: one call for each step of a simulation, whatever has changed since the last."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cholsolve.analysis import Analysis
from cholsolve.errors import InputError, NotPositiveDefiniteError, warn_caller
from cholsolve.factor import Factor
from cholsolve.forms.plans import Plan, compressing, unasked_plan
from cholsolve.forms.state import OneWriter
from cholsolve.inputs.arrays import numeric_array
from cholsolve.inputs.entry_map import EntryMap
from cholsolve.inputs.options import FactorOptions, check_progress, real_number, split_options
from cholsolve.inputs.pattern import Pattern, checked_copy, split_matrix
from cholsolve.inputs.values import ValueReader
from cholsolve.inputs.vectors import checked_shift, doubt_of_range, right_hand_side
from cholsolve.ordering.choice import MANY_STEPS
from cholsolve.records import Dtype, Floats, Ints, MatrixLike
from cholsolve.runtime.traps import without_any_traps
from cholsolve.stepping.extension import with_entries
from cholsolve.stepping.reuse import ACTIONS, ANALYZED, EXTENDED, REFACTORED, REUSED, Incoming, Reuse, Step
from cholsolve.structure.analyses import Analyses
from cholsolve.structure.record import Structure
from cholsolve.symbolic.cost import analysis_time, extension_time
from cholsolve.systems.auto import Analyzed, analyzed

MOST_ADDED = 0.25  # new entries, as a share of the analysed ones, that an analysis is extended by
FEWEST_KEPT = 0.6  # a matrix with a smaller share of the analysed entries wastes work


class _Current(NamedTuple):
    """All that a stepper has for one analysis and one dtype."""

    analyzed: Analyzed
    reader: ValueReader
    reuse: Reuse
    factor: Factor
    plan: Plan | None

    @property
    def structure(self) -> Structure:
        return self.analyzed.structure


class Stepper:
    """Solves one system after another, each with the least work that gives a direct solver's accuracy.

        stepper = cholsolve.Stepper()
        for step in range(100):
            u = stepper.solve(assemble(u), load(u))

    It takes the options of `analyze` and of `Analysis.factor`. `tolerance` is the componentwise backward error that
    iterations on an old factor must reach, by default 16 times the rounding error of the solution's dtype.

    `last_step` says what the last call did and why, and `counts` how many calls took each action: "reused",
    "iterated", "updated", "refactored", "extended" or "analyzed".
    """

    def __init__(self, *, tolerance: float | None = None, **options: Any) -> None:
        if tolerance is not None and not 0 < real_number(tolerance, "tolerance") < 1:
            raise InputError(f"tolerance must be None or a backward error between 0 and 1, not {tolerance!r}")
        self._given = {"tolerance": tolerance, **options}
        self._analysis_options, for_factor = split_options(options)
        self._shift, self._progress = np.array(for_factor.pop("shift", 0.0)), for_factor.pop("progress", None)
        check_progress(self._progress)
        self._factor_options, self._tolerance = FactorOptions(**for_factor), tolerance
        self.counts = dict.fromkeys(ACTIONS, 0)
        self.last_step: Step | None = None
        self._current: _Current | None = None
        self._mapped: tuple[Structure, Pattern, EntryMap] | None = None  # the last pattern, which is quick to compare
        self._writer = OneWriter()
        self._fresh_time = self._wasted_time = 0.0  # of a refactorization after the last analysis, and beyond it since
        self._uses = 0  # of the current analysis
        self._may_be_inexact = True
        self._is_lent = False  # whether the caller may hold the current factor

    @without_any_traps
    def solve(self, A: MatrixLike, b: MatrixLike) -> Floats:
        """Solve A x = b, for b of shape (n,) or (n, k). After an error, the next call works as usual."""
        return self._writer.run(self._solve, A, b)

    __call__ = solve

    @property
    @without_any_traps
    def factor(self) -> Factor | None:
        """The exact factor of the last matrix, or None before the first. From then on, no inexact one is used."""
        return self._writer.run(self._exact_factor)

    def __getstate__(self) -> dict[str, Any]:
        """A copy has the same options, and starts afresh."""
        return self._given

    def __setstate__(self, options: dict[str, Any]) -> None:
        Stepper.__init__(self, **options)

    def __repr__(self) -> str:
        done = ", ".join(f"{count} {action}" for action, count in self.counts.items() if count)
        return f"<Stepper: {done or 'no steps yet'}>"

    def _exact_factor(self) -> Factor | None:
        if (current := self._current) is None:
            return None
        exact, incoming = replace(self._factor_options, compress=False), current.reuse.last
        if current.plan is not None:
            current = self._begin(current.analyzed, exact, current.factor.dtype, None)
            self._current = current
        self._may_be_inexact, self._factor_options, self._is_lent = False, exact, True
        if incoming is not None and current.reuse.last is None:
            with suppress(NotPositiveDefiniteError):  # which its step has raised
                current.reuse.take(incoming, current.reader.read_mapped(*incoming))
        current.reuse.bring_up_to_date()
        return current.factor

    def _solve(self, A: MatrixLike, b: MatrixLike) -> Floats:
        pattern, values = split_matrix(A)
        values = numeric_array(values, "the matrix")
        dtype = self._factor_options.dtype_for(values.dtype)
        b, shift = right_hand_side(b, pattern.n), checked_shift(self._shift, pattern.n)
        (result, step), columns = self._analyzed_for(A, pattern, shift), 1 if b.ndim == 1 else b.shape[1]
        structure = result.structure
        if self._current is None or step is not None or self._current.factor.dtype != dtype:
            current = self._begin(result, self._factor_options, dtype, self._plan_for(structure, dtype, columns))
        else:
            current = self._current
        entry_map = self._mapped[2] if self._mapped and step is None else self._map_for(current, pattern)
        reuse, incoming = current.reuse, Incoming(entry_map, values, shift)
        checked = None if reuse.is_same(incoming) else current.reader.read_mapped(*incoming)
        self._replace_with(current)  # only now, so that bad values do not cost the old factor
        if step is not None and step.action == ANALYZED:
            self._fresh_time, self._wasted_time, self._uses = structure.refactor_time(), 0.0, 0
        was_inexact = reuse.form.engine.store.is_inexact
        with reuse.form.expecting(b):
            reuse.take(incoming, checked, columns)
            x = reuse.solve(b)
        self.last_step = step = _with_remark(step or reuse.step, reuse, was_inexact)
        self.counts[step.action] += 1
        self._uses += step.action != REUSED
        self._wasted_time += self._waste(structure, len(values)) * (step.action != REUSED)
        warn_caller(doubt_of_range(x))
        return x

    def _replace_with(self, current: _Current) -> None:
        old, self._current = self._current, current
        if old is not None and old is not current:
            if old.plan is None and current.plan is None and not self._is_lent:
                current.reuse.form.local.take_over(old.reuse.form.local)
            self._is_lent = False

    def _analyzed_for(self, A: MatrixLike, pattern: Pattern, shift: float | Floats) -> tuple[Analyzed, Step | None]:
        """The analysis to use, and if it is not the last one, why."""
        if self._current is None:
            reason = "it is the first matrix"
        elif (structure := self._current.structure).n != pattern.n:
            reason = "the size has changed"
        else:
            entries = int(structure.given_pattern.symmetry.indptr[-1])
            rows, columns = _new_entries(structure, entry_map := self._map_for(self._current, pattern))
            price = analysis_time(pattern.n, entries) - extension_time(pattern.n, entries) * (len(rows) > 0)
            is_permuted = (
                structure.row_order is not None or self._current.reuse.form.local.structure.row_order is not None
            )
            if is_permuted and entry_map is not structure.given_pattern.entry_map:
                reason = "the pattern has changed"
            elif self._wasted_time + self._waste(structure, len(pattern.inner)) > price:
                reason = "the old ordering has wasted as much time as a new one takes"
            elif not len(rows):
                return self._current.analyzed, None
            elif len(rows) > MOST_ADDED * entries or not self._may_extend():
                reason = "the pattern has changed"
            else:
                threads = self._analysis_options.threads_for(pattern.n)
                extended = with_entries(structure, rows, columns, threads)
                if self._waste(extended, entries) < analysis_time(pattern.n, entries):
                    analyses = self._current.analyzed.analyses and Analyses.around(extended, self._analysis_options)
                    return Analyzed(extended, analyses), Step(EXTENDED, f"the pattern has {len(rows)} new entries")
                reason = "the new entries do not suit the old ordering"
        # A new pattern is expected to last as long as the one before it.
        steps = MANY_STEPS if self._current is None else min(max(self._uses, 1), MANY_STEPS)
        steps = steps if self._factor_options.uses_tiles else MANY_STEPS
        return analyzed(A, self._analysis_options, steps, shift)[0], Step(ANALYZED, reason)

    def _may_extend(self) -> bool:
        """An order that the caller has fixed must not be changed."""
        options = self._analysis_options
        return options.last is None and isinstance(options.ordering, str) and options.ordering != "natural"

    def _waste(self, structure: Structure, stored: int) -> float:
        """How much longer a refactorization takes than it would after a new analysis of a matrix with these entries."""
        share = (
            stored
            / max(structure.given_pattern.entry_map.size, 1)
            * (1 if structure.given_pattern.triangle is None else 2)
        )
        return max(structure.refactor_time() - self._fresh_time * (share if share < FEWEST_KEPT else 1), 0)

    def _plan_for(self, structure: Structure, dtype: Dtype, columns: int) -> Plan | None:
        if self._current is not None and self._current.plan is not None and not self._current.plan.rungs:
            self._may_be_inexact = False  # what has failed is not tried again
        if tolerance := (options := self._factor_options).compress:
            plan: Plan | None = compressing(options, dtype, tolerance)
        else:
            plan = unasked_plan(structure, options, dtype, columns, None) if self._may_be_inexact else None
        if plan is not None:
            plan.tolerance = self._tolerance
        return plan

    def _begin(self, result: Analyzed, options: FactorOptions, dtype: Dtype, plan: Plan | None) -> _Current:
        blank, form = partial(result.blank_form, options, dtype, plan=plan), None
        with suppress(MemoryError):
            form = blank()
        if form is None:
            self._current = None  # the old factor may be in the way
            form = blank()
        reuse = Reuse(form, warn_caller, self._tolerance, self._progress)
        return _Current(result, result.reader_for(form), reuse, Factor(Analysis(*result), form), plan)

    def _map_for(self, current: _Current, pattern: Pattern) -> EntryMap:
        if self._mapped is None or self._mapped[0] is not current.structure or not self._mapped[1].equals(pattern):
            entry_map = current.reader.map_for(pattern)
            kept = entry_map.pattern if isinstance(entry_map.pattern, Pattern) else checked_copy(pattern)
            self._mapped = current.structure, kept, entry_map
        return self._mapped[2]


def _with_remark(step: Step, reuse: Reuse, was_inexact: bool) -> Step:
    if (factor := reuse.form.definite_factor) is not None and factor.description:
        return Step(step.action, f"{step.reason}, and the factor is {factor.description}", reuse.step.iterations)
    if factor is not None and was_inexact:
        return Step(
            REFACTORED if step.action == REUSED else step.action, f"{step.reason}, and an inexact factor did not pay"
        )
    return step


def _new_entries(structure: Structure, entry_map: EntryMap) -> tuple[Ints, Ints]:
    """The rows and columns of the stored entries that the analysis lacks."""
    if entry_map.strays is None:
        return np.empty(0, np.int32), np.empty(0, np.int32)
    rows, columns = structure.given_pattern.pattern_of(entry_map).coordinates()
    return rows[entry_map.strays], columns[entry_map.strays]
