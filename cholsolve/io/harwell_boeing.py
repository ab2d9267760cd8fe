"""Harwell-Boeing and Rutherford-Boeing files, of which SciPy reads only the real unsymmetric kind."""

import re
from collections.abc import Iterator
from itertools import cycle, islice

import numpy as np
import scipy.sparse as sp

from cholsolve.errors import InputError
from cholsolve.io.assemble import PATTERN_ONLY, assemble, check_size
from cholsolve.io.fortran_format import Field, formats_in
from cholsolve.io.numbers import fortran_exponents
from cholsolve.records import Floats

# The second and third lines: the counts of lines, and then the type and the sizes.
HEADER = re.compile(
    r"^[ \t]*(?P<lines>\d+(?:[ \t]+\d+){3,4})[ \t]*\n\s*"
    r"(?P<type>[rcipq][suhzr][ae])(?P<sizes>(?:[ \t]+\d{1,99}){3}).*\n",
    re.MULTILINE,
)
EXPONENT = re.compile(r"[\d.][de]?[+-]\d\d+$")
SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric", "u": "general", "r": "general"}


def is_harwell_boeing(text: str) -> bool:
    return HEADER.search(text, 0, 2000) is not None


def parse_harwell_boeing(text: str) -> sp.csr_array:
    header = HEADER.search(text)
    assert header is not None
    field, symmetry, storage = header["type"][0], header["type"][1], header["type"][2]
    if storage == "e":
        also = ", and only a pattern" if field in "pq" else ""
        raise InputError(f"the file holds an elemental (unassembled) matrix{also}: only assembled ones are read")
    if field in "pq":
        raise InputError(PATTERN_ONLY)
    height, width, count = map(int, header["sizes"].split())
    check_size((height, width), count)
    if max(width, count) > len(text):
        raise InputError(
            f"the header promises {count} entries, more than the file can hold: it is truncated, or that size is wrong"
        )

    lines = (line for line in text[header.end() :].split("\n") if line.strip())
    formats = formats_in(next(lines, ""))
    if len(formats) < 3:
        raise InputError(
            "the fourth line must give three Fortran formats, like (16I5) (16I5) (4E20.12): is it truncated?"
        )
    if any(word.strip("0") for word in header["lines"].split()[4:]):
        next(lines, "")  # describes right-hand sides
    starts = _read_section(lines, formats[0], width + 1, "column pointers")
    rows = _read_section(lines, formats[1], count, "row indices")
    values = _read_section(lines, formats[2], count * (1 + (field == "c")), "values")
    if starts[0] != 1 or starts[-1] != count + 1 or not (np.diff(starts) >= 0).all() or (starts % 1).any():
        raise InputError(f"the column pointers must rise from 1 to {count + 1}")
    columns = np.repeat(np.arange(1, width + 1), np.diff(starts).astype(np.int64))
    return assemble(
        (height, width), rows, columns, values.view(complex) if field == "c" else values, SYMMETRIES[symmetry]
    )


def _read_section(lines: Iterator[str], form: list[Field], count: int, name: str) -> Floats:
    """Fields may touch, so spaces part them only where that gives the right number."""
    section = list(islice(lines, -(-count // len(form))))
    fields = " ".join(section).split()
    if len(fields) != count:
        fields = [field for line in section for cut in form if (field := line[cut.start : cut.end].strip())]
    if len(fields) != count:
        raise InputError(
            f"expected {count} {name}, but found {len(fields)}: the file is truncated or its columns have shifted"
        )
    if (
        count > 1
        and len(section[-1].rstrip()) not in {cut.end for cut in form}
        and _lacks_exponent(fields[-1], fields[-2])
    ):
        raise InputError(f"the file is truncated within the last of the {name}, {fields[-1]!r}")
    try:
        return np.array(list(map(_number, fields, cycle(form))), float)
    except ValueError as error:
        raise InputError(f"one of the {name} is not a number ({error}): the file is truncated or corrupt") from None


def _lacks_exponent(last: str, previous: str) -> bool:
    """Fortran writes every exponent in a section alike."""
    return EXPONENT.search(previous) is not None and EXPONENT.search(last) is None


def _number(field: str, form: Field) -> float:
    """Fortran applies the scale only to a field with no exponent, and the decimals only to one with no point."""
    if "e" not in field or " " in field:
        field = fortran_exponents(field.replace(" ", ""))
    mantissa, _, exponent = field.partition("e")
    shift = (0 if exponent else form.scale) + (0 if "." in mantissa else form.decimals)
    return float(f"{mantissa}e{int(exponent or 0) - shift}") if shift and mantissa[-1:] not in "nf" else float(field)
