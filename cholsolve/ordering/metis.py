"""Nested dissection by METIS (Karypis and Kumar, 1998)."""

import ctypes
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from cholsolve.errors import InputError, Message, Remedy
from cholsolve.records import Flags, Graph, Ints
from cholsolve.runtime.libraries import prepare_import
from cholsolve.symbolic.graph import subgraph

# How much the halves may differ, in thousandths. A large graph of low degree, like a finite-difference grid, has
# slanted separators that are much smaller than the balanced straight ones. Element meshes do not.
USUAL_IMBALANCE, GRID_IMBALANCE = 200, 400
GRID_VERTICES, GRID_DEGREE = 20_000, 8
RESTARTS = 3  # after a SIGTERM that the host has survived
BYTES_PER_EDGE = 100  # more than METIS needs
SIGACTION_BYTES = 256

_RANDOM_STATE = ctypes.create_string_buffer(128)  # of the usual size, so that METIS draws the usual numbers
_TURN = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_TURN.acquire, after_in_parent=_TURN.release, after_in_child=_TURN.release)


def metis_order(graph: Graph, weights: Ints, is_last: Flags) -> Ints:
    """Order the vertices that are not last. `weights` says how many unknowns each stands for."""
    if not is_last.any():
        return _dissect(graph, weights)
    rest = np.flatnonzero(~is_last).astype(np.int32)
    return rest[_dissect(subgraph(graph, rest, loops=False), weights[rest])]


def _dissect(graph: Graph, weights: Ints) -> Ints:
    prepare_import("pymetis")
    try:
        import pymetis  # slow to import, and the default never needs it
    except ImportError:
        raise InputError(
            Message(
                "the ordering by METIS needs pymetis",
                Remedy("run `pip install pymetis` (the extra cholsolve[metis]; it may need a C++ compiler)"),
                Remedy("Or use {}, which is built in", ordering="dissection"),
            )
        ) from None

    if len(graph.indices) == 0:
        return np.arange(len(weights), dtype=np.int32)
    is_grid_like = len(weights) > GRID_VERTICES and len(graph.indices) < GRID_DEGREE * len(weights)
    options = pymetis.Options(compress=0, ufactor=GRID_IMBALANCE if is_grid_like else USUAL_IMBALANCE)
    adjacency, attempts = pymetis.CSRAdjacency(graph.indptr, graph.indices.astype(np.int64)), RESTARTS
    while True:
        try:
            with _process_state_kept():
                order, _ = pymetis.nested_dissection(adjacency, vweights=weights, options=options)
            return np.asarray(order).astype(np.int32)
        except RuntimeError:
            # METIS stops without a word, either for lack of memory or because it has caught a SIGTERM.
            if attempts == 0:
                raise
            np.empty(BYTES_PER_EDGE * len(graph.indices), np.uint8)  # raises MemoryError if that was the cause
            signal.raise_signal(signal.SIGTERM)
            attempts -= 1


@contextmanager
def _process_state_kept() -> Iterator[None]:
    """METIS reseeds C's `rand`, restores two signals' handlers without their flags, and leaves a caught one blocked."""
    if os.name != "posix":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.initstate.restype = ctypes.c_void_p
    actions = {number: ctypes.create_string_buffer(SIGACTION_BYTES) for number in (signal.SIGTERM, signal.SIGABRT)}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [])
    with _TURN:
        for number, action in actions.items():
            libc.sigaction(number, None, action)
        hosts_state = ctypes.c_void_p(libc.initstate(1, _RANDOM_STATE, ctypes.c_size_t(len(_RANDOM_STATE))))
        try:
            yield
            # Not after a signal, which may have taken METIS out of `rand` with its lock held.
            libc.setstate(hosts_state)
        finally:
            for number, action in actions.items():
                libc.sigaction(number, action, None)
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
