"""The numeric factorization."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cholsolve.errors import CholsolveError, InputError, Message, NoSolutionWarning, Remedy, warn_caller
from cholsolve.forms.base import Doubt, Form
from cholsolve.forms.cholesky import as_cholesky
from cholsolve.inputs.arrays import is_sparse
from cholsolve.inputs.options import FactorOptions, check_progress, refuse_unknown, whole_number
from cholsolve.inputs.vectors import check_out, checked_shift, doubt_of_range, right_hand_side, sparse_right_hand_side
from cholsolve.numeric.method import Progress
from cholsolve.records import COMPLEX_SYMMETRIC, DEFINITE, INDEFINITE, Dtype, Floats, Inertia, Ints, MatrixLike, Slogdet
from cholsolve.runtime.libraries import find_mkl, prepare_import
from cholsolve.runtime.traps import without_any_traps, without_traps
from cholsolve.solves.sparse import in_stripes
from cholsolve.solves.sweeps import BACKWARD, FORWARD
from cholsolve.systems.auto import Analyzed

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

NO_INVERSE = "the matrix is singular and the vector is far from its range, so there is no inverse to apply"


class Factor:
    """The factor of a matrix, made by `Analysis.factor`, `cholesky`, `ldl` or `lu`.

    Any number of threads may solve with it at once, but not while it is being refactored.
    """

    def __init__(self, analysis: Any, form: Form) -> None:
        self._analysis, self._form = analysis, form
        self._analyzed: Analyzed = analysis._analyzed  # noqa: SLF001  (a factor is its analysis's friend)
        self._structure, self._reader = self._analyzed.structure, self._analyzed.reader_for(form)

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
        shifts = checked_shift(shift, self._structure.n)
        warn_caller(self._form.writer.run(self._refactor, A, shifts, bool(incremental), progress))
        if progress is not None:
            progress(1.0)
        return self

    @without_traps
    def solve(
        self,
        b: MatrixLike,
        *,
        out: Floats | None = None,
        refine: int = 0,
        sparse: bool = False,
        trans: str = "N",
        **unknown: object,
    ) -> Floats:
        """Solve A x = b, for b of shape (n,) or (n, k).

        out:    an array for x, which may be `b`.
        refine: the most steps of iterative refinement to take.
        sparse: True returns x as a SciPy CSC array, for a sparse b. Otherwise x is dense.
        trans:  "T" or "H" solves with the transpose or the adjoint of A instead.
        """
        refuse_unknown(unknown, ("out", "refine", "sparse", "trans"))
        self._form.whole_step()
        steps = 0 if type(refine) is int and refine == 0 else whole_number(refine, "refine", 0)
        if sparse and out is not None:
            raise InputError("a sparse solution cannot be written into `out`")
        if trans != "N":
            return self._solve_transposed(b, out, steps, bool(sparse), trans)
        if sparse or (out is None and is_sparse(b) and b.ndim == 2):
            return self._solve_sparse(sparse_right_hand_side(b, self._structure.n, bool(sparse)), steps, sparse)
        b = right_hand_side(b, self._structure.n)
        if out is not None:
            check_out(out, b, self.dtype)
        x, doubt = self._form.solve(b, out, steps)
        warn_caller(doubt or doubt_of_range(x))
        return x

    def solve_lower(self, b: MatrixLike) -> Floats:
        """The first half of a solve: `L^-1 b[perm]`."""
        return self._solve_half(b, FORWARD)

    def solve_upper(self, y: MatrixLike) -> Floats:
        """The second half of a solve: the x with `x[perm] = L^-H y`."""
        return self._solve_half(y, BACKWARD)

    def as_operator(self) -> "LinearOperator":
        """The inverse as a SciPy operator, which follows later refactorizations."""
        prepare_import("scipy.sparse.linalg")
        from scipy.sparse.linalg import LinearOperator

        n, adjoint, calls = self._structure.n, partial(self.solve, trans="H"), itertools.count()

        def solve(b: Floats) -> Floats:
            x, doubt = self._solve(right_hand_side(b, n))
            # An eigensolver starts from a random vector, and would never find the modes that a solve leaves out.
            if next(calls) == 0 and isinstance(doubt, NoSolutionWarning) and doubt.share > 0.01 / math.sqrt(n):
                raise CholsolveError(
                    Message(NO_INVERSE, Remedy("For its lowest eigenvalues, factor it with {}", shift=...))
                )
            warn_caller(doubt or doubt_of_range(x))
            return x

        return LinearOperator((n, n), matvec=solve, rmatvec=adjoint, matmat=solve, rmatmat=adjoint, dtype=self.dtype)

    @property
    def analysis(self) -> Any:
        """The `Analysis` that it was made from."""
        return self._analysis

    @property
    def dtype(self) -> Dtype:
        """The precision of its numbers."""
        return self._form.dtype

    @property
    def threads(self) -> int:
        """The most threads that it uses."""
        return self._form.engine.threads

    @property
    def blas(self) -> str:
        """The BLAS that it uses wherever it uses one: "mkl" or "openblas"."""
        return self._form.engine.library.name

    @property
    def workspace_bytes(self) -> int:
        """The floating-point working storage of its method, which for RLB is 0."""
        return self._form.local.method.workspace_bytes

    @property
    def perm(self) -> Ints:
        """The order of elimination. For a definite factor it is the analysis's, and for others it has the pivoting."""
        return self._form.perm()

    @property
    def row_perm(self) -> Ints:
        """The order of the rows. Only for L U does it differ from `perm`."""
        return self._form.row_perm()

    @property
    def form(self) -> str:
        """The form in use: "cholesky", "ldl" or "lu"."""
        return self._form.name

    @property
    def U(self) -> sp.csr_array:
        """A copy of the upper triangular factor: in every form, `L @ U` is `A[row_perm][:, perm]`."""
        return self._form.read(self._form.U)

    @property
    def D(self) -> sp.csr_array:
        """The middle of `L @ D @ L.conj().T`: 1x1 and 2x2 blocks for L D L^H, and else the identity."""
        return self._form.read(self._form.D)

    @property
    def inertia(self) -> Inertia:
        """How many eigenvalues are `positive`, `negative` and `zero`."""
        return self._form.read(self._form.inertia)

    def slogdet(self) -> Slogdet:
        """The determinant's `sign` and `logabsdet`, as `numpy.linalg.slogdet` gives them."""
        return self._form.read(self._form.slogdet)

    def null_space(self) -> Floats:
        """An orthonormal basis of the null space, as n x k. A Cholesky factor has none."""
        return self._form.read(self._form.null_space)

    @property
    def L(self) -> sp.csc_array:
        """A copy of the lower triangular factor: `L @ D @ L.conj().T` is `A[perm][:, perm]`."""
        return self._form.read(self._form.L)

    def pivots(self) -> Floats:
        """For Cholesky they are the squares of L's diagonal. They are in the caller's numbering."""
        return self._form.read(self._form.pivots)

    def logdet(self) -> float:
        """The natural logarithm of A's determinant."""
        if (result := self.slogdet()).sign != 1:
            raise InputError(f"the determinant's sign is {result.sign}, so it has no real logarithm: use slogdet()")
        return result.logabsdet

    def condest(self) -> float:
        """An estimate of A's condition number in the 1-norm, from a few solves. It errs on the low side."""
        return self._form.read(self._form.condest if self._structure.n else lambda: 1.0)

    def schur(self) -> Floats:
        """The dense Schur complement on the unknowns given to `analyze` as `last`, in that order."""
        if not (size := self._structure.summary.num_last):
            raise InputError("schur() needs to know the unknowns to keep: analyse with last=indices")
        return self._form.read(lambda: self._form.schur(self._structure.perm[-size:]))

    def selected_inverse(self) -> sp.csr_array:
        """The entries of A^-1 on the analysed pattern, both triangles of it, in the caller's numbering."""
        return self._form.read(self._form.selected_inverse)

    def inverse_diagonal(self) -> Floats:
        """The diagonal of A^-1, which is real if A is Hermitian."""
        return self._form.read(self._form.inverse_diagonal)

    @without_any_traps
    def copy(self) -> "Factor":
        """An independent factor that shares the analysis."""
        step, duplicate = self._form.step, self._form.copy()
        return self._form.unless_disturbed(step, Factor(self._analysis, duplicate))

    __copy__ = copy

    def __deepcopy__(self, memo: dict[int, object]) -> "Factor":
        return self.copy()

    def __getstate__(self) -> dict[str, Any]:
        form, step = self._form, self._form.step
        options = dataclasses.asdict(form.engine.options)
        options["dtype"] = self.dtype.name
        state: dict[str, Any] = {"is_narrow": True} if options["compress"] and form.engine.options.dtype is None else {}
        if not options["compress"]:  # which earlier releases do not know
            del options["compress"]
        analysis, analyses = self._analysis, self._analyzed.analyses
        if analyses is not None:  # that of the form in use is the one to keep
            analysis = type(analysis)(analyses.known(form.product), analyses)
        state |= {"analysis": analysis, "options": options, "shift": step.shift, "failure": step.failure}
        state |= {} if form.product == DEFINITE else {"form": int(form.product)}
        return form.unless_disturbed(step, state | (form.packed() if step.failure is None else {}))

    @without_any_traps
    def __setstate__(self, state: dict[str, Any]) -> None:
        analysis, options = state["analysis"], FactorOptions(**state["options"])
        if options.blas == "mkl" and find_mkl() is None:
            options = dataclasses.replace(options, blas="auto")
        analyzed, product = analysis._analyzed, state.get("form", DEFINITE)  # noqa: SLF001  (as above)
        if {product, analyzed.structure.product} - {
            INDEFINITE,
            COMPLEX_SYMMETRIC,
        } and product != analyzed.structure.product:
            raise InputError("the saved factor does not fit its own analysis")
        dtype = np.dtype(options.dtype)
        options = dataclasses.replace(options, dtype=None) if "is_narrow" in state else options
        form = analyzed.blank_form(options, dtype, product)
        if state["failure"] is None:
            form.unpack(state)
        form.step = dataclasses.replace(form.step, failure=state["failure"], shift=state["shift"])
        Factor.__init__(self, analysis, form)

    def __repr__(self) -> str:
        method = self._form.engine.options.method
        state = ", holding no factorization" * (self._form.step.failure is not None)
        state = ", compressed" * self._form.engine.store.is_inexact + state
        return f"<Factor: n={self._structure.n:,}, {self.dtype}, {method}, threads={self.threads}{state}>"

    def _refactor(self, A: MatrixLike, shift: float | Floats, incremental: bool, progress: Progress | None) -> Doubt:
        return self._form.factor(self._reader.read(A, shift), incremental, progress)

    @without_traps
    def _solve(self, b: Floats) -> tuple[Floats, Doubt]:
        return self._form.solve(b)

    def _solve_transposed(self, b: MatrixLike, out: Floats | None, refine: int, is_sparse: bool, trans: str) -> Floats:
        if not isinstance(trans, str) or trans not in ("T", "H"):
            raise InputError(f"trans must be 'N', 'T' or 'H', not {trans!r}")

        def solve(columns: Floats) -> Floats:
            x, doubt = self._form.solve_adjoint(columns.conj() if trans == "T" else columns, refine)
            warn_caller(doubt or doubt_of_range(x))
            return x.conj() if trans == "T" else x

        if is_sparse:
            return in_stripes(solve, sparse_right_hand_side(b, self._structure.n, True))
        b = right_hand_side(b, self._structure.n)
        if out is None:
            return solve(b)
        check_out(out, b, self.dtype)
        out[...] = solve(b)
        return out

    def _solve_sparse(self, b: sp.csc_array, refine: int, stays_sparse: bool) -> Floats:
        return self._form.read(lambda: self._form.solve_sparse(b, refine, stays_sparse, warn_caller))

    def _solve_half(self, b: MatrixLike, half: int) -> Floats:
        return as_cholesky(self._form, "a half solve").solve_half_as_shown(right_hand_side(b, self._structure.n), half)
