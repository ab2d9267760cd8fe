"""Tables of numbers as spreadsheets and scripts save them: any separator, a header, quotes and decimal commas."""

import csv
import re
from typing import NamedTuple

from cholsolve.errors import InputError, Message, Remedy
from cholsolve.io.numbers import read_table
from cholsolve.records import Floats

NUMBER_FIRST = re.compile(r"""[\s"',;(]*[+-]?(?:[.,]?\d[\d.,de+-]*|nan|inf)(?:[\s"',;)]|$)""")
UNNAMED_FIRST = re.compile(r'(?:"")?[,;\t]"?0"?(?:[,;\t]"?\d+"?)*\s*')  # how pandas heads columns without names
# A first row that a typing error or a spreadsheet's error has spoilt must not pass for a header.
DAMAGED_ROW = re.compile(r"\s*(?:[+-]?\.?\d(?!.*[a-z]{2})|#?n/a\b|#\w+(?:/0)?[!?]|[^#%*]*[,;\t]\s*[+-]?\d+\.\d+\s*$)")
GROUPED = {".": r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d+)?", ",": r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?"}
SAY_WHICH = Remedy("say which with {}", decimal=("comma", "point"))
MIXED = "does not fit the decimal mark of the other numbers"
COUNTERS = ("", "i", "id", "index", "no", "nr", "node", "dof", "row")


class Sheet(NamedTuple):
    numbers: Floats
    names: list[str]  # of the columns, if there is a header that fits them
    sizes: list[int]  # a short first line of whole numbers, as some programs put before their entries


def read_sheet(text: str, decimal: str | None) -> Sheet:
    """`text` is in lower case. `decimal` is "point" or "comma", or None to tell from the numbers."""
    header, body, line = _split_header(text)
    body = re.sub(r"(?m)^[ \t]*\((\d+), ?(\d+)\)", r"\1 \2", body) if body.lstrip()[:1] == "(" else body
    body = (
        re.sub(r"(?m)(?:#(?!n/a|\w+(?:/0)?[!?])|%|^\*).*", "", body).replace("#", "?")
        if any(mark in body for mark in "#%*")
        else body
    )
    separator = _separator(header, body, line, decimal)
    if '"' in body:
        rows = csv.reader(body.split("\n"), delimiter=separator, skipinitialspace=True)
        body = "\n".join(";".join(row) for row in rows)
    elif separator != " ":
        body = body.replace(separator, ";")
    if separator != " " and " " in body:
        body = re.sub(r"(?<=\d)[ \u202f](?=\d{3}\b)", "", body)  # between thousands
    body = _with_decimal_points(body, line, decimal or ("comma" if separator == ";" and "." not in body else None))
    if ";" in body:
        body = _without_separators(body, line)
    first, second, *_ = [*filter(str.strip, body[:10_000].split("\n")), "", ""]
    sizes = first.split() if len(first.split()) < len(second.split()) else []
    sizes = sizes if all(size.isdecimal() and len(size) < 19 for size in sizes) else []
    numbers = read_table(body.replace(first, "", 1) if sizes else body, line)
    names = [name.strip(' "') for name in (header.split() if separator == " " else header.split(separator))]
    names = names[: numbers.shape[1]] if not any(names[numbers.shape[1] :]) else []
    return Sheet(numbers, names if len(names) == numbers.shape[1] else [], list(map(int, sizes)))


def columns_of(sheet: Sheet) -> Floats:
    """The numbers, without a first column that only counts the rows."""
    numbers = sheet.numbers
    if sheet.sizes and sheet.sizes[0] != len(numbers):
        raise InputError(f"the first line has {len(sheet.sizes)} numbers, but the next has {numbers.shape[1]}")
    is_counter = len(sheet.names) > 1 and sheet.names[0] in COUNTERS and counts_rows(numbers)
    return numbers[:, 1:] if is_counter else numbers


def counts_rows(numbers: Floats) -> bool:
    return bool(numbers[0, 0] in (0, 1) and (numbers[1:, 0] - numbers[:-1, 0] == 1).all())


def _split_header(text: str) -> tuple[str, str, int]:
    """The last line of words before the numbers, the text from the numbers on, and their line number."""
    header = ""
    for number, line in enumerate(re.finditer(r"(?m)^.*", text), 1):
        if NUMBER_FIRST.match(line[0]) and not UNNAMED_FIRST.fullmatch(line[0]):
            return header, text[line.start() :], number
        if DAMAGED_ROW.match(line[0]):
            return header, text[line.start() :], number
        if re.search(r"\w", line[0]) and not line[0].lstrip().startswith(("#", "%", "*", "sep=")):
            header = line[0]
    return header, "", 1


def _separator(header: str, body: str, line: int, decimal: str | None) -> str:
    if ";" in body:
        return ";"
    unquoted = re.sub(r'"[^"\n]*"', "0", body) if '"' in body else body
    if "," not in unquoted:
        return "\t" if "\t" in header or '"\t' in body else " "
    if re.search(r"(?m)\d[ \t]+[+-]?\d", unquoted[:100_000]):
        return "\t" if "\t" in header else " "
    if decimal is not None:
        return " " if decimal == "comma" and '"' not in body else ","
    # What remains is either one column with decimal commas, or columns that commas separate.
    cells = unquoted.split()
    if "," in header or not all(re.fullmatch(r"[+-]?\d+(?:,\d+)?(?:e[+-]?\d+)?", cell) for cell in cells):
        return ","
    if header or any("," not in cell or re.search(r",0\d", cell) for cell in cells):
        return " "
    raise InputError(Message(f"line {line} has {cells[0][:30]!r}, which may be one number or two", SAY_WHICH))


def _with_decimal_points(body: str, line: int, decimal: str | None) -> str:
    """Any comma that is left lies within a number, as a decimal mark or between thousands."""
    if "," not in body and (decimal != "comma" or "." not in body):
        return body
    cells = set(re.findall(r"[^\s;]*[.,][^\s;]*", body))
    fits = {
        mark: all(group not in cell or re.fullmatch(GROUPED[group], cell) for cell in cells)
        for mark, group in (("comma", "."), ("point", ","))
    }
    choices = [mark for mark in fits if fits[mark] and decimal in (None, mark)]
    if len(choices) != 1:
        cell = min((cell for cell in cells if "," in cell), key=body.index, default=min(cells))
        doubt = Message("may have a decimal comma or thousands", SAY_WHICH) if choices else Message(MIXED)
        where = line + body.count("\n", 0, body.index(cell))
        raise InputError(doubt.after(f"line {where} has {cell[:30]!r}, which "))
    return body.replace(".", "").replace(",", ".") if choices == ["comma"] else body.replace(",", "")


def _without_separators(body: str, line: int) -> str:
    """Empty cells round the table are dropped. One within it would shift the numbers after it."""
    body = re.sub(r"(?m);[ \t;]*$", "", body)
    while re.match(r"\s*;", body) and not re.search(r"(?m)^[ \t]*[^\s;]", body):
        body = re.sub(r"(?m)^[ \t]*;", "", body)
    if gap := re.search(r"(?m)(?:^|;)[ \t]*;", body):
        raise InputError(f"line {line + body.count(chr(10), 0, gap.start())} has an empty cell: write 0 in it")
    return body.replace(";", " ")
