"""The factor of a matrix that need not be definite."""

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import scipy.sparse as sp

from cholsolve.engine import Engine
from cholsolve.errors import CholsolveError, IllConditionedWarning, InputError, Message, Remedy, warn_caller
from cholsolve.factor import Factor
from cholsolve.inputs.options import FactorOptions
from cholsolve.inputs.values import ValueReader
from cholsolve.inputs.vectors import solution_dtype
from cholsolve.ldl_engine import ACCURATE, LdlEngine
from cholsolve.numeric.ldl_export import ldl_factors
from cholsolve.numeric.method import Progress
from cholsolve.records import COMPLEX_SYMMETRIC, INDEFINITE, Dtype, Floats, Inertia, Ints, MatrixLike, Slogdet
from cholsolve.solves.estimates import inverse_norm
from cholsolve.solves.null_space import orthonormal_by_rows
from cholsolve.state import FactorState, OneWriter
from cholsolve.symbolic.indexing import inverse_of

if TYPE_CHECKING:
    from cholsolve.analysis import Analysis


class LdlFactor(Factor):
    """A `Factor` for an analysis with `definite=False`."""

    def __init__(self, analysis: "Analysis", options: FactorOptions, dtype: Dtype, form: int) -> None:
        for name, value in (("method", "rlb"), ("schedule", "auto"), ("kernels", "auto")):
            if getattr(options, name) != value:
                cause = f"the {name} {getattr(options, name)!r} needs a definite matrix"
                raise InputError(Message(cause, Remedy("use {}", **{name: value})))
        self._analysis, self._structure, self._options = analysis, analysis._structure, options
        self._form = form if dtype.kind == "c" else INDEFINITE
        self._ldl = LdlEngine(self._structure, options, dtype, self._form)
        self._reader = ValueReader(self._structure.pattern, dtype, options.check, self._engine.threads, self._form)
        self._writer, self._step = OneWriter(), FactorState()

    @property
    def _engine(self) -> Engine:  # type: ignore[override]  # it is replaced whenever columns are delayed
        return self._ldl.parts[1]

    @property
    def perm(self) -> Ints:
        return self._read(self._ldl.perm)

    @property
    def L(self) -> sp.csc_array:
        return self._read(self._factors)[0]

    @property
    def D(self) -> sp.csr_array:
        return self._read(self._factors)[1]

    @property
    def inertia(self) -> Inertia:
        if self._form == COMPLEX_SYMMETRIC:
            raise InputError("a complex symmetric matrix has complex eigenvalues, and so no inertia")
        return self._read(self._inertia)

    def slogdet(self) -> Slogdet:
        return self._read(self._slogdet)

    def logdet(self) -> float:
        if (result := self.slogdet()).sign != 1:
            raise InputError(f"the determinant's sign is {result.sign}, so it has no real logarithm: use slogdet()")
        return result.logabsdet

    def pivots(self) -> Floats:
        def compute() -> Floats:
            perm, engine = self._ldl.perm(), self._engine
            signs = engine.pivoting.signs if self._form == COMPLEX_SYMMETRIC else engine.pivoting.signs.real
            pivots = np.empty(len(perm), np.result_type(signs, float))
            pivots[perm] = signs / (engine.reciprocals.real * self._ldl.matrix.scale[perm]) ** 2
            pivots[self._ldl.matrix.empty] = 0
            return pivots

        return self._read(compute)

    def null_space(self) -> Floats:
        def compute() -> Floats:
            matrix = self._ldl.matrix
            basis = matrix.scale[:, None] * self._ldl.null_basis
            units = np.zeros((len(matrix.scale), len(matrix.empty)))
            units[matrix.empty, np.arange(len(matrix.empty))] = 1
            return np.hstack([orthonormal_by_rows(basis), units])

        return self._read(compute)

    def condest(self) -> float:
        def compute() -> float:
            ldl, n = self._ldl, self._structure.n
            if ldl.null_basis.size or len(ldl.matrix.empty):
                return np.inf
            scale = ldl.matrix.scale[:, None]
            inverse = inverse_norm(lambda b: scale * ldl.apply_inverse(scale * b), n, self.dtype, ldl.is_hermitian)
            return ldl.matrix.norm * inverse

        return self._read(compute) if self._structure.n else 1.0

    def solve_lower(self, b: MatrixLike) -> NoReturn:
        raise _needs_definite("a half solve")

    def solve_upper(self, y: MatrixLike) -> NoReturn:
        raise _needs_definite("a half solve")

    def selected_inverse(self) -> NoReturn:
        raise _needs_definite("the selected inverse")

    def inverse_diagonal(self) -> NoReturn:
        raise _needs_definite("the inverse's diagonal")

    def _schur(self, size: int) -> Floats:
        """The final supernode holds the last unknowns, and any of the interior that had to be delayed into it."""
        structure, last = self._ldl.parts[0], self._structure.perm[-size:]
        first = int(structure.supernodes.first_column[-2])
        L, D = (factor[first:, first:].toarray() for factor in self._factors())
        place = inverse_of(self._ldl.perm())[last] - first
        whole = L @ D @ (L.conj().T if self._ldl.is_hermitian else L.T)
        rest = np.setdiff1d(np.arange(len(whole)), place)
        scale = self._ldl.matrix.scale[self._ldl.perm()[first + rest]]
        interior = scale[:, None] * whole[np.ix_(rest, rest)] * scale
        if len(rest) and np.linalg.svd(interior, compute_uv=False)[-1] < ACCURATE * np.finfo(self.dtype).eps:
            raise CholsolveError("the matrix is singular without the `last` unknowns, so it has no Schur complement")
        eliminated = scale[:, None] * np.linalg.solve(interior, scale[:, None] * whole[np.ix_(rest, place)])
        return (whole[np.ix_(place, place)] - whole[np.ix_(place, rest)] @ eliminated).astype(self.dtype)

    def _factor_values(
        self, values: Floats, by_rows: bool, shift: float, incremental: bool, progress: Progress | None
    ) -> None:
        may_reuse, self._step = incremental and self._step.failure is None, FactorState()
        with np.errstate(all="ignore"):
            self._ldl.factor(values, self._ldl.is_hermitian and not by_rows, shift, may_reuse, progress)
        self._step = FactorState(None, shift)

    def _solve(self, step: FactorState, b: Floats, out: Floats | None, refine: int) -> Floats:
        dtype = solution_dtype(self.dtype, b.dtype if b.dtype.kind in "fc" or not refine else np.dtype(float))
        with np.errstate(all="ignore"):
            x, doubt = self._ldl.solve(b[:, None] if b.ndim == 1 else b, refine, dtype)
            x = x.reshape(b.shape).astype(dtype, copy=False)
        self._unless_disturbed(step, None)
        if doubt is not None:
            warn_caller(IllConditionedWarning(doubt))
        if out is None:
            return x
        out[...] = x
        return out

    def _adjoint_solve(self, b: Floats) -> Floats:
        return self.solve(b) if self._ldl.is_hermitian else self.solve(np.conj(b)).conj()

    def _factors(self) -> tuple[sp.csc_array, sp.csr_array]:
        engine, perm = self._engine, self._ldl.perm()
        signs = np.where(np.isin(perm, self._ldl.matrix.empty), 0, engine.pivoting.signs)
        arrays = (engine.storage, engine.reciprocals, engine.pivoting._replace(signs=signs))
        return ldl_factors(engine.layout, *arrays, self._ldl.matrix.scale[perm], self._ldl.is_hermitian)

    def _inertia(self) -> Inertia:
        """Rounding has given each null vector a sign of its own, which the solves reveal."""
        basis, signs = self._ldl.null_basis, self._engine.pivoting.signs.real
        rounded = np.linalg.eigvalsh(basis.conj().T @ self._ldl.apply_inverse(basis))
        negative, zero = int((signs < 0).sum() - (rounded < 0).sum()), len(rounded) + len(self._ldl.matrix.empty)
        return Inertia(len(signs) - negative - zero, negative, zero)

    def _slogdet(self) -> Slogdet:
        engine, matrix = self._engine, self._ldl.matrix
        kind = complex if self.dtype.kind == "c" else float
        if self._ldl.null_basis.size or len(matrix.empty):
            return Slogdet(kind(0), -np.inf)
        sign = np.prod(engine.pivoting.signs, dtype=kind)
        size = np.log(engine.reciprocals.real, dtype=float).sum() + np.log(matrix.scale).sum()
        return Slogdet(kind(sign / abs(sign)), 0.0 - 2 * float(size))

    def _blank(self) -> "LdlFactor":
        return LdlFactor(self._analysis, self._options, self.dtype, self._form)

    def _copy_into(self, other: Factor) -> None:
        assert isinstance(other, LdlFactor)
        other._ldl.copy_from(self._ldl)

    def _packed(self, is_whole: bool) -> dict[str, Any]:
        return {"form": self._form, **(self._ldl.packed() if is_whole else {})}

    def _restore(self, analysis: "Analysis", options: FactorOptions, state: dict[str, Any]) -> None:
        LdlFactor.__init__(self, analysis, options, np.dtype(options.dtype), state["form"])
        if state["failure"] is None:
            self._ldl.unpack(state)


def _needs_definite(what: str) -> InputError:
    return InputError(f"{what} needs a Cholesky factor, but this one is L D L^H")
