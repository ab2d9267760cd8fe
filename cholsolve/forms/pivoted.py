"""What the forms that pivot share."""

import copy
from abc import abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from cholsolve.accuracy.estimates import inverse_norm
from cholsolve.engine.base import Engine
from cholsolve.errors import CholsolveError, IllConditionedWarning
from cholsolve.forms.base import Doubt, Form
from cholsolve.forms.factorization import Factorization
from cholsolve.forms.ladder import climb
from cholsolve.forms.null_pivots import Suspects, examined, no_null_pivots
from cholsolve.forms.probing import Numbers, probed
from cholsolve.forms.state import FactorState, OneWriter
from cholsolve.inputs.arrays import distinct_indices
from cholsolve.inputs.rows import Rows
from cholsolve.inputs.vectors import solution_dtype
from cholsolve.numeric.ldl_export import pivot_order
from cholsolve.numeric.method import Progress
from cholsolve.records import COMPLEX_SYMMETRIC, Floats, Ints, Slogdet, Values
from cholsolve.structure.record import Structure
from cholsolve.structure.snapshot import restore_elimination
from cholsolve.structure.steps import complete_structure
from cholsolve.symbolic.indexing import owners


class Pivoted(Form):
    def __init__(self, engine: Engine, rows: Rows) -> None:
        super().__init__(engine, rows)
        factorization = Factorization(engine, rows)
        self.step.numbers = Numbers(factorization, no_null_pivots(factorization))

    @property
    def numbers(self) -> Numbers:
        return self.step.numbers

    @property
    def engine(self) -> Engine:
        return self.numbers.factorization.engine

    def factor(self, values: Values, incremental: bool = False, progress: Progress | None = None) -> Doubt:
        old, may_reuse = self.numbers, incremental and self.step.failure is None
        self.step, layout = FactorState(numbers=old), old.factorization.engine.store.layout
        with np.errstate(all="ignore"):
            old.factorization.factor(values, may_reuse, progress)
            numbers = probed(old.factorization, old if self.engine.store.layout is layout else None)
        self.step = FactorState(None, values.shift, numbers=numbers)
        return None

    def solve(self, b: Floats, out: Floats | None = None, refine: int = 0) -> tuple[Floats, Doubt]:
        x, doubt = self.judged_solve(b, refine, is_adjoint=False)
        if out is not None:
            out[...] = x
        return x if out is None else out, doubt

    def judged_solve(self, b: Floats, refine: int, is_adjoint: bool) -> tuple[Floats, Doubt]:
        step, columns = self.whole_step(), b[:, None] if b.ndim == 1 else b
        dtype = solution_dtype(self.dtype, b.dtype if b.dtype.kind in "fc" or not refine else np.dtype(float))
        is_split = b.dtype.kind == "c" and self.dtype.kind != "c"
        columns = np.hstack([columns.real, columns.imag]) if is_split else columns
        with np.errstate(all="ignore"):
            columns = np.ascontiguousarray(columns, np.result_type(self.dtype, float))
            eps = float(np.finfo(dtype if refine else self.dtype).eps)
            x, doubt = climb(step, columns, refine, eps, is_adjoint)
            x = x[:, : x.shape[1] // 2] + 1j * x[:, x.shape[1] // 2 :] if is_split else x
            x = self.unless_disturbed(step, x.reshape(b.shape).astype(dtype, copy=False))
        if dtype.char in "fF" and doubt is None and not np.isfinite(x).all():
            doubt = IllConditionedWarning(f"the solution is beyond the range of {dtype}: solve in double precision")
        return x, doubt

    def null_space(self) -> Floats:
        return self.numbers.nulls.null_space()

    def condest(self) -> float:
        factorization, nulls = self.numbers[:2]
        if nulls.count:
            return np.inf
        rows, columns = factorization.row_scale, factorization.scale
        solves = lambda b: columns * nulls.inverse(rows * b), lambda b: rows * nulls.left_inverse(columns * b)
        return factorization.measure().norm() * inverse_norm(*solves, self.rows.n, self.dtype)

    def matrix(self) -> sp.csr_array:
        return self.numbers.factorization.rows.as_csr(self.numbers.factorization.values)

    def perm(self) -> Ints:
        return self.read(lambda: self.local.structure.perm[pivot_order(self.engine.store.pivoting.swaps)])

    def signs(self) -> Floats:
        """With the sizes of the pinned pivots, which are 0 if they are null."""
        store, pinned = self.engine.store, np.flatnonzero(self.engine.store.findings["is_pinned"])
        signs = store.pivoting.signs.copy()
        signs[pinned] *= abs(store.diagonal_at(pinned)) * ~np.isin(pinned, self.numbers.nulls.places)
        return signs

    def sign_of_pivoting(self) -> int:
        return 1

    def slogdet(self) -> Slogdet:
        (factorization, nulls), kind = self.numbers[:2], complex if self.dtype.kind == "c" else float
        if nulls.count:
            return Slogdet(kind(0), -np.inf)
        store, (sign, soft) = factorization.engine.store, np.linalg.slogdet(nulls.soft / nulls.signs())
        sign *= np.prod(store.pivoting.signs, dtype=kind) * self.sign_of_pivoting()
        size = 2 * np.log(store.reciprocals.real, dtype=float).sum() + np.log(factorization.scaling.factors).sum()
        return Slogdet(kind(sign / abs(sign)), float(soft - size))

    def schur(self, last: Ints) -> Floats:
        """The end of the factor holds it, unless a column of the interior has had to wait for the last unknowns."""
        first, numbers = self.rows.n - len(last), self.numbers
        is_unsure = (numbers.nulls.suspects.places < first).any() or numbers.is_doubtful
        if not is_unsure and self.local.structure.supernodes.first_column[-2] == first:
            return self.trailing_product(last)
        rows, values, is_last = self.rows, numbers.factorization.values, np.isin(np.arange(self.rows.n), last)
        inner = np.where(is_last[rows.row_of_entries()] | is_last[rows.graph.indices], 0, values)
        inner[rows.diagonal[last]] = 1
        (interior := type(self)(self.engine.rebuilt(lambda same: same), rows)).factor(Values(inner))
        x, doubt = interior.solve((A := rows.as_csr(values))[:, last].toarray() * ~is_last[:, None])
        if interior.numbers.nulls.count or doubt is not None:
            raise CholsolveError("the matrix is singular without the `last` unknowns, so it has no Schur complement")
        return (A[last][:, last].toarray() - A[last] @ x).astype(self.dtype)

    @abstractmethod
    def trailing_product(self, last: Ints) -> Floats:
        """That of the factors' last rows and columns, in the order of these unknowns."""

    def selected_inverse(self) -> sp.csr_array:
        (factorization, nulls), structure = self.numbers[:2], self.local.structure
        if nulls.count:
            raise CholsolveError(f"the matrix is singular, with {nulls.count} null vectors, so it has no inverse")
        entries, *others = np.split(self.local.inverse_entries(), len(self.engine.store.halves))
        mirrors = others[0].conj() if others else entries if self.product == COMPLEX_SYMMETRIC else None
        inverse = structure.matrix_of(entries, mirrors).astype(factorization.values.dtype)
        rows, columns = owners(np.diff(inverse.indptr)), inverse.indices
        if nulls.soft.size:  # the factor's word on their energies does not count
            left, right = nulls.suspects.pairs(np.arange(len(nulls.soft)))
            for one, other in zip(
                (right @ (nulls.soft_inverse - np.diag(1 / nulls.signs()))).T, left.conj().T, strict=True
            ):
                inverse.data += one[rows] * other[columns]
        inverse.data *= factorization.scale[rows, 0] * factorization.row_scale[columns, 0]
        return inverse.astype(self.dtype)

    def copy(self) -> "Pivoted":
        (old, nulls), duplicate = self.numbers[:2], copy.copy(self)
        factorization = old.on(old.engine.rebuilt(lambda same: same))
        factorization.values = old.values.copy()
        factorization.engine.store.copy_from(old.engine.store)
        numbers = self.numbers._replace(
            factorization=factorization, nulls=examined(Suspects(factorization, nulls.suspects.places))
        )
        duplicate.step, duplicate.writer = FactorState(self.step.failure, self.step.shift, numbers=numbers), OneWriter()
        return duplicate

    def packed(self) -> dict[str, Any]:
        (factorization, nulls, magnified, is_doubtful, _), structure = self.numbers, self.local.structure
        order = {"perm": structure.perm, "first_column": structure.supernodes.first_column}
        matrix = {"matrix": factorization.values.copy(), "scale": np.concatenate(factorization.scaling.factors)}
        found = {
            "suspects": nulls.suspects.places,
            "magnification": min(magnified, 1e300),
            "is_doubtful": is_doubtful,
            "is_strict": factorization.is_strict,
            "is_mild": factorization.is_mild,
        }
        return {
            **factorization.engine.store.packed(),
            **order,
            "panel_bounds": structure.panel_bounds,
            **matrix,
            **found,
        }

    def unpack(self, packed: dict[str, Any]) -> None:
        def as_saved(old: Structure) -> Structure:
            elimination = restore_elimination(old.pattern, packed, old.product)
            return complete_structure(old.pattern, elimination, old.summary, old.product)._replace(
                row_order=old.row_order
            )

        is_double = packed["columns"].dtype.char in "dD"
        engine = self.engine.rebuilt(as_saved, np.result_type(self.dtype, float) if is_double else self.dtype)
        factorization = self.numbers.factorization.on(engine)
        self.step.numbers = Numbers(factorization, self.numbers.nulls)
        if "matrix" not in packed:
            self.factor(Values(_matrix_of_version_2(self.rows, packed)))
            return
        engine.store.unpack(packed)
        factorization.values[:], (rows, columns) = packed["matrix"], packed["scale"].reshape(2, self.rows.n)
        factorization.scaling = factorization.scaling._replace(factors=(rows, columns))
        factorization.is_strict, factorization.is_mild = bool(packed["is_strict"]), bool(packed["is_mild"])
        nulls = examined(Suspects(factorization, distinct_indices(packed["suspects"], self.rows.n, "the saved pivots")))
        self.step.numbers = Numbers(factorization, nulls, float(packed["magnification"]), bool(packed["is_doubtful"]))


def _matrix_of_version_2(rows: Rows, packed: dict[str, Any]) -> Floats:
    """Such a file holds the scaled matrix, with a 1 in each row of zeros. Its pivots follow other rules."""
    values = packed["values"] / packed["scale"][rows.graph.indices] / packed["scale"][rows.row_of_entries()]
    values[rows.diagonal[packed["empty"]]] = 0
    return values
