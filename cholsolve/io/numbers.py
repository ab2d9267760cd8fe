"""Strict reading of numbers in text, as C and Fortran programs write them."""

import io
import re
from itertools import islice
from typing import NamedTuple

import numpy as np

from cholsolve.errors import InputError
from cholsolve.records import Floats

CONTENT = re.compile(r"(?m)^[^\S\n]*[^\s%#].*")
# These marks start no comment in 50%, or in 1.#INF as Windows writes it.
SPOILT_NUMBER = r"%(?<=\d%)(?=[\s,;\"]|$)|#(?<=\d\.#)(?=[iqs])"
COMMENT = re.compile(rf"(?!{SPOILT_NUMBER})[%#].*")
HASH = "\uff03"  # stands in for a # that belongs to a cell, such as #N/A
CUT_NUMBER = re.compile(r"[+-]?\d*\.?\d*(?:[de][+-]?)?")


class Line(NamedTuple):
    text: str  # without any comment
    number: int
    end: int


def first_lines(text: str, count: int) -> list[Line]:
    """The first lines that are neither blank nor comments. Empty ones stand in for those that the text lacks."""
    found = islice(CONTENT.finditer(text), count)
    lines = [Line(COMMENT.sub("", each[0]), text.count("\n", 0, each.end()) + 1, each.end()) for each in found]
    return lines + [Line("", 1, len(text))] * (count - len(lines))


def whole_numbers(text: str) -> list[int]:
    """None at all, unless every word is one."""
    words = text.split()
    return [*map(int, words)] if all(word.isdecimal() and len(word) < 19 for word in words) else []


def fortran_exponents(text: str) -> str:
    """1.5d3, 1.5+03 and 15+103 become 1.5e3, 1.5e+03 and 15e+103."""
    return re.sub(r"(\.\d*|\d(?=[+-]\d{3}))([+-]\d{1,3})(?![\w.])", r"\1e\2", text.replace("d", "e"))


def read_table(text: str, first_line: int = 1) -> Floats:
    """Rows of equally many numbers. Skips blank lines, and comments that start with % or #."""
    if not CONTENT.search(text):
        return np.empty((0, 0))
    text = COMMENT.sub("", text) if "%" in text or "#" in text else text
    for rewrite in (str, fortran_exponents):
        try:
            return np.loadtxt(io.BytesIO(rewrite(text).encode("ascii", "replace")), comments=None, ndmin=2)
        except ValueError:
            continue
    raise InputError(_first_fault(text, first_line, is_table=True))


def read_numbers(text: str, first_line: int = 1) -> Floats:
    """All the numbers, however many a line has."""
    try:
        return read_table("\n".join(COMMENT.sub("", text).split())).ravel()
    except InputError:
        raise InputError(_first_fault(COMMENT.sub("", text), first_line, is_table=False)) from None


def is_number(word: str) -> bool:
    try:
        float(fortran_exponents(word).replace("_", "?").encode("ascii", "replace"))
    except ValueError:
        return False
    return True


def _first_fault(text: str, first_line: int, is_table: bool) -> str:
    """Only the last line can be blamed on a truncation."""
    width, lines = 0, text.rstrip().split("\n")
    for number, line in enumerate(lines, first_line):
        words, is_last = line.split(), number == first_line + len(lines) - 1
        for word in words:
            if not is_number(word):
                remedy = "write the value there, or 0, or delete a column of text"
                if {",", ";"} & set(word):
                    remedy = "use a decimal point, and spaces between numbers"
                elif is_last and text.endswith(word) and CUT_NUMBER.fullmatch(word):
                    remedy = "is the file truncated?"
                return f"line {number} has {word.replace(HASH, '#')[:30]!r}, which is not a number: {remedy}"
        width = width or len(words)
        if is_table and words and len(words) != width:
            cause = (
                "is the file truncated?" if is_last and len(words) < width else "a cell is empty, or one is too many"
            )
            return f"line {number} has {len(words)} numbers, but earlier lines have {width}: {cause}"
    return "the numbers are not separated by plain spaces or tabs"
