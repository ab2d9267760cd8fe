"""With the option `definite auto`: Cholesky for as long as the matrices are definite, and else L D L^H."""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, Protocol, TypeVar

from cholsolve import InputError, NotPositiveDefiniteError, NotSymmetricError
from petsc_plugin.failures import FAILURES
from petsc_plugin.records import AUTO, Array, Pattern, Settings


class AnySystem(Protocol):
    is_definite: bool

    def set_matrix(self, pattern: Pattern, values: Array, null_vectors: Array) -> None: ...

    def inertia(self) -> tuple[int, int, int]: ...


Kind = TypeVar("Kind", bound=AnySystem)


class EitherSystem(Generic[Kind]):
    def __init__(self, settings: Settings, make: Callable[[Settings], Kind]) -> None:
        self._settings, self._make, self._may_return = settings, make, True
        is_open, is_hermitian = settings.analyze.get("definite") == AUTO, settings.analyze.get("hermitian", True)
        self._may_switch = is_open and is_hermitian
        self.current = self._new(is_hermitian) if is_open else make(settings)

    def set_matrix(self, pattern: Pattern, values: Array, null_vectors: Array) -> None:
        if not self._may_switch:
            return self.current.set_matrix(pattern, values, null_vectors)
        was_definite = self.current.is_definite
        if was_definite:
            with suppress(NotPositiveDefiniteError, NotSymmetricError):
                return self.current.set_matrix(pattern, values, null_vectors)
            self.current = self._new(False)
        self.current.set_matrix(pattern, values, null_vectors)
        if not was_definite and self._may_return and self._has_become_definite():
            self._may_return = False  # a matrix on the brink must not cost two factorizations at every step
            with suppress(*FAILURES):
                (definite := self._new(True)).set_matrix(pattern, values, null_vectors)
                self.current, self._may_return = definite, True
        return None

    def _has_become_definite(self) -> bool:
        with suppress(InputError):  # a complex symmetric matrix has no inertia
            return self.current.inertia()[1:] == (0, 0)
        return False

    def _new(self, is_definite: bool) -> Kind:
        settings = dataclasses.replace(self._settings, analyze=self._settings.analyze | {"definite": is_definite})
        return self._make(settings)
