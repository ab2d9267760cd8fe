"""The numeric factorization."""

import dataclasses
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from cholsolve.engine import Engine, Pivots
from cholsolve.errors import CholsolveError, IllConditionedWarning, InputError, NotPositiveDefiniteError, warn_caller
from cholsolve.inputs.options import FactorOptions, check_progress, real_number, refuse_unknown, whole_number
from cholsolve.inputs.vectors import check_out, right_hand_side
from cholsolve.kernels.libraries import find_mkl
from cholsolve.numeric.export import as_csc, trailing_triangle
from cholsolve.numeric.solve import BACKWARD, BOTH, FORWARD
from cholsolve.reading import ValueReader, split_step
from cholsolve.records import Floats
from cholsolve.solving import inverse_norm, solve_any, solve_refined
from cholsolve.structure import Structure

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

    from cholsolve.analysis import Analysis

UNFINISHED = -1


class Factor:
    """The Cholesky factor of a matrix, made by `Analysis.factor` or `cholesky`.

    Any number of threads may solve with it at once, but not while it is being refactored.
    """

    def __init__(
        self, analysis: "Analysis", structure: Structure, options: FactorOptions, dtype: np.dtype[Any]
    ) -> None:
        self._analysis, self._structure, self._options = analysis, structure, options
        self._engine = Engine(structure, options, dtype)
        self._reader = ValueReader(structure, dtype, options.check, self._engine.threads)
        self._writing = threading.Lock()
        self._failure: int | None = UNFINISHED  # or the caller's column whose pivot failed, or None if all is well
        self._shift, self._step = 0.0, 0
        self._matrix: tuple[sp.csr_array, float] | None = None

    def refactor(
        self,
        A: Any,
        *,
        shift: float = 0.0,
        incremental: bool = False,
        progress: Callable[[float], object] | None = None,
        **unknown: Any,
    ) -> "Factor":
        """Factor `A + shift I` in place. `A` is a matrix, or values lined up with the analysed matrix's `data`.

        `incremental=True` recomputes only what depends on the entries that changed. An `InputError` leaves the
        factor as it was. After any other error, it refuses to solve until a refactorization succeeds.
        """
        refuse_unknown(unknown, ("shift", "incremental", "progress"))
        shift = real_number(shift, "shift")
        check_progress(progress)
        if not self._writing.acquire(blocking=False):
            raise CholsolveError("this factor is already being refactored: give each thread its own, with copy()")
        try:
            values, by_rows = self._reader.read(*split_step(A))
            may_reuse = bool(incremental) and self._failure is None and shift == self._shift
            self._failure, self._matrix = UNFINISHED, None
            self._shift, self._step = shift, self._step + 1
            self._judge_pivots(self._engine.factor(values, by_rows, shift, may_reuse, progress))
        finally:
            self._writing.release()
        if progress is not None:
            progress(1.0)
        return self

    def solve(self, b: Any, *, out: Floats | None = None, refine: int = 0, **unknown: Any) -> Floats:
        """Solve A x = b, for b of shape (n,) or (n, k).

        out:    an array for x, which may be `b`.
        refine: the most steps of iterative refinement to take.
        """
        refuse_unknown(unknown, ("out", "refine"))
        step, b = self._require_numbers(), right_hand_side(b, self._structure.n)
        if out is not None:
            check_out(out, b, self.dtype)
        if (type(refine) is int and refine == 0) or whole_number(refine, "refine", 0) == 0:
            x = solve_any(self._engine.solver, b, out, BOTH)
        else:
            x = solve_refined(self._engine.solver, *self._matrix_and_norm(), b, refine)
            if out is not None:
                out[...], x = x, out
        return self._unless_disturbed(step, x)

    def solve_lower(self, b: Any) -> Floats:
        """The first half of a solve: `L^-1 b[perm]`."""
        return self._solve_half(b, FORWARD)

    def solve_upper(self, y: Any) -> Floats:
        """The second half of a solve: the x with `x[perm] = L^-H y`."""
        return self._solve_half(y, BACKWARD)

    def as_operator(self) -> "LinearOperator":
        """The inverse as a SciPy operator, which follows later refactorizations."""
        from scipy.sparse.linalg import LinearOperator

        n, solve = self._structure.n, self.solve
        return LinearOperator((n, n), matvec=solve, rmatvec=solve, matmat=solve, rmatmat=solve, dtype=self.dtype)

    @property
    def analysis(self) -> "Analysis":
        return self._analysis

    @property
    def dtype(self) -> np.dtype[Any]:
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
    def L(self) -> sp.csc_array:
        """A copy of the factor: `L @ L.conj().T` is `A[perm][:, perm]`."""
        self._require_numbers()
        return as_csc(self._engine.plan, self._engine.storage)

    def pivots(self) -> Floats:
        """The squares of L's diagonal, in the caller's numbering."""
        self._require_numbers()
        return self._engine.reciprocals.real[self._structure.place] ** -2

    def logdet(self) -> float:
        """The natural logarithm of A's determinant."""
        self._require_numbers()
        return 0.0 - 2 * float(np.log(self._engine.reciprocals.real, dtype=float).sum())

    def condest(self) -> float:
        """An estimate of A's condition number in the 1-norm, from a few solves. It errs on the low side."""
        self._require_numbers()
        n = self._structure.n
        return self._matrix_and_norm()[1] * inverse_norm(self._engine.solver, n) if n else 1.0

    def schur(self) -> Floats:
        """The dense Schur complement on the unknowns given to `analyze` as `last`, in that order."""
        self._require_numbers()
        if not (size := self._structure.decisions.num_last):
            raise InputError("schur() needs to know the unknowns to keep: analyse with last=indices")
        triangle = trailing_triangle(self._engine.plan.panels, self._engine.storage, size)
        complement: Floats = triangle @ triangle.conj().T
        return complement

    def selected_inverse(self) -> sp.csr_array:
        """The entries of A^-1 on the analysed pattern, both triangles of it, in the caller's numbering."""
        self._require_numbers()
        return self._structure.matrix_of(self._engine.inverse_entries())

    def inverse_diagonal(self) -> Floats:
        """The diagonal of A^-1, which is real."""
        self._require_numbers()
        return self._engine.inverse_entries().real[self._structure.lower.indptr[self._structure.place]]

    def copy(self) -> "Factor":
        """An independent factor that shares the analysis."""
        twin = Factor(self._analysis, self._structure, self._options, self.dtype)
        twin._engine.copy_from(self._engine)
        twin._failure, twin._shift = self._failure, self._shift
        return twin

    __copy__ = copy

    def __deepcopy__(self, memo: dict[int, Any]) -> "Factor":
        return self.copy()

    def __getstate__(self) -> dict[str, Any]:
        options = dataclasses.replace(self._options, dtype=self.dtype.name)
        numbers = self._engine.packed() if self._failure is None else {}
        state = {"options": dataclasses.asdict(options), "shift": self._shift, "failure": self._failure}
        return {"analysis": self._analysis, **state, **numbers}

    def __setstate__(self, state: dict[str, Any]) -> None:
        analysis, options = state["analysis"], FactorOptions(**state["options"])
        if options.blas == "mkl" and find_mkl() is None:
            options = dataclasses.replace(options, blas="auto")
        Factor.__init__(self, analysis, analysis._structure, options, np.dtype(options.dtype))
        if state["failure"] is None:
            self._engine.unpack(state)
        self._failure, self._shift = state["failure"], state["shift"]

    def __repr__(self) -> str:
        state = "" if self._failure is None else ", holding no factorization"
        return f"<Factor: n={self._structure.n:,}, {self.dtype}, {self._options.method}, threads={self.threads}{state}>"

    def _judge_pivots(self, pivots: Pivots) -> None:
        if pivots.failed is not None:
            self._failure = column = int(self._structure.perm[pivots.failed])
            raise NotPositiveDefiniteError(
                f"the matrix is not positive definite: the pivot of column {column} is not positive in {self.dtype}. "
                "Check the boundary conditions and the signs, or regularize it with shift=",
                column,
            )
        self._failure = None
        if pivots.vanished is not None:
            column = int(self._structure.perm[pivots.vanished])
            message = (
                f"the matrix is singular to {self.dtype} precision: rounding error is all that is left of the pivot of "
                f"column {column}. Is a boundary condition missing? See also condest()"
            )
            warn_caller(IllConditionedWarning(message, column))

    def _require_numbers(self) -> int:
        """Raise unless the factor is whole. Returns the number of the step that it belongs to."""
        step, failure = self._step, self._failure
        if failure is None:
            return step
        if failure == UNFINISHED:
            raise CholsolveError("the last refactorization was interrupted or is still running: refactor first")
        raise NotPositiveDefiniteError(
            f"the last matrix was not positive definite (column {failure}): refactor with one that is first", failure
        )

    def _unless_disturbed(self, step: int, x: Floats) -> Floats:
        if step != self._step:
            raise CholsolveError("another thread refactored during this solve: give each its own factor, with copy()")
        return x

    def _solve_half(self, b: Any, half: int) -> Floats:
        step, b = self._require_numbers(), right_hand_side(b, self._structure.n)
        return self._unless_disturbed(step, solve_any(self._engine.solver, b, None, half))

    def _matrix_and_norm(self) -> tuple[sp.csr_array, float]:
        if self._matrix is None:
            entries = self._engine.entries.copy()
            entries[self._structure.lower.indptr[:-1]] += self._shift
            matrix = self._structure.matrix_of(entries)
            self._matrix = matrix, float((abs(matrix) @ np.ones(self._structure.n)).max(initial=0))
        return self._matrix
