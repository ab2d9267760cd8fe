"""Abaqus's assembled matrices and loads, whose unknowns are labelled by node and degree of freedom."""

import re
from typing import NamedTuple

import numpy as np

from cholsolve.errors import InputError
from cholsolve.io.assemble import assemble
from cholsolve.io.numbers import fortran_exponents, is_number
from cholsolve.io.request import Labelled
from cholsolve.io.sheets import read_sheet
from cholsolve.records import Floats, Ints

# After a comma, the options may go on in the next line.
KEYWORD = re.compile(r"(?m)^[ \t]*\*(?=[a-z])([^,\n]*)((?:.*,[ \t]*\n(?=[^\n*]*=))*.*)")
FIRST_CELL = re.compile(r'(?m)^[ \t"]*([^\s*#%,;"][^\s,;"]*)')
DATA = re.compile(r"(?m)^[ \t]*[^\s*]")
HAVE_ASSEMBLED = "have *MATRIX OUTPUT, LOAD assemble the loads"
SAME_FORMAT = "write the matrix and the loads with the same FORMAT of *MATRIX OUTPUT"


class Block(NamedTuple):
    keyword: str
    options: dict[str, str]  # without spaces, which Abaqus ignores
    body: str  # empty without data. Blank lines before the data keep the lines' numbers


def is_load_file(text: str) -> bool:
    return "*cload" in text and any(keyword[1].strip() == "cload" for keyword in KEYWORD.finditer(text))


def matrix_options(text: str) -> tuple[float, str | None]:
    """The scale factor and the symmetry that a *MATRIX keyword gives."""
    blocks = [block for block in _blocks(text) if block.keyword.startswith("matrix")] if "*matrix" in text else []
    if not (filled := [block for block in blocks if block.body]):
        return 1, None
    if len(filled) > 1:
        raise InputError("the file has several *MATRIX blocks: keep only the one to solve with")
    [(keyword, options, body)] = filled
    if re.match(r"[^,]*,\s*\d+\s*,", body):
        _refuse_names(body[: body.index(",")])
    if not is_number(scale := options.get("scalefactor", "1")):
        raise InputError(f"the SCALE FACTOR is {scale[:30]!r}: write its value there")
    kind = options.get("type", "symmetric" if keyword == "matrix input" else "")
    return float(fortran_exponents(scale)), {"unsymmetric": "general", "symmetric": "symmetric"}.get(kind)


def labelled_matrix(table: Floats, symmetry: str | None) -> Labelled:
    """From `node dof node dof value`, numbered by node and then by degree of freedom. Each pair may be listed once."""
    pairs = table[:, :4].astype(np.int64).reshape(-1, 2)
    stride = pairs[:, 1].max() + 1
    keys, numbers = np.unique(pairs[:, 0] * stride + pairs[:, 1], return_inverse=True)
    rows, columns = numbers.reshape(-1, 2).T + 1
    forward, backward = (rows << 32 | columns)[rows != columns], (columns << 32 | rows)[rows != columns]
    symmetry = "general" if symmetry == "general" or np.isin(forward, backward).any() else "symmetric"
    matrix = assemble((len(keys), len(keys)), rows, columns, table[:, 4], symmetry)
    return Labelled(matrix, np.column_stack(np.divmod(keys, stride)))


def parse_loads(text: str, rows: int, labels: Ints | None) -> Floats:
    """A column for each load case, which has a real part, an imaginary part, or both."""
    blocks = _blocks(text)
    if re.search(r"(?m)^[ \t]*[+-]?\d", KEYWORD.split(text, 1)[0]):
        raise InputError("there are loads before the first keyword: put *CLOAD above them")
    has_cases = any(block.keyword == "load case" for block in blocks)
    cases: list[Floats] = [] if has_cases else [np.zeros(rows)]
    is_open, units = not has_cases, set()
    for keyword, options, body in blocks:
        if keyword == "load case":
            cases.append(np.zeros(rows))
            is_open = True
        elif keyword == "end load case":
            is_open = False
        if keyword != "cload" and body:
            raise InputError(f"only *CLOAD is read, not *{keyword.upper()}: {HAVE_ASSEMBLED}")
        if not body:
            continue
        if not is_open:
            raise InputError("a *CLOAD is outside the load cases: copy it into each *LOAD CASE that it belongs to")
        if "amplitude" in options:
            raise InputError("a *CLOAD has an AMPLITUDE, which is not read: multiply its loads by that, and remove it")
        unit = 1j if "imaginary" in options or options.get("loadcase") == "2" else 1
        if unit in units and not has_cases:
            raise InputError("the *CLOAD blocks may add up or be load cases: join them, or put *LOAD CASE before each")
        units.add(unit)
        cases[-1] = cases[-1] + unit * load_vector(_load_table(body), rows, labels)
    return np.column_stack(cases)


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


def _load_table(body: str) -> Floats:
    _refuse_names(body)
    sheet = read_sheet(body, "point")
    if sheet.sizes:
        raise InputError("the first line of a *CLOAD is shorter than the next: write its magnitude")
    return sheet.numbers


def _refuse_names(body: str) -> None:
    """A table's reader would take them for a header."""
    for cell in FIRST_CELL.finditer(body):
        if not is_number(cell[1]):
            line = body.count("\n", 0, cell.start()) + 1
            raise InputError(
                f"line {line} has {cell[1][:30]!r}, but node sets and instances are not read: "
                "write a line for each node, with the number that it has in the assembled matrix"
            )


def _blocks(text: str) -> list[Block]:
    keywords, blocks = list(KEYWORD.finditer(text)), []
    for keyword, end in zip(
        keywords, [*(each.start() for each in keywords[1:]), len(text)][: len(keywords)], strict=True
    ):
        body = "\n" * text.count("\n", 0, keyword.end()) + text[keyword.end() : end]
        pairs = (option.partition("=") for option in "".join(keyword[2].split()).split(","))
        options = {name: value for name, _, value in pairs}
        if "input" in options:
            raise InputError(f"*{keyword[1].upper()} takes its data from another file: put the data in place of INPUT=")
        blocks.append(Block(" ".join(keyword[1].split()), options, body if DATA.search(body) else ""))
    return blocks
