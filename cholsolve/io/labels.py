"""Columns of a table that say where its loads act, by row or by node, and the headers that name them."""

import re

import numpy as np

from cholsolve.errors import InputError
from cholsolve.records import Floats

NUMBER = "(?:label|id|index|idx|no|nr|num|number)"
# In the order of their claim to place a load. A counter is one only in the first column.
KINDS = {
    "row": rf"(?:global)?(?:row|equation|eqn|unknown|zeile)s?{NUMBER}?|eq{NUMBER}",
    "node": rf"(?:global)?(?:node|grid|gridpoint|joint|vertex|knoten)s?{NUMBER}?|nid|point{NUMBER}",
    "dof": rf"(?:global|local)?(?:dof|degreeoffreedom|direction|component)s?{NUMBER}?",
    "counter": rf"(?:i|{NUMBER}|unnamed0)?",
}


def label_kind(name: str) -> str | None:
    word = re.sub(r"[\W_]", "", name)
    return next((kind for kind, pattern in KINDS.items() if re.fullmatch(pattern, word)), None)


def label_columns(names: list[str], numbers: Floats) -> dict[str, list[int]]:
    """The columns of whole numbers that are named as labels, by their kinds."""
    kinds = {k: label_kind(name) for k, name in enumerate(names) if (numbers[:, k] == numbers[:, k].round()).all()}
    found = {kind: [k for k in kinds if kinds[k] == kind and (k == 0 or kind != "counter")] for kind in KINDS}
    return {kind: columns for kind, columns in found.items() if columns}


def are_consecutive(column: Floats) -> bool:
    """Whether they are whole numbers that leave no gap, in any order."""
    return bool(column[0].is_integer() and (np.diff(np.sort(column)) == 1).all())


def in_order_of_rows(loads: Floats, column: Floats, kind: str, rows: int) -> Floats:
    """By numbers that count the rows from 0 or 1. Other labels must rise, as the rows of a matrix do by node."""
    if len(column) == rows and are_consecutive(column) and column.min() in (0, 1):
        return loads[np.argsort(column)]
    if len(column) == rows and kind in ("node", "counter") and (np.diff(column) > 0).all():
        return loads
    raise InputError(
        f"the column of labels does not number the matrix's {rows} rows, each once: list them all, numbered from 1 "
        "under the header `row`, or rename the column if it is a load case"
    )
