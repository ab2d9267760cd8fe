"""Right-hand sides in plain tables. A column of labels must not pass for a load case."""

import numpy as np

from cholsolve.errors import InputError, warn_caller
from cholsolve.io.abaqus import load_vector
from cholsolve.io.labels import are_consecutive, in_order_of_rows, label_columns
from cholsolve.io.sheets import Sheet, columns_of
from cholsolve.records import Floats, Ints

MAY_COUNT = "the first column may number the rows or the nodes, or be a load case"
SAY_WHICH = "put a header above the table, which starts with `{}` for labels, and with other names for load cases"


def loads_in(sheet: Sheet, rows: int, labels: Ints | None) -> Floats:
    numbers, names = columns_of(sheet), sheet.names
    if len(names) > 1 and (found := label_columns(names, sheet.numbers)):
        return _by_labels(sheet.numbers, found, rows, labels)
    if numbers.shape[1] == 1 or numbers.shape == (1, rows) != (1, 3):
        return numbers
    may_count = len(numbers) == rows > 2 and are_consecutive(numbers[:, 0])
    if names:
        if may_count and sheet.integer_columns:
            remedy = "name it `row` or `node` if it holds labels, or else write its numbers with decimals"
            warn_caller(UserWarning(f"{MAY_COUNT}. It is taken for a load case: {remedy}"))
        return numbers
    if labels is not None and numbers.shape[1] == 3 != rows * len(numbers) and _are_among(numbers[:, :2], labels):
        return load_vector(numbers, rows, labels)[:, None]
    if sheet.integer_columns >= 2 and len(numbers) > 1 and _could_be_labels(numbers[:, :2]):
        raise InputError(
            "the first two columns may be labels, such as a node and a degree of freedom, or load cases: "
            + SAY_WHICH.format("node, dof")
        )
    remedy = SAY_WHICH.format("row` or `node")
    if may_count and sheet.integer_columns:
        raise InputError(f"{MAY_COUNT}: {remedy}")
    rises = len(numbers) == rows > 1 and numbers[0, 0] >= 0 and (np.diff(numbers[:, 0]) > 0).all()
    if may_count or (rises and sheet.integer_columns):
        warn_caller(UserWarning(f"{MAY_COUNT}. It is taken for a load case: {remedy}"))
    return numbers


def _by_labels(table: Floats, found: dict[str, list[int]], rows: int, labels: Ints | None) -> Floats:
    loads = np.delete(table, [k for columns in found.values() for k in columns], axis=1)
    if not loads.size:
        raise InputError("the table has labels, but no column of loads")
    keys = {kind: table[:, columns[0]] for kind, columns in found.items()}
    if "node" in keys and "dof" not in keys and labels is not None and len(dof_of := dict(labels.tolist())) == rows:
        keys["dof"] = np.array([dof_of.get(node, labels[0, 1]) for node in keys["node"].tolist()])
    if "node" in keys and "dof" in keys and (labels is not None or "row" not in keys):
        cases = (np.column_stack([keys["node"], keys["dof"], case]) for case in loads.T)
        return np.column_stack([load_vector(case, rows, labels) for case in cases])
    kind = next(iter(keys))
    return in_order_of_rows(loads, keys[kind], kind, rows)


def _are_among(pairs: Floats, labels: Ints) -> bool:
    distinct = {(node, dof) for node, dof in pairs.tolist()}
    return (len(distinct) == len(pairs) or len(pairs) != len(labels)) and distinct <= set(map(tuple, labels.tolist()))


def _could_be_labels(pairs: Floats) -> bool:
    return bool((pairs[:, 1] >= 0).all()) and len(np.unique(pairs, axis=0)) == len(pairs)
