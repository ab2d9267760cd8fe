"""The operations that the frameworks differentiate. Arrays may have leading axes of a batch, which broadcast."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from cholsolve.analysis import Analysis, analyze
from cholsolve.errors import InputError, NotSymmetricError
from cholsolve.factor import Factor
from cholsolve.gradients.entries import Entries
from cholsolve.gradients.factors import RecentFactors
from cholsolve.inputs.values import ValueReader, refuse_reordered
from cholsolve.records import COMPLEX_SYMMETRIC, DEFINITE, Floats
from cholsolve.systems.auto import Analyzed

Result = TypeVar("Result")
PROBING = 1e-2  # the asymmetry that a check of gradients by finite differences may cause
NO_SECOND_DERIVATIVE = "logdet has a first derivative only: a second would need entries of the inverse off the pattern"


class Operations:
    """Those of one analysis. They keep its structure alive, but not the analysis itself."""

    def __init__(self, analyzed: Analyzed) -> None:
        self._product, self._pattern = analyzed.structure.product, analyzed.structure.given_pattern
        self.entries = Entries(self._pattern, analyzed.analyses is not None or self._product != COMPLEX_SYMMETRIC)
        self._analysis = Analysis(*analyzed)
        self._factors = RecentFactors(partial(_in_double, self._analysis))
        self._general: RecentFactors | None = None

    def check_shapes(self, values: tuple[int, ...], b: tuple[int, ...] | None = None) -> None:
        """Without the axes of a batch."""
        if values != (size := len(self.entries),):
            raise InputError(
                f"expected {size} values, one for each stored entry of the analysed matrix, but got the shape {values}"
            )
        if b is not None and (not 1 <= len(b) <= 2 or b[0] != self.entries.n):
            n, b = self.entries.n, b[:1] if b[1:] == (1,) else b
            raise InputError(f"the right-hand side must have the shape ({n},) or ({n}, k), but has {b}")

    def prepare(self, values: Floats) -> None:
        self._with_factor(values, lambda _: None)

    def solve(self, values: Floats, b: Floats, trans: str) -> Floats:
        """b is n x k. All that share a matrix are solved at once."""
        self.check_shapes(values.shape[-1:], b.shape[-2:])
        x = np.empty(shape := np.broadcast_shapes(values.shape[:-1], b.shape[:-2]) + b.shape[-2:], b.dtype)
        for index in np.ndindex(values.shape[:-1] if x.size else 0):
            own = tuple(slice(i, i + 1) if values.shape[axis] > 1 else slice(None) for axis, i in enumerate(index))
            columns = np.moveaxis(np.broadcast_to(b, shape)[own], -2, 0)
            loads = columns.reshape(len(columns), -1)
            solved = self._with_factor(values[index], partial(_solve, loads, trans))
            x[own] = np.moveaxis(solved.reshape(columns.shape), 0, -2)
        return x

    def times(self, values: Floats, x: Floats, is_adjoint: bool) -> Floats:
        def one(values: Floats, x: Floats) -> Floats:
            A = self.entries.matrix(values)
            return (A.conj().T if is_adjoint else A) @ x

        return _for_each(one, [(values, 1), (x, 2)], x.shape[-2:], x.dtype)

    def outer(self, left: Floats, right: Floats) -> Floats:
        return _for_each(self.entries.outer, [(left, 2), (right, 2)], (len(self.entries),), left.dtype)

    def logdet(self, values: Floats) -> Floats:
        """log |det A|."""
        self.check_shapes(values.shape[-1:])
        one = partial(self._with_factor, work=lambda factor: factor.slogdet().logabsdet)
        return _for_each(one, [(values, 1)], (), values.real.dtype)

    def logdet_gradient(self, values: Floats) -> Floats:
        """A^-H on the pattern."""

        def one(values: Floats) -> Floats:
            try:
                inverse = self._with_factor(values, Factor.selected_inverse)
            except InputError:  # "auto" has set Dirichlet rows aside
                inverse = self._by_lu(values, Factor.selected_inverse)
            return self.entries.sampled(inverse.conj().T.tocsr())

        return _for_each(one, [(values, 1)], values.shape[-1:], values.dtype)

    def _with_factor(self, values: Floats, work: Callable[[Factor], Result]) -> Result:
        """A check of gradients changes an entry without its mirror image, and must get the exact answer."""
        refuse_reordered(self._pattern)
        try:
            return self._factors.use(values := self.entries.as_counted(values), work)
        except NotSymmetricError:
            ValueReader(self._pattern, np.result_type(values, float), PROBING, 1, self._product).read(values)
        A = self.entries.matrix(values)
        if self._product == DEFINITE and not (self._general and self._general.has(A.data)):
            _in_double(self._analysis, (A + A.conj().T) / 2)  # it must still be definite
        return self._by_lu(values, work)

    def _by_lu(self, values: Floats, work: Callable[[Factor], Result]) -> Result:
        A = self.entries.matrix(values)
        self._general = self._general or RecentFactors(partial(_in_double, analyze(A, form="lu")))
        return self._general.use(A.data, work)


def attached(analysis: Analysis, name: str, make: Callable[[Operations], Result]) -> Result:
    """A framework's own object for an analysis. It is kept on the analysis, so that the factors go when that does."""
    if not isinstance(analysis, Analysis):
        raise InputError(f"the first argument must come from cholsolve.analyze(A), but is a {type(analysis).__name__}")
    members = vars(analysis)
    return members[name] if name in members else members.setdefault(name, make(Operations(members["_analyzed"])))


def _in_double(analysis: Analysis, values: Floats) -> Factor:
    """The frameworks default to single precision, in which few simulations' matrices can be factored."""
    return analysis.factor(values, dtype=np.result_type(values.dtype, float))


def _solve(b: Floats, trans: str, factor: Factor) -> Floats:
    """An infinite gradient passes on as NaN, as through the frameworks' own solves."""
    if not (is_finite := np.isfinite(b).all(axis=0)).all():
        x = _solve(np.where(is_finite, b, 0), trans, factor)
        return np.where(is_finite, x.reshape(b.shape), np.nan)
    return factor.solve(np.asarray(b[:, 0] if b.shape[1] == 1 else b, factor.dtype), trans=trans)


def _for_each(
    one: Callable[..., Floats | float],
    arguments: list[tuple[Floats, int]],
    shape: tuple[int, ...],
    dtype: np.dtype[np.generic],
) -> Floats:
    """Each argument comes with the number of its own axes. `shape` is that of one result."""
    batch = np.broadcast_shapes(*(array.shape[:-axes] for array, axes in arguments))
    if not batch:
        return np.asarray(one(*(array for array, _ in arguments)), dtype)
    arrays = [np.broadcast_to(array, batch + array.shape[-axes:]) for array, axes in arguments]
    results = np.empty(batch + shape, dtype)
    for index in np.ndindex(batch):
        results[index] = one(*(array[index] for array in arrays))
    return results
