"""An indefinite factorization: scale the matrix, run the engine, delay what found no pivot, and check each solve."""

import numpy as np

from cholsolve.engine import Engine
from cholsolve.errors import Message, Remedy
from cholsolve.inputs.arrays import read_only
from cholsolve.inputs.options import FactorOptions
from cholsolve.numeric.ldl_export import pivot_order
from cholsolve.numeric.method import Progress
from cholsolve.records import INDEFINITE, NONE, Dtype, Floats, Ints, Pivoting, Table
from cholsolve.solves.conversion import solve_any
from cholsolve.solves.null_space import find_null_space, may_be_singular
from cholsolve.solves.refinement import ACCEPTABLE_ERROR, SHORTFALL, refined
from cholsolve.solves.scaled import ScaledMatrix
from cholsolve.solves.singularity import LARGEST_FALL
from cholsolve.solves.triangular import BOTH
from cholsolve.structure.indefinite import with_delays
from cholsolve.structure.record import Structure
from cholsolve.structure.snapshot import restore_elimination
from cholsolve.structure.steps import complete_structure
from cholsolve.symbolic.indexing import owners

LARGE, UNUSABLE = 0, 1  # a column's two flags in Pivoting.growth
MOST_CORRECTIONS = 10
ACCURATE = 1000  # the backward error, in units of the factor's eps, that needs no refinement


class LdlEngine:
    """It starts from the analysis's structure, and keeps a structure of its own once it has delayed a column."""

    def __init__(self, structure: Structure, options: FactorOptions, dtype: Dtype, form: int) -> None:
        self._options, self.dtype, self.form = options, dtype, form
        self.parts = structure, Engine(structure, options, dtype, form)  # one attribute, so no interrupt parts them
        self.matrix = ScaledMatrix(structure.pattern, dtype)
        self.null_basis = np.empty((structure.n, 0), self.matrix.values.dtype)  # scaled, and without the empty rows
        self._is_new = True
        self._delays = np.zeros(structure.n, np.int8)  # how often each unknown has been delayed
        self._ceilings = np.zeros(structure.n, np.float32)  # a reciprocal pivot above its own calls for a probe

    def factor(self, values: Floats, conjugate: bool, shift: float, may_reuse: bool, progress: Progress | None) -> None:
        """A first step delays every large column. Later ones leave that to refinement, unless a column is unusable."""
        self.matrix.load(values, conjugate, shift)
        self._run(may_reuse, progress)
        if self._is_new or self.parts[1].pivoting.growth[UNUSABLE::2].any():
            self._delay_until_stable()
        self._is_new = False
        self.find_null_space()

    def find_null_space(self) -> None:
        """A matrix that was regular can only have become singular if a pivot has fallen."""
        n, self.null_basis = len(self._ceilings), self.null_basis[:, :0]
        if not (self.parts[1].reciprocals.real > self._ceilings).any():
            return
        self._ceilings[:] = 0
        if may_be_singular(self.apply_inverse, n, self.dtype):
            self._delay_until_stable()  # growth would blur the smallest eigenvalues
            self.null_basis = find_null_space(self.apply_inverse, self.matrix.as_csr(), self.dtype, self.is_hermitian)
        else:
            self._ceilings[:] = LARGEST_FALL**0.5 * self.parts[1].reciprocals.real

    @property
    def is_hermitian(self) -> bool:
        return self.form == INDEFINITE

    def apply_inverse(self, b: Floats) -> Floats:
        """The scaled factor's inverse, as it is."""
        x = solve_any(self.parts[1].solver, b, None, BOTH)
        return x if self.is_hermitian else x.conj()

    def apply_pseudoinverse(self, b: Floats) -> Floats:
        """The same, without the null space."""
        if not (basis := self.null_basis).size:
            return self.apply_inverse(b)
        left = basis if self.is_hermitian else basis.conj()
        x = self.apply_inverse(b - left @ (left.conj().T @ b))
        return np.asfortranarray(x - basis @ (basis.conj().T @ x))

    def solve(self, b: Floats, refine: int, dtype: Dtype) -> tuple[Floats, str | None]:
        """The solutions for the caller's columns, which will be given in `dtype`, and what is wrong with them."""
        if b.dtype.kind == "c" and self.dtype.kind != "c":
            x, doubt = self.solve(np.hstack([b.real, b.imag]), refine, dtype)
            return x[:, : b.shape[1]] + 1j * x[:, b.shape[1] :], doubt
        scale, empty, eps = self.matrix.scale[:, None], self.matrix.empty, float(np.finfo(self.dtype).eps)
        b = np.multiply(b, scale, dtype=self.matrix.values.dtype, order="F")
        is_consistent = not (len(empty) and b[empty].any())
        b[empty] = 0
        if refine:
            measure, wanted = self.matrix.measure(), float(np.finfo(dtype).eps)
            x, error = refined(self.apply_pseudoinverse, measure, b, refine, wanted)
            tolerance = ACCEPTABLE_ERROR * wanted
        else:
            (x, error), tolerance = self._solve_scaled(b), 4 * ACCURATE * eps
        if self.null_basis.size:
            left = self.null_basis.conj().T if self.is_hermitian else self.null_basis.T
            # The loads must balance, up to the rounding in them and in the forces that they cause.
            is_consistent &= bool((abs(left @ b) <= abs(left) @ (eps**0.5 * abs(b) + 10 * eps * abs(x))).all())
            tolerance = max(tolerance, eps**0.5)
        x *= scale
        if not is_consistent:
            cause = "the matrix is singular and b is not in its range, so no x solves the system"
            return x, Message(cause, Remedy("See {}", call="null_space"))
        if not error <= tolerance:
            return x, SHORTFALL.format(error=error, dtype=dtype if refine else self.dtype)
        return x, None

    def _solve_scaled(self, b: Floats) -> tuple[Floats, float]:
        """The solutions for Fortran-ordered columns, refined as far as they need it, and their backward error."""
        x = self.apply_pseudoinverse(b)
        residual, error = self.matrix.residual(x, b)
        accurate = ACCURATE * np.finfo(self.dtype).eps
        for _ in range(MOST_CORRECTIONS):
            if error <= accurate:
                break
            corrected = x + self.apply_pseudoinverse(residual)
            residual, new_error = self.matrix.residual(corrected, b)
            if not new_error < error / 2:
                break
            x, error = corrected, new_error
        return x, error

    def perm(self) -> Ints:
        structure, engine = self.parts
        return structure.perm[pivot_order(engine.pivoting.swaps)]

    def copy_from(self, other: "LdlEngine") -> None:
        structure, engine = other.parts
        self._restart(structure)
        self.parts[1].copy_from(engine)
        self.matrix.adopt(other.matrix.values, other.matrix.scale, other.matrix.empty)
        self.null_basis, self._is_new, self._delays[:] = other.null_basis, other._is_new, other._delays

    def packed(self) -> dict[str, Floats]:
        structure, engine = self.parts
        assert structure.panel_bounds is not None
        order = {"perm": structure.perm, "first_column": structure.supernodes.first_column}
        matrix = {"values": self.matrix.values.copy(), "scale": self.matrix.scale, "empty": self.matrix.empty}
        return {**engine.packed(), **order, "panel_bounds": structure.panel_bounds, **matrix}

    def unpack(self, packed: dict[str, Floats]) -> None:
        old = self.parts[0]
        elimination = restore_elimination(old.pattern, packed, old.form)
        self._restart(complete_structure(old.pattern, elimination, old.summary, old.form))
        self.parts[1].unpack(packed)
        self.matrix.adopt(packed["values"], packed["scale"], packed["empty"].copy())
        self._is_new = False
        self.find_null_space()

    def _restart(self, structure: Structure) -> None:
        if structure is not self.parts[0]:
            self.parts = structure, Engine(structure, self._options, self.dtype, self.form)

    def _run(self, may_reuse: bool, progress: Progress | None) -> None:
        engine = self.parts[1]
        engine.pivoting.growth[:] = 0
        engine.run(engine.operands(read_only(self.matrix.values), self.is_hermitian, 0.0), may_reuse, progress)

    def _delay_until_stable(self) -> None:
        """Columns only ever move up, and a root has no rows below it to grow in, so this ends."""
        while len(columns := large_columns(self.parts[1].layout.panels, self.parts[1].pivoting)):
            self._restart(delayed(self.parts[0], columns, self._delays))
            self._run(False, None)


def large_columns(panels: Table, pivoting: Pivoting) -> Ints:
    """In the structure's numbering. The two columns of a 2x2 pivot go together."""
    is_large, first = pivoting.growth[LARGE::2] > 0, np.flatnonzero(pivoting.turns)
    is_large[first] = is_large[first + 1] = is_large[first] | is_large[first + 1]
    return pivot_order(pivoting.swaps)[is_large & (panels["parent"] != NONE)[owners(panels["width"])]]


def delayed(structure: Structure, columns: Ints, delays: Ints) -> Structure:
    """`delays` counts each unknown's. Each doubles the distance, so that one that must go far takes few rounds."""
    unknowns = structure.perm[columns]
    result = with_delays(structure, columns, 1 << delays[unknowns].astype(np.int64))
    delays[unknowns] = np.minimum(delays[unknowns] + 1, 12)
    return result
