"""Sharing a node's cores among its ranks."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

import cholsolve

# Launchers announce how many ranks a node has. Asking MPI would need all of them, and a PC may have only a few.
RANKS_ON_NODE = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)


def allowed_cores(process: int = 0) -> set[int]:
    try:
        return os.sched_getaffinity(process)
    except (AttributeError, OSError):
        return set(range(os.cpu_count() or 1))


@contextmanager
def running_on(cores: set[int]) -> Iterator[None]:
    """Lend this thread, and those that it starts, the cores of ranks that are waiting for it."""
    own = allowed_cores()
    if cores <= own:
        yield
        return
    os.sched_setaffinity(0, cores | own)
    try:
        yield
    finally:
        os.sched_setaffinity(0, own)


def default_threads(ranks_served: int) -> int:
    """The share of the node's cores that belongs to the ranks, on this node, for which this one works."""
    threads: int = cholsolve.info()["threads"]
    if PETSc.COMM_WORLD.size == 1:
        return threads
    node = allowed_cores() | allowed_cores(os.getppid())  # the launcher is not bound as its ranks are
    return max(min(threads, len(node) * ranks_served // _ranks_on_node()), 1)


def _ranks_on_node() -> int:
    for name in RANKS_ON_NODE:
        if (count := os.environ.get(name, "").replace("(", ",").split(",")[0]).isdecimal():
            return max(int(count), 1)
    return int(PETSc.COMM_WORLD.size)
