"""The numeric factorization."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cholsolve.engine import Engine
from cholsolve.errors import (
    CholsolveError,
    InputError,
    NotPositiveDefiniteError,
    failed_pivot,
    vanished_pivot,
    warn_caller,
)
from cholsolve.inputs.arrays import is_sparse, read_only
from cholsolve.inputs.options import FactorOptions, check_progress, refuse_unknown, whole_number
from cholsolve.inputs.values import ValueReader
from cholsolve.inputs.vectors import check_out, checked_shift, right_hand_side, solution_dtype, sparse_right_hand_side
from cholsolve.numeric.export import as_csc, trailing_product
from cholsolve.numeric.method import Progress
from cholsolve.records import DEFINITE, Dtype, Floats, Inertia, Ints, MatrixLike, Slogdet
from cholsolve.runtime.libraries import find_mkl
from cholsolve.runtime.traps import without_any_traps, without_traps
from cholsolve.solves.accuracy import ErrorMeasure
from cholsolve.solves.conversion import solve_any
from cholsolve.solves.estimates import inverse_norm
from cholsolve.solves.refinement import solve_refined
from cholsolve.solves.sparse import in_stripes, solve_reached
from cholsolve.solves.triangular import BACKWARD, BOTH, FORWARD
from cholsolve.state import UNFINISHED, FactorState, OneWriter
from cholsolve.symbolic.indexing import inverse_of

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

    from cholsolve.analysis import Analysis

Result = TypeVar("Result")
OWN_STEPS = 5  # of refinement that nobody asked for


class Factor:
    """The factor of a matrix, made by `Analysis.factor`, `cholesky` or `ldl`.

    Any number of threads may solve with it at once, but not while it is being refactored.
    """

    def __init__(self, analysis: "Analysis", options: FactorOptions, dtype: Dtype) -> None:
        structure = analysis._structure
        self._analysis, self._structure, self._options = analysis, structure, options
        self._engine = Engine(structure, options, dtype)
        self._reader = ValueReader(structure.pattern, dtype, options.check, self._engine.threads, DEFINITE)
        self._writer, self._step = OneWriter(), FactorState()

    @without_traps
    def refactor(
        self,
        A: MatrixLike,
        *,
        shift: ArrayLike = 0.0,
        incremental: bool = False,
        progress: Callable[[float], object] | None = None,
        **unknown: object,
    ) -> "Factor":
        """Factor `A + shift I` in place. `A` is a matrix, or values lined up with the analysed matrix's `data`.

        `shift` is a number, or one for each row. `incremental=True` recomputes only what depends on the entries that
        changed. An `InputError` leaves the factor as it was. After any other error, it refuses to solve until a
        refactorization succeeds.
        """
        refuse_unknown(unknown, ("shift", "incremental", "progress"))
        check_progress(progress)
        self._writer.run(self._refactor, A, checked_shift(shift, self._structure.n), bool(incremental), progress)
        if progress is not None:
            progress(1.0)
        return self

    @without_traps
    def solve(
        self, b: MatrixLike, *, out: Floats | None = None, refine: int = 0, sparse: bool = False, **unknown: object
    ) -> Floats:
        """Solve A x = b, for b of shape (n,) or (n, k).

        out:    an array for x, which may be `b`.
        refine: the most steps of iterative refinement to take.
        sparse: True returns x as a SciPy CSC array, for a sparse b. Otherwise x is dense.
        """
        refuse_unknown(unknown, ("out", "refine", "sparse"))
        step = self._whole_step()
        steps = 0 if type(refine) is int and refine == 0 else whole_number(refine, "refine", 0)
        if sparse and out is not None:
            raise InputError("a sparse solution cannot be written into `out`")
        if sparse or (out is None and is_sparse(b) and b.ndim == 2):
            return self._solve_sparse(step, sparse_right_hand_side(b, self._structure.n, bool(sparse)), steps, sparse)
        b = right_hand_side(b, self._structure.n)
        if out is not None:
            check_out(out, b, self.dtype)
        return self._solve(step, b, out, steps)

    def solve_lower(self, b: MatrixLike) -> Floats:
        """The first half of a solve: `L^-1 b[perm]`."""
        return self._solve_half(b, FORWARD)

    def solve_upper(self, y: MatrixLike) -> Floats:
        """The second half of a solve: the x with `x[perm] = L^-H y`."""
        return self._solve_half(y, BACKWARD)

    def as_operator(self) -> "LinearOperator":
        """The inverse as a SciPy operator, which follows later refactorizations."""
        from scipy.sparse.linalg import LinearOperator

        n, solve, adjoint = self._structure.n, self.solve, self._adjoint_solve
        return LinearOperator((n, n), matvec=solve, rmatvec=adjoint, matmat=solve, rmatmat=adjoint, dtype=self.dtype)

    @property
    def analysis(self) -> "Analysis":
        """The analysis that it was made from."""
        return self._analysis

    @property
    def dtype(self) -> Dtype:
        """The precision of its numbers."""
        return self._engine.storage.dtype

    @property
    def threads(self) -> int:
        """The most threads that it uses."""
        return self._engine.threads

    @property
    def blas(self) -> str:
        """The BLAS that it uses wherever it uses one: "mkl" or "openblas"."""
        return self._engine.library.name

    @property
    def workspace_bytes(self) -> int:
        """The floating-point working storage of its method, which for RLB is 0."""
        return self._engine.method.workspace_bytes

    @property
    def perm(self) -> Ints:
        """The order of elimination. For a definite factor it is the analysis's, and for others it has the pivoting."""
        return read_only(self._structure.shown_perm)

    @property
    def D(self) -> sp.csr_array:
        """The middle of `L @ D @ L.conj().T`: the identity for a definite factor, and else 1x1 and 2x2 blocks."""
        return self._read(lambda: sp.eye_array(self._structure.n, dtype=self.dtype, format="csr"))

    @property
    def inertia(self) -> Inertia:
        """How many eigenvalues are `positive`, `negative` and `zero`."""
        return self._read(lambda: Inertia(self._structure.n, 0, 0))

    def slogdet(self) -> Slogdet:
        """The determinant's `sign` and `logabsdet`, as `numpy.linalg.slogdet` gives them."""
        return Slogdet(1 + 0j if self.dtype.kind == "c" else 1.0, self.logdet())

    def null_space(self) -> Floats:
        """An orthonormal basis of the null space, as n x k. Only a factor with `definite=False` can have one."""
        return self._read(lambda: np.empty((self._structure.n, 0), self.dtype))

    @property
    def L(self) -> sp.csc_array:
        """A copy of the lower triangular factor: `L @ D @ L.conj().T` is `A[perm][:, perm]`."""
        L, kept = self._read(lambda: as_csc(self._engine.layout, self._engine.storage)), self._structure.kept_order
        return L if kept is None else L[:, self._structure.place[kept]][self._structure.place[kept]].sorted_indices()

    def pivots(self) -> Floats:
        """The squares of L's diagonal, in the caller's numbering."""
        return self._read(lambda: self._engine.reciprocals.real[self._structure.place] ** -2)

    def logdet(self) -> float:
        """The natural logarithm of A's determinant."""
        return self._read(lambda: 0.0 - 2 * float(np.log(self._engine.reciprocals.real, dtype=float).sum()))

    def condest(self) -> float:
        """An estimate of A's condition number in the 1-norm, from a few solves. It errs on the low side."""
        n, step = self._structure.n, self._whole_step()
        solve = partial(solve_any, self._engine.solver, out=None, halves=BOTH)
        return self._read(lambda: self._measure(step).norm() * inverse_norm(solve, n, self.dtype) if n else 1.0, step)

    def schur(self) -> Floats:
        """The dense Schur complement on the unknowns given to `analyze` as `last`, in that order."""
        if not (size := self._structure.summary.num_last):
            raise InputError("schur() needs to know the unknowns to keep: analyse with last=indices")
        return self._read(lambda: self._schur(size))

    def selected_inverse(self) -> sp.csr_array:
        """The entries of A^-1 on the analysed pattern, both triangles of it, in the caller's numbering."""
        return self._read(lambda: self._structure.matrix_of(self._engine.inverse_entries()))

    def inverse_diagonal(self) -> Floats:
        """The diagonal of A^-1, which is real."""
        return self._read(self._engine.inverse_entries).real[self._structure.lower.indptr[self._structure.place]]

    @without_any_traps
    def copy(self) -> "Factor":
        """An independent factor that shares the analysis."""
        step, duplicate = self._step, self._blank()
        self._copy_into(duplicate)
        duplicate._step = FactorState(step.failure, step.shift)
        return self._unless_disturbed(step, duplicate)

    __copy__ = copy

    def __deepcopy__(self, memo: dict[int, object]) -> "Factor":
        return self.copy()

    def __getstate__(self) -> dict[str, Any]:
        options = dataclasses.replace(self._options, dtype=self.dtype.name)
        step = self._step
        numbers = self._packed(step.failure is None)
        state = {"options": dataclasses.asdict(options), "shift": step.shift, "failure": step.failure}
        return self._unless_disturbed(step, {"analysis": self._analysis, **state, **numbers})

    @without_any_traps
    def __setstate__(self, state: dict[str, Any]) -> None:
        analysis, options = state["analysis"], FactorOptions(**state["options"])
        if options.blas == "mkl" and find_mkl() is None:
            options = dataclasses.replace(options, blas="auto")
        self._restore(analysis, options, state)
        self._step = FactorState(state["failure"], state["shift"])

    def __repr__(self) -> str:
        state = "" if self._step.failure is None else ", holding no factorization"
        return f"<Factor: n={self._structure.n:,}, {self.dtype}, {self._options.method}, threads={self.threads}{state}>"

    def _blank(self) -> "Factor":
        return Factor(self._analysis, self._options, self.dtype)

    def _copy_into(self, other: "Factor") -> None:
        other._engine.copy_from(self._engine)

    def _packed(self, is_whole: bool) -> dict[str, Any]:
        return self._engine.packed() if is_whole else {}

    def _restore(self, analysis: "Analysis", options: FactorOptions, state: dict[str, Any]) -> None:
        Factor.__init__(self, analysis, options, np.dtype(options.dtype))
        if state["failure"] is None:
            self._engine.unpack(state)

    def _schur(self, size: int) -> Floats:
        return trailing_product(self._engine.layout.panels, self._engine.storage, size)

    def _adjoint_solve(self, b: Floats) -> Floats:
        return self.solve(b)

    def _solve(self, step: FactorState, b: Floats, out: Floats | None, refine: int) -> Floats:
        if step.needs_refinement is None:
            step.needs_refinement = self._engine.may_have_underflowed()
        if refine or step.needs_refinement:
            return self._solve_refined(step, b, out, refine)
        return self._unless_disturbed(step, solve_any(self._engine.solver, b, out, BOTH))

    @without_any_traps
    def _solve_sparse(self, step: FactorState, b: sp.csc_array, refine: int, stays_sparse: bool) -> Floats:
        engine = self._engine
        is_plain = not (refine or engine.pivoting.signs.size) and self.dtype.char in "dD"
        if is_plain and solution_dtype(self.dtype, b.dtype) == self.dtype:
            x = solve_reached(
                engine.solver.in_one_piece(engine.layout), self._structure.perm, b, stays_sparse, self.threads
            )
            return self._unless_disturbed(step, x)
        solve = partial(self._solve, step, out=None, refine=refine)
        return in_stripes(solve, b) if stays_sparse else solve(b.toarray())

    def _refactor(self, A: MatrixLike, shift: float | Floats, incremental: bool, progress: Progress | None) -> None:
        shift, row_shifts = (shift, None) if isinstance(shift, float) else (0.0, shift)
        self._factor_values(*self._reader.read(A, row_shifts), shift, incremental, progress)

    def _factor_values(
        self, values: Floats, by_rows: bool, shift: float, incremental: bool, progress: Progress | None
    ) -> None:
        """The values are canonical, and have been checked."""
        may_reuse = incremental and self._step.failure is None and shift == self._step.shift
        self._step = FactorState()
        pivots = self._engine.factor(values, by_rows, shift, may_reuse, progress)
        if pivots.failed is not None:
            self._step = FactorState(column := int(self._structure.perm[pivots.failed]), shift)
            raise failed_pivot(column, self.dtype)
        self._step = FactorState(None, shift)
        if pivots.vanished is not None:
            warn_caller(vanished_pivot(int(self._structure.perm[pivots.vanished]), self.dtype))

    def _whole_step(self) -> FactorState:
        """The current step. Raises unless it succeeded."""
        step = self._step
        if (failure := step.failure) is None:
            return step
        if failure == UNFINISHED:
            raise CholsolveError("the last refactorization was interrupted or is still running: refactor first")
        raise NotPositiveDefiniteError(
            f"the last matrix was not positive definite (column {failure}): refactor with one that is first", failure
        )

    def _unless_disturbed(self, step: FactorState, result: Result) -> Result:
        if step is not self._step:
            raise CholsolveError("another thread refactored during this call: give each its own factor, with copy()")
        return result

    @without_any_traps
    def _read(self, compute: Callable[[], Result], step: FactorState | None = None) -> Result:
        """Compute something from the numbers of one whole step."""
        step = step or self._whole_step()
        return self._unless_disturbed(step, compute())

    def _solve_refined(self, step: FactorState, b: Floats, out: Floats | None, steps: int) -> Floats:
        """With no `steps`, it only makes sure of the accuracy that a plain solve should have."""
        eps = 0.0 if steps else float(np.finfo(self.dtype).eps)
        solver = self._engine.solver
        x, doubt = self._read(lambda: solve_refined(solver, self._measure(step), b, steps or OWN_STEPS, eps), step)
        if doubt is not None:
            warn_caller(doubt)
        if out is None:
            return x if steps else x.astype(solution_dtype(self.dtype, b.dtype), copy=False)
        out[...] = x
        return out

    def _solve_half(self, b: MatrixLike, half: int) -> Floats:
        structure, b = self._structure, right_hand_side(b, self._structure.n)
        if structure.kept_order is not None and half == BACKWARD:
            b = b[inverse_of(structure.kept_order)[structure.perm]]
        x = self._read(lambda: solve_any(self._engine.solver, b, None, half))
        return x if structure.kept_order is None or half == BACKWARD else x[structure.place[structure.kept_order]]

    def _measure(self, step: FactorState) -> ErrorMeasure:
        if step.measure is None:
            entries = self._engine.entries.copy()
            entries[self._structure.lower.indptr[:-1]] += step.shift
            step.measure = ErrorMeasure(self._structure.matrix_of(entries))
        return step.measure
