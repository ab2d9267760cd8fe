"""`form="auto"`: at each step the cheapest form that is right, also for a matrix that is only symmetric in disguise."""

import copy
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cholsolve.accuracy.estimates import inverse_norm
from cholsolve.engine.base import Engine
from cholsolve.errors import InputError, Message, NotPositiveDefiniteError, Remedy
from cholsolve.forms.base import DefiniteFactor, Doubt, Form
from cholsolve.forms.choice import Choice, blank_form
from cholsolve.forms.plans import Plan
from cholsolve.forms.state import FactorState, OneWriter
from cholsolve.inputs.checks import is_in_range
from cholsolve.inputs.options import AnalysisOptions, FactorOptions
from cholsolve.inputs.rows import Rows
from cholsolve.inputs.values import ValueReader
from cholsolve.inputs.vectors import is_finite, solution_dtype
from cholsolve.numeric.method import Progress
from cholsolve.ranks.halo import NO_HALO
from cholsolve.records import DEFINITE, Dtype, Floats, Inertia, Ints, MatrixLike, Slogdet, Values
from cholsolve.structure.analyses import Analyses, analyze_matrix
from cholsolve.structure.record import Structure
from cholsolve.systems.dirichlet import Lifting, adjoint_steps
from cholsolve.systems.reading import Reader, Reading
from cholsolve.systems.settings import Settings


class Analyzed(NamedTuple):
    """A structure, and with `form="auto"` those of the other forms."""

    structure: Structure
    analyses: Analyses | None = None

    def blank_form(
        self, options: FactorOptions, dtype: Dtype, product: int | None = None, plan: Plan | None = None
    ) -> Form:
        product = self.structure.product if product is None else product
        if options.compress and product != DEFINITE and self.analyses is None:
            raise InputError(Message("only a Cholesky factor can be compressed", Remedy("use {}", compress=False)))
        form = blank_form(Rows(self.structure.given_pattern), self.structure, options, dtype, product, plan)
        return form if self.analyses is None else Auto(form, self.analyses)

    def reader_for(self, form: Form) -> ValueReader:
        engine, product = form.engine, form.product if self.analyses is None else None
        return ValueReader(self.structure.given_pattern, form.dtype, engine.options.check, engine.threads, product)


def analyzed(A: MatrixLike, options: AnalysisOptions, steps: int, shift: ArrayLike = 0.0) -> tuple[Analyzed, Floats]:
    """With the values that line up with it."""
    structure, values = analyze_matrix(A, options, steps, shift, first_guess if options.form == "auto" else None)
    return Analyzed(structure, Analyses.around(structure, options, steps) if options.form == "auto" else None), values


def first_guess(rows: Rows, values: Values, settings: Settings | None = None) -> tuple[int, Floats]:
    """What suits, as far as it shows without factoring."""
    reader = Reader(rows, settings or _settings(FactorOptions()), values.data.dtype.kind == "c", 1)
    reading = reader.read_canonical(
        values if is_finite(values.data) else Values(np.nan_to_num(values.data, posinf=0, neginf=0))
    )
    return reading.products(rows)[0], reading.symmetric


class Auto(Form):
    def __init__(self, first: Form, analyses: Analyses) -> None:
        self.rows, self.dtype, self._analyses, self._options = first.rows, first.dtype, analyses, first.engine.options
        self.step, self.writer, self._last = FactorState(), OneWriter(), first
        self.name, self.product = first.name, first.product
        self._reader = Reader(self.rows, _settings(self._options), self.dtype.kind == "c", first.engine.threads)
        self._choice: Choice[Doubt] = Choice(first)
        self._lifting: Lifting | None = None

    @property
    def definite_factor(self) -> DefiniteFactor | None:
        return self._last.definite_factor

    @property
    def engine(self) -> Engine:
        return self._last.engine

    def is_as_before(self, values: Values) -> bool:
        return self._lifting is None and self._reader.is_plainly_symmetric(values.data)

    def factor(self, values: Values, incremental: bool = False, progress: Progress | None = None) -> Doubt:
        with np.errstate(all="ignore"):
            reading = self._reader.read_canonical(values)
        self.step, products = FactorState(), reading.products(self.rows)
        if products[0] == DEFINITE and not is_in_range(reading.symmetric, self.rows.diagonal, self.dtype):
            products = products[1:]

        is_lasting = values.is_lasting and reading.symmetric is values.data
        read = Values(
            reading.symmetric, reading.by_rows, reading.shift, is_lasting=is_lasting, is_blurred=reading.is_blurred
        )

        def attempt(form: Form) -> Doubt:
            self._last = form
            if (doubt := form.factor(read, incremental, progress)) is not None:
                raise NotPositiveDefiniteError(str(doubt))
            return None

        self._choice.factor(products, partial(self._blank, reading), attempt)
        self._last, self._lifting = self._choice.form or self._last, reading.lifting
        if self._reader.distrusts(self._last):
            return self.factor(values, False, progress)
        self.name, self.product, self.step = self._last.name, self._last.product, FactorState(None, values.shift)
        return None

    def solve(self, b: Floats, out: Floats | None = None, refine: int = 0) -> tuple[Floats, Doubt]:
        step, lifting = self.whole_step(), self._lifting
        if lifting is None:
            return self.unless_disturbed(step, self._last.solve(b, out, refine))
        unit = lifting.unit_for(b)
        x, doubt = self.read(lambda: self._last.solve(lifting.lift(b if unit is None else b / unit), None, refine))
        x = x if unit is None else x * unit
        if out is not None:
            out[...] = x
        return self._as_for(b, x, refine) if out is None else out, doubt

    def expecting(self, b: Floats) -> AbstractContextManager[None]:
        return self._last.expecting(b) if self._lifting is None else super().expecting(b)

    def solve_adjoint(self, b: Floats, refine: int = 0) -> tuple[Floats, Doubt]:
        if (lifting := self._lifting) is None:
            return self.read(lambda: self._last.solve_adjoint(b, refine))
        unit, steps = lifting.unit_for(b), adjoint_steps(lifting, refine)
        x, doubt = self.read(lambda: self._last.solve_adjoint(b if unit is None else b / unit, steps))
        x = lifting.lift_transposed(x.conj()).conj()
        return self._as_for(b, x if unit is None else x * unit, refine), doubt

    def plain(self, purpose: str) -> Form:
        if self._lifting is not None:
            cause = f"{purpose} needs a factor of the matrix itself, which was only factored as symmetric in disguise"
            raise InputError(Message(cause, Remedy("use {}", form="lu")))
        return self._last.plain(purpose)

    def inertia(self) -> Inertia:
        return (self._last if self._lifting is None else self.plain("the inertia")).inertia()

    def pivots(self) -> Floats:
        return self._last.pivots() * self._divisors()

    def null_space(self) -> Floats:
        return self._last.null_space()

    def perm(self) -> Ints:
        return self._last.perm()

    def row_perm(self) -> Ints:
        return self._last.row_perm()

    def L(self) -> sp.csc_array:
        return self.plain("L").L()

    def D(self) -> sp.csr_array:
        return self.plain("D").D()

    def U(self) -> sp.csr_array:
        return self.plain("U").U()

    def slogdet(self) -> Slogdet:
        (sign, size), divisors = self._last.slogdet(), self._divisors()
        return Slogdet(type(sign)(sign * np.prod(divisors / abs(divisors))), size + float(np.log(abs(divisors)).sum()))

    def condest(self) -> float:
        if self._lifting is None or self._last.slogdet().sign == 0:
            return self._last.condest()
        matrix, solves = self.matrix(), (lambda b: self.solve(b)[0], lambda b: self.solve_adjoint(b)[0])
        return float(abs(matrix).sum(axis=0).max()) * inverse_norm(*solves, self.rows.n, self.dtype)

    def matrix(self) -> sp.csr_array:
        scaled = sp.diags_array(self._divisors()) @ self._last.matrix()
        return sp.csr_array(scaled if self._lifting is None else scaled + self._lifting.coupling @ scaled)

    def schur(self, last: Ints) -> Floats:
        if self._lifting is not None and self._lifting.coupling[:, last].count_nonzero():
            self.plain("the Schur complement on a Dirichlet row")
        return (self._divisors()[last, None] * self._last.schur(last)).astype(self.dtype)

    def selected_inverse(self) -> sp.csr_array:
        if self._lifting is not None and self._lifting.coupling.count_nonzero():
            self.plain("the selected inverse")
        inverse = self._last.selected_inverse()
        inverse.data /= self._divisors()[inverse.indices]
        return inverse

    def inverse_diagonal(self) -> Floats:
        diagonal = self._last.inverse_diagonal()
        return diagonal if self._lifting is None else diagonal / self._divisors()

    def copy(self) -> "Auto":
        duplicate = Auto(self._last.copy(), self._analyses)
        duplicate._lifting, duplicate.step = self._lifting, copy.copy(self.step)
        return duplicate

    def packed(self) -> dict[str, Any]:
        packed = self._last.packed() | {"inner_shift": self._last.step.shift}
        if self._lifting is None:
            return packed
        rows, columns = (coupling := self._lifting.coupling.tocoo()).row, coupling.col
        return packed | {"divisors": self._divisors(), "coupled": np.append(rows, columns), "coupling": coupling.data}

    def unpack(self, packed: dict[str, Any]) -> None:
        self._last.unpack(packed)
        self._last.step.failure, self._last.step.shift = None, packed["inner_shift"]
        if "divisors" in packed:
            coupling = sp.csr_array((packed["coupling"], tuple(packed["coupled"].reshape(2, -1))), (self.rows.n,) * 2)
            self._lifting = Lifting(coupling, NO_HALO, packed["divisors"].reshape(self.rows.n))

    def _blank(self, reading: Reading, product: int) -> Form:
        structure = self._analyses.structure_for(product, reading.symmetric)
        return blank_form(self.rows, structure, self._options, self.dtype, product)

    def _divisors(self) -> Floats:
        return (
            np.ones(self.rows.n) if self._lifting is None or self._lifting.divisors is None else self._lifting.divisors
        )

    def _as_for(self, b: Floats, x: Floats, refine: int) -> Floats:
        """Lifting has made b double."""
        return x.astype(
            solution_dtype(self.dtype, b.dtype if b.dtype.kind in "fc" or not refine else np.dtype(float)), copy=False
        )


def _settings(options: FactorOptions) -> Settings:
    return Settings(options, definite=None, may_be_inexact=False, may_be_unsymmetric=True)
