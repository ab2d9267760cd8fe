"""Right-hand sides in plain tables. A column of labels must not pass for a load case."""

import numpy as np

from cholsolve.errors import InputError, warn_caller
from cholsolve.io.abaqus import load_vector
from cholsolve.io.sheets import COUNTERS, Sheet, columns_of, counts_rows
from cholsolve.records import Floats, Ints

NODE_NAMES, DOF_NAMES = ("node", "nodes", "node id", "node_id", "grid"), ("dof", "dofs", "direction", "component")
SAY_WHICH = "put a header above the table, which starts with `{}` for labels, and with other names for load cases"


def loads_in(sheet: Sheet, rows: int, labels: Ints | None) -> Floats:
    numbers, names = columns_of(sheet), sheet.names
    node, dof = ([k for k, name in enumerate(names) if name in known] for known in (NODE_NAMES, DOF_NAMES))
    if len(node) == len(dof) == 1:
        cases = [k for k, name in enumerate(names) if k not in node + dof and name not in COUNTERS]
        if not cases:
            raise InputError("the table has nodes and degrees of freedom, but no column of loads")
        return np.column_stack([load_vector(sheet.numbers[:, [*node, *dof, k]], rows, labels) for k in cases])
    if names or numbers.shape[1] == 1 or numbers.shape == (1, rows) != (1, 3):
        return numbers
    if labels is not None and numbers.shape[1] == 3 != rows * len(numbers) and _are_among(numbers[:, :2], labels):
        return load_vector(numbers, rows, labels)[:, None]
    if sheet.integer_columns >= 2 and len(numbers) > 1 and _could_be_labels(numbers[:, :2]):
        raise InputError(
            "the first two columns may be labels, such as a node and a degree of freedom, or load cases: "
            + SAY_WHICH.format("node, dof")
        )
    if len(numbers) == rows > 2 and counts_rows(numbers):
        doubt = "the first column may number the rows, or be a load case"
        if sheet.integer_columns:
            raise InputError(f"{doubt}: {SAY_WHICH.format('row')}")
        warn_caller(UserWarning(f"{doubt}. It is taken for a load case: {SAY_WHICH.format('row')}"))
    return numbers


def _are_among(pairs: Floats, labels: Ints) -> bool:
    distinct = {(node, dof) for node, dof in pairs.tolist()}
    return (len(distinct) == len(pairs) or len(pairs) != len(labels)) and distinct <= set(map(tuple, labels.tolist()))


def _could_be_labels(pairs: Floats) -> bool:
    return bool((pairs[:, 1] >= 0).all()) and len(np.unique(pairs, axis=0)) == len(pairs)
