"""What FreeFEM writes with `<<`: sparse matrices in its Morse and COO forms, and arrays that start with their sizes."""

import math
import re

import scipy.sparse as sp

from cholsolve.errors import InputError
from cholsolve.io.assemble import assemble, mirror_for, values_in
from cholsolve.io.numbers import first_lines, read_numbers, read_table, whole_numbers
from cholsolve.records import Floats

BANNER = re.compile(r"(?m)^[ \t]*#\s*(?:sparse\s+matrix\s+\(morse\)|hashmatrix\s)")
ARRAY = re.compile(r"\s*\d+(?: \d+)?\t\n\t")
WITHOUT_PARENTHESES = str.maketrans("(,)", "   ")  # a complex number is (real,imaginary)
SYMMETRIC = 2  # as the header's `half`. What 1 means for complex numbers depends on FreeFEM's version


def is_freefem_matrix(text: str) -> bool:
    """People strip the comments, so the line of sizes is enough."""
    if BANNER.search(text, 0, 2000):
        return True
    first, second = first_lines(text, 2)
    sizes = whole_numbers(first.text)
    if len(second.text.split()) != 3:
        return False
    return len(sizes) == 7 or (len(sizes) == 4 and sizes[0] > 1 and sizes[0] != sizes[2] <= SYMMETRIC)


def parse_freefem_matrix(text: str, symmetry: str | None) -> sp.csr_array:
    [header] = first_lines(text, 1)
    match whole_numbers(header.text):
        case [height, width, half, count]:
            base = 1
        case [height, width, count, half, base, _, *_] if base <= 1:
            pass
        case _:
            raise InputError(f"line {header.number} should give FreeFEM's 4 or 7 sizes, but is {header.text[:60]!r}")
    body = text[header.end :]
    table = read_table(body.translate(WITHOUT_PARENTHESES) if "(" in body else body, header.number)
    if len(table) != count:
        cause = "it is truncated" if len(table) < count else "keep only one matrix in a file"
        raise InputError(f"FreeFEM's header promises {count} entries, but the file has {len(table)}: {cause}")
    if count and table.shape[1] != 3 + ("(" in body):
        raise InputError(f"an entry is a row, a column and a value, but these have {table.shape[1]} numbers")
    table = table.reshape(count, 3 + ("(" in body))
    rows, columns, values = table[:, 0] + 1 - base, table[:, 1] + 1 - base, values_in(table[:, 2:])
    mirror = (
        "general" if not half else "symmetric" if half == SYMMETRIC else mirror_for(rows, columns, values, symmetry)
    )
    return assemble((height, width), rows, columns, values, mirror)


def counted_array(text: str, rows: int | None) -> Floats | None:
    """The array, if the first line gives its sizes. A vector may run on with several numbers to a line.

    Without FreeFEM's tabs, only right-hand sides with so many `rows` can be told from a table.
    """
    [header] = first_lines(text, 1)
    shape, is_certain = whole_numbers(header.text), ARRAY.match(text) is not None
    if not is_certain and (len(shape) not in (1, 2) or shape[0] != rows):
        return None
    body = text[header.end :]
    parts = 1 + ("(" in body)
    body = body.translate(WITHOUT_PARENTHESES) if parts == 2 else body
    if (count := len(body.split())) != parts * math.prod(shape):
        if is_certain:
            raise InputError(f"the first line promises {math.prod(shape)} numbers, but {count // parts} follow it")
        return None
    if not is_certain and ("," in body or ";" in body or '"' in body):
        return None
    return values_in(read_numbers(body, header.number).reshape(-1, parts)).reshape([*shape, 1][:2])
