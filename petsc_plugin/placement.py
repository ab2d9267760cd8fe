"""Choosing between gathering a matrix to one rank and spreading its factor over all."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from cholsolve.engine.mapping import map_to_ranks
from cholsolve.runtime.machine import fits_in_memory
from cholsolve.structure.record import Structure
from cholsolve.structure.steps import schedule_of
from petsc_plugin.options import AUTO

WORTHWHILE = 0.8  # of the gathered step's predicted time
PER_STEP = 1e6  # ns that a distributed step spends on agreeing and on scatters, whatever its size


class Placement(NamedTuple):
    is_distributed: bool
    reason: str


def settled_placement(options: Mapping[str, Any], ranks: int) -> Placement | None:
    """What the options alone decide."""
    if ranks == 1 or options.get("distribute") is False:
        return Placement(False, "as asked")
    needs_one_rank = {
        "last": "last" in options,
        "method": options.get("method", "rlb") != "rlb",
        "schedule": options.get("schedule", "auto") != "auto",
        "dtype": np.dtype(options.get("dtype", PETSc.ScalarType)) != PETSc.ScalarType,
        "compress": options.get("compress"),
        "incremental": options.get("incremental"),
        "stepper": options.get("stepper"),
        "zeropivot": "zeropivot" in options,
    }
    if names := [name for name, is_set in needs_one_rank.items() if is_set]:
        return Placement(False, f"because the option {names[0]} needs one rank")
    if np.dtype(PETSc.RealType) != np.float64:
        return Placement(False, "because this PETSc is not in double precision")
    return None


def choose_placement(
    options: Mapping[str, Any], structure: Structure, ranks: int, threads: tuple[int, int]
) -> Placement:
    """`threads` are those of the first rank if it works alone, and those of each rank if all do."""
    distribute, dtype = options.get("distribute"), np.dtype(PETSc.ScalarType)
    if structure.n == 0:
        return Placement(False, "because it is empty")
    if structure.row_order is not None:
        return Placement(False, "because its rows have to be permuted")
    if distribute is True:
        return Placement(True, "as asked")
    # The first rank would also hold all the values.
    if not fits_in_memory(structure.factor_bytes(dtype) + int(structure.pattern.symmetry.indptr[-1]) * dtype.itemsize):
        return Placement(True, "because the factor does not fit in one")
    if distribute != AUTO:
        return Placement(False, "because the factor fits there")
    layout, graph, *_ = schedule_of(structure)
    gathered = structure.refactor_time() / min(threads[0], graph.useful_threads)
    spread = PER_STEP
    if spread < gathered:
        spread += map_to_ranks(layout, ranks).time / threads[1]
    if spread < WORTHWHILE * gathered:
        return Placement(True, f"because that is predicted to be {gathered / spread:.1f} times as fast")
    return Placement(False, "because distributing it is not predicted to gain")
