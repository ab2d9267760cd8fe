"""Strict reading of numbers in text, as C and Fortran programs write them."""

import io
import re

import numpy as np

from cholsolve.errors import InputError
from cholsolve.records import Floats


def fortran_exponents(text: str) -> str:
    """1.5d3, 1.5+03 and 15+103 become 1.5e3, 1.5e+03 and 15e+103."""
    return re.sub(r"(\.\d*|\d(?=[+-]\d{3}))([+-]\d{1,3})(?![\w.])", r"\1e\2", text.replace("d", "e"))


def read_table(text: str, first_line: int = 1) -> Floats:
    """Rows of equally many numbers. Skips blank lines, and comments that start with % or #."""
    if not re.search(r"^[^\S\n]*[^\s%#]", text, re.MULTILINE):
        return np.empty((0, 0))
    text = text.replace("#", "%")
    for rewrite in (str, fortran_exponents):
        try:
            return np.loadtxt(io.BytesIO(rewrite(text).encode("ascii", "replace")), comments="%", ndmin=2)
        except ValueError:
            continue
    raise InputError(_first_fault(text, first_line))


def _first_fault(text: str, first_line: int) -> str:
    width = 0
    for number, line in enumerate(text.split("\n"), first_line):
        words = line.partition("%")[0].split()
        for word in words:
            try:
                float(fortran_exponents(word).replace("_", "?").encode("ascii", "replace"))
            except ValueError:
                remedy = (
                    "use a decimal point, and spaces between numbers"
                    if {",", ";"} & set(word)
                    else "is the file truncated?"
                )
                return f"line {number} has {word[:30]!r}, which is not a number: {remedy}"
        width = width or len(words)
        if words and len(words) != width:
            return f"line {number} has {len(words)} numbers, but earlier lines have {width}: is the file truncated?"
    return "the numbers are not separated by plain spaces or tabs"
