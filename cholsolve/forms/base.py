"""What every form offers. It takes input that has been checked, and leaves it to its caller to voice a doubt."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol, TypeAlias, TypeVar

import scipy.sparse as sp

from cholsolve.engine.base import Engine
from cholsolve.engine.local import LocalEngine
from cholsolve.errors import CholsolveError, IllConditionedWarning
from cholsolve.forms.costs import Costs
from cholsolve.forms.state import FactorState, OneWriter, require_success
from cholsolve.inputs.rows import Rows
from cholsolve.numeric.method import Progress
from cholsolve.records import COMPLEX_SYMMETRIC, Floats, Inertia, Ints, Slogdet, Values
from cholsolve.runtime.traps import without_any_traps
from cholsolve.solves.sparse import in_stripes

Result = TypeVar("Result")
Doubt: TypeAlias = IllConditionedWarning | None


class DefiniteFactor(Protocol):
    is_regular: bool  # whether its matrix was found not to be singular
    iterations: int  # of its last solve
    description: str  # of how it is inexact, if it is

    @property
    def engine(self) -> Engine: ...

    def inverse(self, b: Floats) -> Floats: ...

    def diagonal(self) -> Floats: ...

    def softest(self) -> tuple[Floats, float]:
        """A direction of little energy in its matrix, and that energy."""

    def costs(self) -> Costs: ...


class Form(ABC):
    """A factor on any engine. Vectors are those of this rank's rows, and the methods are collective."""

    name: str

    def __init__(self, engine: Engine, rows: Rows) -> None:
        self.rows, self.dtype, self.product = rows, engine.dtype, engine.product
        self.step, self.writer = FactorState(), OneWriter()

    @property
    @abstractmethod
    def engine(self) -> Engine: ...

    @abstractmethod
    def factor(self, values: Values, incremental: bool = False, progress: Progress | None = None) -> Doubt: ...

    @abstractmethod
    def solve(self, b: Floats, out: Floats | None = None, refine: int = 0) -> tuple[Floats, Doubt]: ...

    def expecting(self, b: Floats) -> AbstractContextManager[None]:
        """For a step whose right-hand side is known before its matrix is factored."""
        return nullcontext()

    def solve_adjoint(self, b: Floats, refine: int = 0) -> tuple[Floats, Doubt]:
        if self.product != COMPLEX_SYMMETRIC:
            return self.solve(b, None, refine)
        x, doubt = self.solve(b.conj(), None, refine)
        return x.conj(), doubt

    @abstractmethod
    def inertia(self) -> Inertia: ...

    @abstractmethod
    def pivots(self) -> Floats: ...

    @abstractmethod
    def null_space(self) -> Floats: ...

    def whole_step(self) -> FactorState:
        """The current step. Raises unless it succeeded."""
        if (step := self.step).failure is not None:
            require_success(step.failure)
        return step

    def unless_disturbed(self, step: FactorState, result: Result) -> Result:
        if step is not self.step:
            raise CholsolveError("another thread refactored during this call: give each its own factor, with copy()")
        return result

    @without_any_traps
    def read(self, compute: Callable[[], Result]) -> Result:
        """Compute something from the numbers of one whole step."""
        step = self.whole_step()
        return self.unless_disturbed(step, compute())

    # All that follows needs the whole factor in one process.

    @property
    def local(self) -> LocalEngine:
        assert isinstance(self.engine, LocalEngine)
        return self.engine

    def solve_sparse(self, b: sp.csc_array, refine: int, stays_sparse: bool, voice: Callable[[Doubt], None]) -> Floats:
        def solve(columns: Floats) -> Floats:
            x, doubt = self.solve(columns, None, refine)
            voice(doubt)
            return x

        return in_stripes(solve, b) if stays_sparse else solve(b.toarray())

    @property
    def definite_factor(self) -> DefiniteFactor | None:
        """What iterations on a later matrix can use."""
        return None

    def is_as_before(self, values: Values) -> bool:
        """Whether the form in use would take these values as they are."""
        return True

    def plain(self, purpose: str) -> "Form":
        """The form in use, which must be that of the matrix itself."""
        return self

    @abstractmethod
    def matrix(self) -> sp.csr_array: ...

    def row_perm(self) -> Ints:
        return self.perm()

    def U(self) -> sp.csr_array:
        return sp.csr_array(self.D() @ (self.L().T if self.product == COMPLEX_SYMMETRIC else self.L().conj().T))

    @abstractmethod
    def selected_inverse(self) -> sp.csr_array: ...

    @abstractmethod
    def inverse_diagonal(self) -> Floats: ...

    @abstractmethod
    def perm(self) -> Ints: ...

    @abstractmethod
    def L(self) -> sp.csc_array: ...

    @abstractmethod
    def D(self) -> sp.csr_array: ...

    @abstractmethod
    def slogdet(self) -> Slogdet: ...

    @abstractmethod
    def condest(self) -> float: ...

    @abstractmethod
    def schur(self, last: Ints) -> Floats: ...

    @abstractmethod
    def copy(self) -> "Form": ...

    @abstractmethod
    def packed(self) -> dict[str, Any]:
        """The numbers of a whole step, as plain arrays."""

    @abstractmethod
    def unpack(self, packed: dict[str, Any]) -> None: ...
