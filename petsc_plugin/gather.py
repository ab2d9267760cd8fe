"""Bringing a Mat's pattern to the first rank, and lending that rank the others' cores while it works alone."""

import socket
from collections.abc import Callable, Generator
from typing import TypeVar

import numpy as np
from petsc4py import PETSc

from cholsolve import InputError
from cholsolve.inputs.pattern import Pattern
from cholsolve.ranks.mpi import MpiTeam
from cholsolve.ranks.team import ALONE
from petsc_plugin.bindings.capi import new_tag
from petsc_plugin.cores import allowed_cores, running_on

Result = TypeVar("Result")


class Ranks:
    """Those of a PC or a factored Mat, whose communicator lives as long as it does."""

    def __init__(self, owner: PETSc.Object) -> None:
        self.team = ALONE
        if owner.comm.size > 1:
            try:
                self.team = MpiTeam(owner.comm.tompi4py(), new_tag(owner))
            except ImportError:
                raise InputError("solving on several ranks needs mpi4py, built for the same MPI as PETSc") from None
        places = self.team.share((socket.gethostname(), allowed_cores()))
        neighbours = [cores for node, cores in places if node == places[0][0]]
        self._cores, self.on_first_node = set().union(*neighbours), len(neighbours)

    def together(self, work: Callable[[], Result]) -> Result:
        return _detached(lambda: self.team.together(work))

    def on_first(self, work: Callable[[], Result]) -> Result | None:
        def with_all_cores() -> Result:
            with running_on(self._cores):
                return work()

        return self.team.on_first(with_all_cores) if self.team.size > 1 else work()

    def whole_pattern(self, own: Pattern) -> Pattern:
        """A copy, which is empty on all ranks but the first."""
        lengths, indices = self.team.gather(np.diff(own.outer)), self.team.gather(own.inner.copy())
        return Pattern("csr", len(lengths), np.append(0, np.cumsum(lengths, dtype=np.int64)), indices)


def _runner() -> Generator[None, Callable[[], None], None]:
    while True:
        (yield)()


_idle_runners: list[Generator[None, Callable[[], None], None]] = []  # from Python 3.12, closing one links its frame


def _detached(work: Callable[[], Result]) -> Result:
    """Call `work` from a generator that never finishes. Only such a frame forgets its caller's in every Python.

    Compiling leaves frames behind in cycles. Through their callers they would keep the PC alive on one rank alone,
    and the other ranks would then wait for ever for that one to destroy it.
    """
    results: list[Result] = []
    errors: list[BaseException] = []

    def job() -> None:
        try:
            results.append(work())
        except BaseException as error:
            errors.append(error)

    try:
        runner = _idle_runners.pop()
    except IndexError:
        next(runner := _runner())
    runner.send(job)
    _idle_runners.append(runner)
    if errors:
        raise errors.pop()
    return results.pop()
