"""With the option `definite auto`: Cholesky for as long as the matrices are definite, and else L D L^H."""

import dataclasses
from contextlib import suppress

from cholsolve import InputError, NotPositiveDefiniteError, NotSymmetricError
from petsc_plugin.failures import FAILURES
from petsc_plugin.records import AUTO, Array, Pattern, Settings
from petsc_plugin.stats import Stats
from petsc_plugin.system import System


class EitherSystem:
    def __init__(self, settings: Settings, stats: Stats, threads: int) -> None:
        self._settings, self._stats, self._threads = settings, stats, threads
        self._may_switch = settings.analyze.get("definite") == AUTO
        if self._may_switch and not settings.analyze.get("hermitian", True):
            self.current, self._may_switch = self._new(False), False
        else:
            self.current = self._new(True) if self._may_switch else System(settings, stats, threads)
        self._may_return = True

    def analyze(self, pattern: Pattern, values: Array) -> None:
        with suppress(*FAILURES):
            self.current.analyze(pattern, values)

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

    def _new(self, is_definite: bool) -> System:
        settings = dataclasses.replace(self._settings, analyze=self._settings.analyze | {"definite": is_definite})
        return System(settings, self._stats, self._threads)
