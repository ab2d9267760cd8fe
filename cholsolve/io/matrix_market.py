"""Matrix Market files.

SciPy's reader stops at the first character of a number that it does not expect, so it takes 1.5D+03 and 1,5 for
other numbers without a word. NumPy's is strict.
"""

import re

import numpy as np
import scipy.sparse as sp

from cholsolve.errors import InputError
from cholsolve.io.assemble import MIRRORS, PATTERN_ONLY, assemble, check_size, values_in
from cholsolve.io.numbers import read_table

BANNER = re.compile(r"^[ \t]*%+[ \t]*matrixmarket\b(.*)", re.MULTILINE)
SIZES = re.compile(r"^[^\S\n]*[^\s%#].*", re.MULTILINE)
WORDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "complex", "pattern"),
    ("general", *MIRRORS),
)


def is_matrix_market(text: str) -> bool:
    return BANNER.search(text, 0, 10_000) is not None


def parse_matrix_market(text: str) -> sp.csr_array:
    banner = BANNER.search(text)
    assert banner is not None
    layout, field, symmetry = _banner_words(banner[1].split())
    if (line := SIZES.search(text, banner.end())) is None:
        raise InputError("the file is truncated: it ends before the line with the sizes")
    sizes, wanted = line[0].partition("%")[0].split(), 3 if layout == "coordinate" else 2
    if len(sizes) != wanted or not all(size.isdecimal() and len(size) < 100 for size in sizes):
        raise InputError(f"expected {wanted} whole numbers for the sizes, but found {line[0].strip()[:60]!r}")
    shape = int(sizes[0]), int(sizes[1])
    count = int(sizes[2]) if layout == "coordinate" else _array_entries(shape, symmetry)
    check_size(shape, count)

    width = 2 * (layout == "coordinate") + 1 + (field == "complex")
    table = read_table(text[line.end() :], text.count("\n", 0, line.end()) + 1)
    if len(table) != count:
        cause = "it is truncated, or the header's size is wrong" if len(table) < count else "the header's size is wrong"
        raise InputError(f"the header promises {count} entries, but the file has {len(table)}: {cause}")
    if count and table.shape[1] != width:
        raise InputError(f"a {layout} {field} file has {width} numbers on a line, but this has {table.shape[1]}")
    table = table.reshape(count, width)
    values = values_in(table[:, -2:] if field == "complex" else table[:, -1:])
    if layout == "coordinate":
        return assemble(shape, table[:, 0], table[:, 1], values, symmetry)
    if symmetry == "general":
        columns, rows = np.divmod(np.arange(count), shape[0])
    else:
        columns, rows = np.triu_indices(shape[0], symmetry == "skew-symmetric")
    stored = values != 0
    return assemble(shape, rows[stored] + 1, columns[stored] + 1, values[stored], symmetry)


def _banner_words(words: list[str]) -> list[str]:
    if len(words) < len(WORDS):
        raise InputError("the Matrix Market banner is truncated: it reads like 'matrix coordinate real symmetric'")
    for word, valid in zip(words, WORDS, strict=False):
        if word not in valid:
            raise InputError(f"the Matrix Market banner has {word[:30]!r} where it needs one of {', '.join(valid)}")
    if words[2] == "pattern":
        raise InputError(PATTERN_ONLY)
    return words[1:4]


def _array_entries(shape: tuple[int, int], symmetry: str) -> int:
    return (
        shape[0] * shape[1] if symmetry == "general" else shape[0] * (shape[0] + (-1 if "skew" in symmetry else 1)) // 2
    )
