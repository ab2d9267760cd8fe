"""Abaqus's assembled matrices and loads, whose unknowns are labelled by node and degree of freedom."""

import re

import numpy as np

from cholsolve.errors import InputError
from cholsolve.io.assemble import assemble
from cholsolve.io.request import Labelled
from cholsolve.io.sheets import read_sheet
from cholsolve.records import Floats, Ints

KEYWORD = re.compile(r"(?m)^[ \t]*\*(?=[a-z])([^,\n]*)(.*)")
DATA = re.compile(r"(?m)^[ \t]*[^\s*]")
SAME_FORMAT = "write the matrix and the loads with the same FORMAT of *MATRIX OUTPUT"


def is_load_file(text: str) -> bool:
    return "*cload" in text and any(keyword[1].strip() == "cload" for keyword in KEYWORD.finditer(text))


def refuse_several_matrices(text: str) -> None:
    """Their entries would be summed."""
    if (
        text.count("*matrix") > 1
        and sum(name.startswith("matrix") and bool(body) for name, _, body in _blocks(text)) > 1
    ):
        raise InputError("the file has several *MATRIX blocks: keep only the one to solve with")


def labelled_matrix(table: Floats) -> Labelled:
    """From `node dof node dof value`, numbered by node and then by degree of freedom. Each pair may be listed once."""
    pairs = table[:, :4].astype(np.int64).reshape(-1, 2)
    stride = pairs[:, 1].max() + 1
    keys, numbers = np.unique(pairs[:, 0] * stride + pairs[:, 1], return_inverse=True)
    rows, columns = numbers.reshape(-1, 2).T + 1
    forward, backward = (rows << 32 | columns)[rows != columns], (columns << 32 | rows)[rows != columns]
    symmetry = "general" if np.isin(forward, backward).any() else "symmetric"
    matrix = assemble((len(keys), len(keys)), rows, columns, table[:, 4], symmetry)
    return Labelled(matrix, np.column_stack(np.divmod(keys, stride)))


def parse_loads(text: str, rows: int, labels: Ints | None) -> Floats:
    """A column for each load case, which has a real part, an imaginary part, or both."""
    cases: list[dict[complex, Floats]] = [{}]
    for name, options, body in _blocks(text):
        if name == "load case" and cases[-1]:
            cases.append({})
        if name == "cload":
            unit = 1j if re.search(r"imaginary|load case *= *2", options) else 1
            if unit in cases[-1]:
                raise InputError(
                    "the *CLOAD blocks may add up or be load cases: join them, or put *LOAD CASE before each"
                )
            cases[-1][unit] = unit * load_vector(read_sheet(body, "point").numbers, rows, labels)
        elif body:
            raise InputError(f"only *CLOAD is read, not *{name.upper()}: have *MATRIX OUTPUT, LOAD assemble the loads")
    return np.column_stack([sum(case.values(), np.zeros(rows)) for case in cases])


def load_vector(table: Floats, rows: int, labels: Ints | None) -> Floats:
    """From `node dof value` or `row value`. Loads on one unknown add up, and those that are not listed are zero."""
    if not len(table):
        return np.zeros(rows)
    if table.shape[1] == 3:
        if labels is None:
            raise InputError(f"the loads are by node and degree of freedom, but the matrix is by row: {SAME_FORMAT}")
        row_of = {(node, dof): row for row, (node, dof) in enumerate(labels.tolist())}
        places = np.array([row_of.get((node, dof), -1) for node, dof in table[:, :2].tolist()])
        if len(strays := table[places < 0]):
            raise InputError(
                f"the matrix lacks node {strays[0, 0]:.15g}, degree of freedom {strays[0, 1]:g}, of a load"
            )
    elif table.shape[1] == 2:
        if labels is not None:
            raise InputError(f"the loads are by row, but the matrix is by node and degree of freedom: {SAME_FORMAT}")
        if len(strays := table[~np.isin(table[:, 0], np.arange(1, rows + 1))]):
            raise InputError(f"a load is on row {strays[0, 0]:.15g}, out of the range 1..{rows}")
        places = table[:, 0].astype(np.int64) - 1
    else:
        raise InputError(f"a load is `node, dof, value` or `row value`, but these have {table.shape[1]} numbers")
    return np.bincount(places, table[:, -1], rows).astype(float)


def _blocks(text: str) -> list[tuple[str, str, str]]:
    """Each keyword, its options, and its data if it has any. Blank lines before the data keep the lines' numbers."""
    keywords, blocks = list(KEYWORD.finditer(text)), []
    for keyword, end in zip(
        keywords, [*(each.start() for each in keywords[1:]), len(text)][: len(keywords)], strict=True
    ):
        body = "\n" * text.count("\n", 0, keyword.end()) + text[keyword.end() : end]
        blocks.append((" ".join(keyword[1].split()), keyword[2], body if DATA.search(body) else ""))
    return blocks
