"""L D L^H, for any symmetric matrix: scale it, run the engine, delay what found no pivot, and check each solve."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cholsolve.accuracy.backward_error import ErrorMeasure
from cholsolve.accuracy.estimates import inverse_norm
from cholsolve.accuracy.null_space import find_null_space, may_be_singular, orthonormal_by_rows
from cholsolve.accuracy.refinement import Goal, Refinement, shortfall
from cholsolve.accuracy.scaled import ScaledMatrix
from cholsolve.accuracy.singularity import LARGEST_FALL
from cholsolve.engine.base import Engine
from cholsolve.errors import CholsolveError, InputError, Message, NoSolutionWarning, Remedy
from cholsolve.forms.base import Doubt, Form
from cholsolve.forms.state import FactorState
from cholsolve.inputs.arrays import read_only
from cholsolve.inputs.rows import Rows
from cholsolve.inputs.vectors import solution_dtype
from cholsolve.numeric.ldl_export import large_columns, ldl_factors, pivot_order
from cholsolve.numeric.method import Progress
from cholsolve.records import GROWTH, INDEFINITE, Dtype, Floats, Inertia, Ints, Slogdet, Values
from cholsolve.solves.conversion import solve_any
from cholsolve.solves.triangular import BOTH
from cholsolve.structure.indefinite import with_delays
from cholsolve.structure.record import Structure
from cholsolve.structure.snapshot import restore_elimination
from cholsolve.structure.steps import complete_structure
from cholsolve.symbolic.indexing import inverse_of

MOST_CORRECTIONS = 10
ACCURATE = 1000  # the backward error, in units of the factor's eps, that needs no refinement


class Ldl(Form):
    """It starts from the analysis's structure, and keeps a structure of its own once it has delayed a column."""

    def __init__(self, engine: Engine, rows: Rows) -> None:
        super().__init__(engine, rows)
        self.is_hermitian, self._team = self.product == INDEFINITE, rows.team
        self.matrix = ScaledMatrix(rows, self.dtype)
        self.null_basis = np.empty((len(rows), 0), self.matrix.values.dtype)  # scaled, and without the empty rows
        self.is_new = True
        self.delays = np.zeros(rows.n * (rows.team.rank == 0), np.int8)  # how often each unknown has been delayed
        self._ceilings: Floats | float = 0.0  # a reciprocal pivot above its own calls for a probe

    def factor(self, values: Values, incremental: bool = False, progress: Progress | None = None) -> Doubt:
        """A first step delays every large column. Later ones leave that to refinement, unless a column is unusable."""
        may_reuse, self.step = incremental and self.step.failure is None, FactorState()
        with np.errstate(all="ignore"):
            self.matrix.load(values.data, self.is_hermitian and not values.by_rows, values.shift)
            self._run(may_reuse, progress)
            if self._team.any(self.is_new or self.engine.store.pivoting.growth.view(GROWTH)["is_unusable"].any()):
                self._delay_until_stable()
            self.is_new = False
            self._find_null_space()
        self.step = FactorState(None, values.shift)
        return None

    def solve(self, b: Floats, out: Floats | None = None, refine: int = 0) -> tuple[Floats, Doubt]:
        step = self.whole_step()
        dtype = solution_dtype(self.dtype, b.dtype if b.dtype.kind in "fc" or not refine else np.dtype(float))
        with np.errstate(all="ignore"):
            x, doubt = self._solve_columns(b[:, None] if b.ndim == 1 else b, refine, dtype)
            x = self.unless_disturbed(step, x.reshape(b.shape).astype(dtype, copy=False))
        if out is not None:
            out[...] = x
        return x if out is None else out, doubt

    def inertia(self) -> Inertia:
        """Rounding has given each null vector a sign of its own, which the solves reveal."""
        if not self.is_hermitian:
            raise InputError("a complex symmetric matrix has complex eigenvalues, and so no inertia")
        basis = self.null_basis
        signs = self.engine.by_unknown(self.engine.store.pivoting.signs.real)
        total = self._team.sum
        rounded = np.linalg.eigvalsh(total(basis.conj().T @ self._apply_inverse(basis)))
        negative = int(total((signs < 0).sum()) - (rounded < 0).sum())
        zero = len(rounded) + int(total(len(self.matrix.empty)))
        return Inertia(self.rows.n - negative - zero, negative, zero)

    def pivots(self) -> Floats:
        store = self.engine.store
        signs = store.pivoting.signs.real if self.is_hermitian else store.pivoting.signs
        scaled = (signs / store.reciprocals.real.astype(float) ** 2)[inverse_of(pivot_order(store.pivoting.swaps))]
        pivots = self.engine.by_unknown(scaled) / self.matrix.scale**2
        pivots[self.matrix.empty] = 0
        return pivots

    def null_space(self) -> Floats:
        empty, counts = self.matrix.empty, self._team.share(len(self.matrix.empty))
        units = np.zeros((len(self.rows), sum(counts)))
        units[empty, sum(counts[: self._team.rank]) + np.arange(len(empty))] = 1
        return np.hstack([orthonormal_by_rows(self._team, self.matrix.scale[:, None] * self.null_basis), units])

    def perm(self) -> Ints:
        return self.read(lambda: self.local.structure.perm[pivot_order(self.engine.store.pivoting.swaps)])

    def L(self) -> sp.csc_array:
        return self._factors()[0]

    def D(self) -> sp.csr_array:
        return self._factors()[1]

    def slogdet(self) -> Slogdet:
        store, kind = self.engine.store, complex if self.dtype.kind == "c" else float
        if self.null_basis.size or len(self.matrix.empty):
            return Slogdet(kind(0), -np.inf)
        sign = np.prod(store.pivoting.signs, dtype=kind)
        size = np.log(store.reciprocals.real, dtype=float).sum() + np.log(self.matrix.scale).sum()
        return Slogdet(kind(sign / abs(sign)), 0.0 - 2 * float(size))

    def condest(self) -> float:
        if self.null_basis.size or len(self.matrix.empty):
            return np.inf
        scale = self.matrix.scale[:, None]
        inverse = inverse_norm(
            lambda b: scale * self._apply_inverse(scale * b), self.rows.n, self.dtype, self.is_hermitian
        )
        return self.matrix.norm * inverse

    def schur(self, last: Ints) -> Floats:
        """The final supernode holds the last unknowns, and any of the interior that had to be delayed into it."""
        first, perm = int(self.local.structure.supernodes.first_column[-2]), self.perm()
        L, D = (factor[first:, first:].toarray() for factor in self._factors())
        place = inverse_of(perm)[last] - first
        whole = L @ D @ (L.conj().T if self.is_hermitian else L.T)
        rest = np.setdiff1d(np.arange(len(whole)), place)
        scale = self.matrix.scale[perm[first + rest]]
        interior = scale[:, None] * whole[np.ix_(rest, rest)] * scale
        if len(rest) and np.linalg.svd(interior, compute_uv=False)[-1] < ACCURATE * np.finfo(self.dtype).eps:
            raise CholsolveError("the matrix is singular without the `last` unknowns, so it has no Schur complement")
        eliminated = scale[:, None] * np.linalg.solve(interior, scale[:, None] * whole[np.ix_(rest, place)])
        return (whole[np.ix_(place, place)] - whole[np.ix_(place, rest)] @ eliminated).astype(self.dtype)

    def copy(self) -> "Ldl":
        duplicate = Ldl(self.local.rebuilt(lambda same: same), self.rows)
        duplicate.engine.store.copy_from(self.engine.store)
        duplicate.matrix.adopt(self.matrix.values, self.matrix.scale, self.matrix.empty)
        duplicate.null_basis, duplicate.is_new, duplicate.delays[:] = self.null_basis, self.is_new, self.delays
        return duplicate

    def packed(self) -> dict[str, Any]:
        structure = self.local.structure
        order = {"perm": structure.perm, "first_column": structure.supernodes.first_column}
        matrix = {"values": self.matrix.values.copy(), "scale": self.matrix.scale, "empty": self.matrix.empty}
        return {**self.engine.store.packed(), **order, "panel_bounds": structure.panel_bounds, **matrix}

    def unpack(self, packed: dict[str, Any]) -> None:
        def as_saved(old: Structure) -> Structure:
            elimination = restore_elimination(old.pattern, packed, old.product)
            return complete_structure(old.pattern, elimination, old.summary, old.product)

        self.engine = self.engine.rebuilt(as_saved)
        self.engine.store.unpack(packed)
        self.matrix.adopt(packed["values"], packed["scale"], packed["empty"].copy())
        self.is_new = False
        self._find_null_space()

    def _run(self, may_reuse: bool = False, progress: Progress | None = None) -> None:
        self.engine.store.pivoting.growth[:] = 0
        self.engine.run(Values(read_only(self.matrix.values)), may_reuse, progress)

    def _delay_until_stable(self) -> None:
        """Columns only ever move up, and a root has no rows below it to grow in, so this ends."""

        def delayed(structure: Structure) -> Structure:
            """Each delay doubles the distance, so that a column that must go far takes few rounds."""
            counts = self.delays[unknowns := structure.perm[columns]]
            self.delays[unknowns] = np.minimum(counts + 1, 12)
            return with_delays(structure, columns, 1 << counts.astype(np.int64))

        while len(
            columns := self.engine.whole_columns(large_columns(self.engine.store.layout, self.engine.store.pivoting))
        ):
            self._ceilings, self.engine = 0.0, self.engine.rebuilt(delayed)
            self._run()

    def _find_null_space(self) -> None:
        """A matrix that was regular can only have become singular if a pivot has fallen."""
        self.null_basis = self.null_basis[:, :0]
        if not self._team.any((self.engine.store.reciprocals.real > self._ceilings).any()):
            return
        self._ceilings = 0.0
        if may_be_singular(self._apply_inverse, self.rows, self.dtype):
            self._delay_until_stable()  # growth would blur the smallest eigenvalues
            self.null_basis = find_null_space(
                self._apply_inverse, self.rows, self.matrix.values, self.dtype, self.is_hermitian
            )
        else:
            self._ceilings = LARGEST_FALL**0.5 * self.engine.store.reciprocals.real

    def _apply_inverse(self, b: Floats) -> Floats:
        """The scaled factor's inverse, as it is."""
        x = solve_any(self.engine.solver, b, None, BOTH)
        return x if self.is_hermitian else x.conj()

    def _apply_pseudoinverse(self, b: Floats) -> Floats:
        """The same, without the null space."""
        if not (basis := self.null_basis).shape[1]:
            return self._apply_inverse(b)
        left, total = basis if self.is_hermitian else basis.conj(), self._team.sum
        x = self._apply_inverse(b - left @ total(left.conj().T @ b))
        return np.asfortranarray(x - basis @ total(basis.conj().T @ x))

    def _solve_columns(self, b: Floats, refine: int, dtype: Dtype) -> tuple[Floats, Doubt]:
        """The solutions will be given in `dtype`."""
        if b.dtype.kind == "c" and self.dtype.kind != "c":
            x, doubt = self._solve_columns(np.hstack([b.real, b.imag]), refine, dtype)
            return x[:, : b.shape[1]] + 1j * x[:, b.shape[1] :], doubt
        scale, empty, eps = self.matrix.scale[:, None], self.matrix.empty, float(np.finfo(self.dtype).eps)
        b = np.multiply(b, scale, dtype=self.matrix.values.dtype, order="F")
        is_consistent = not self._team.any(len(empty) and b[empty].any())
        b[empty] = 0
        goal = Goal.rounding(float(np.finfo(dtype).eps), refine)
        goal = goal if refine else Goal(4 * ACCURATE * eps, np.inf, 4 * ACCURATE * eps, MOST_CORRECTIONS)
        measure = ErrorMeasure(self.rows.graph, self.matrix.values, self.rows.halo)
        (x, error, _), tolerance = Refinement(self._apply_pseudoinverse, measure).answer(b, goal), goal.acceptable
        if self.null_basis.shape[1]:
            left, total = self.null_basis.conj().T if self.is_hermitian else self.null_basis.T, self._team.sum
            # The loads must balance, up to the rounding in them and in the forces that they cause.
            is_consistent &= bool(
                (abs(total(left @ b)) <= total(abs(left) @ (eps**0.5 * abs(b) + 10 * eps * abs(x)))).all()
            )
            tolerance = max(tolerance, eps**0.5)
        x *= scale
        if not is_consistent:
            cause = "the matrix is singular and b is not in its range, so no x solves the system"
            return x, NoSolutionWarning(Message(cause, Remedy("See {}", call="null_space")))
        if not error <= tolerance:
            return x, shortfall(error, dtype if refine else self.dtype)
        return x, None

    def _factors(self) -> tuple[sp.csc_array, sp.csr_array]:
        store, perm = self.engine.store, self.perm()
        signs = np.where(np.isin(perm, self.matrix.empty), 0, store.pivoting.signs)
        arrays = (store.storage, store.reciprocals, store.pivoting._replace(signs=signs))
        return ldl_factors(store.layout, *arrays, self.matrix.scale[perm], self.is_hermitian)
