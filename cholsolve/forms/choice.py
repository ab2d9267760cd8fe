"""Making a form on the engine that its team needs, and choosing among forms as the matrices change."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Generic, TypeVar

from cholsolve.engine.base import Engine
from cholsolve.engine.fan_in import FanIn
from cholsolve.engine.local import LocalEngine
from cholsolve.errors import InputError, Message, NotPositiveDefiniteError, Remedy
from cholsolve.forms.base import Form
from cholsolve.forms.cholesky import Cholesky
from cholsolve.forms.inexact import Inexact
from cholsolve.forms.ldl import Ldl
from cholsolve.forms.lu import Lu
from cholsolve.forms.plans import Plan, compressing
from cholsolve.inputs.options import FactorOptions
from cholsolve.inputs.rows import Rows, SpreadRows
from cholsolve.records import COMPLEX_SYMMETRIC, DEFINITE, INDEFINITE, UNSYMMETRIC, Dtype
from cholsolve.structure.record import Structure

Result = TypeVar("Result")


def blank_form(
    rows: Rows,
    structure: Structure | None,
    options: FactorOptions,
    dtype: Dtype,
    product: int,
    plan: Plan | None = None,
) -> Form:
    """Only the first rank has the structure. Only Cholesky follows a `plan`, or compresses."""
    product = INDEFINITE if product == COMPLEX_SYMMETRIC and dtype.kind != "c" else product
    for name, value in (("method", "rlb"), ("schedule", "auto"), ("kernels", "auto")):
        if getattr(options, name) != value and (product != DEFINITE or options.compress):
            need = "an exact factor" if product == DEFINITE else "a definite matrix"
            cause = f"the choice {getattr(options, name)!r} for the {name} needs {need}"
            raise InputError(Message(cause, Remedy("use {}", **{name: value})))
    plan = compressing(options, dtype, options.compress) if options.compress and plan is None else plan
    if plan is not None and product == DEFINITE:
        assert structure is not None
        return Inexact(rows, structure, options, dtype, plan)
    if isinstance(rows, SpreadRows):
        engine: Engine = FanIn(rows, structure, options, dtype, product)
    else:
        assert structure is not None
        engine = LocalEngine(structure, options, dtype, product)
    return (Cholesky if product == DEFINITE else Lu if product == UNSYMMETRIC else Ldl)(engine, rows)


class Choice(Generic[Result]):
    """Cholesky for as long as the matrices are definite, and else L D L^H."""

    def __init__(self, first: Form | None = None) -> None:
        self.form, self._may_return = first, True

    def factor(
        self, products: Sequence[int], blank: Callable[[int], Form], attempt: Callable[[Form], Result]
    ) -> Result:
        """`products` are those that may suit, the cheapest first. `attempt` factors the matrix in one form."""
        start = products.index(self.form.product) if self.form is not None and self.form.product in products else 0
        for product in products[start:-1]:
            with suppress(NotPositiveDefiniteError):
                return attempt(self._form_for(product, blank))
        result = attempt(form := self._form_for(products[-1], blank))
        if start > 0 and self._may_return and form.inertia().positive == form.rows.n:
            self._may_return = False  # a matrix on the brink must not cost two factorizations at every step
            with suppress(NotPositiveDefiniteError, *[MemoryError] * (form.rows.team.size == 1)):
                result = attempt(definite := blank(DEFINITE))
                self.form, self._may_return = definite, True
        return result

    def _form_for(self, product: int, blank: Callable[[int], Form]) -> Form:
        if self.form is None or self.form.product != product:
            self.form = None  # its panels may be in the way
            self.form = blank(product)
        return self.form
