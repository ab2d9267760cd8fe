"""Tables of numbers as spreadsheets and scripts save them: any separator, a header, quotes and decimal commas."""

import csv
import re
from typing import NamedTuple

from cholsolve.errors import InputError, Message
from cholsolve.io.labels import NUMBER, label_kind
from cholsolve.io.numbers import COMMENT, HASH, is_number, read_table, whole_numbers
from cholsolve.io.request import Marks
from cholsolve.io.split_numbers import SAY_WHICH, join_fractions, join_thousands
from cholsolve.records import Floats

NUMBER_FIRST = re.compile(r"""[\s"',;(]*[+-]?(?:[.,]?\d[\d.,de+-]*|nan|inf)(?:[\s"',;)]|$)""")
UNNAMED_FIRST = re.compile(r'(?:"")?[,;\t]"?0"?(?:[,;\t]"?\d+"?)*\s*')  # how pandas heads columns without names
# A first row that a typing error or a spreadsheet's error has spoilt must not pass for a header.
DAMAGED_ROW = re.compile(
    r"\s*(?:[+-]?\.?\d(?!.*[a-z]{2})|\"?(?:n/a|na|null|none)\"?\s*(?:[,;\s]\s*[+-]?\d|$)|n/a\b"
    r"|[^#%*]*[,;\t]\s*[+-]?\d+\.\d+\s*$)"
)
# A spreadsheet's errors start with #, and Fortran fills a field that is too narrow with stars. Neither is a comment.
ERROR_CELL = re.compile(r"(?m)#(?:(?=n/a|\w+(?:/0)?[!?])|(?<=[,;\"]#)(?! )|(?<=^#)(?=[#a-z/]*[,;][+-]?\d))#*")
STAR_COMMENT = re.compile(r"(?m)^\*(?!\*\*+(?:[ \t,]+[+-]?\d[\d.de+-]*){2,}[ \t]*$).*")
GROUPED = {".": r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d+)?", ",": r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?"}
MIXED = "does not fit the decimal mark of the other numbers"
COUNTERS = ("", "i", "id", "index", "no", "nr", "node", "dof", "row")


class Sheet(NamedTuple):
    numbers: Floats
    names: list[str]  # of the columns, if there is a header that fits them
    sizes: list[int]  # a short first line of whole numbers, as some programs put before their entries
    integer_columns: int  # how many of the first are written as integers, if a later one is not
    marks: Marks
    split_doubt: Message | None  # if the last two columns may be one, with decimal commas


def read_sheet(text: str, decimal: str | None, rows: int | None = None) -> Sheet:
    """`text` is in lower case. `decimal` is "point" or "comma", or None to tell from the numbers.

    `rows` is how many are expected, if that is known.
    """
    text = ERROR_CELL.sub(lambda marks: HASH * len(marks[0]), text) if "#" in text else text
    text = STAR_COMMENT.sub("", text) if "*" in text else text
    header, body, line = _split_header(text, rows)
    body = re.sub(r"(?m)^[ \t]*\((\d+), ?(\d+)\)", r"\1 \2", body) if body.lstrip()[:1] == "(" else body
    body = COMMENT.sub("", body) if "#" in body or "%" in body else body
    body, split_doubt = join_fractions(header, body, line, decimal, rows is None)
    body = join_thousands(header, body, line, rows is None)
    separator = _separator(header, body, line, decimal)
    if '"' in body:
        records = csv.reader(body.split("\n"), delimiter=separator, skipinitialspace=True)
        body = "\n".join(";".join(record) for record in records)
    elif separator != " ":
        body = body.replace(separator, ";")
    if separator != " " and " " in body:
        body = re.sub(r"(?<=\d) (?=\d{3}\b)", "", body)  # between thousands
    pointed = _with_decimal_points(body, line, decimal or ("comma" if separator == ";" and "." not in body else None))
    marks = Marks.COMMAS if "," in body else Marks.PLAIN if len(pointed) == len(body) else Marks.THOUSANDS
    body = pointed
    if ";" in body:
        body = _without_separators(body, line)
    first, second, *_ = [*filter(str.strip, body[:10_000].split("\n")), "", ""]
    sizes = whole_numbers(first) if len(first.split()) < len(second.split()) else []
    numbers = read_table(body.replace(first, "", 1) if sizes else body, line)
    names = _names(header, separator, numbers.shape[1])
    return Sheet(numbers, names, sizes, _integer_columns(body), marks, split_doubt)


def columns_of(sheet: Sheet) -> Floats:
    """The numbers, without a first column that only counts the rows."""
    numbers = sheet.numbers
    if sheet.sizes and sheet.sizes[0] != len(numbers):
        raise InputError(
            f"the first line has {len(sheet.sizes)} numbers, but the next has {numbers.shape[1]}: is a cell empty?"
        )
    is_counter = len(sheet.names) > 1 and sheet.names[0] in COUNTERS and counts_rows(numbers)
    return numbers[:, 1:] if is_counter else numbers


def counts_rows(numbers: Floats) -> bool:
    return bool(numbers[0, 0] in (0, 1) and (numbers[1:, 0] - numbers[:-1, 0] == 1).all())


def _names(header: str, separator: str, width: int) -> list[str]:
    """None at all, unless there is one for each column."""
    if separator == ";" and ";" not in header:
        separator = ","  # `join_fractions` has changed only the rows
    names = [name.strip(' "') for name in (header.split() if separator == " " else header.split(separator))]
    if separator == " " and len(names) > width:
        names = re.split(rf"\s+(?!\s|{NUMBER}\b)", header.strip())  # as in Node Label
    while len(names) > width and "" in (names[0], names[-1]):  # above empty columns
        names = names[1:] if names[-1] else names[:-1]
    if separator != " " and names and label_kind(names[0]):
        names = names[:width]  # the last columns may be named and left empty
    return names if len(names) == width else []


def _integer_columns(body: str) -> int:
    rows = [line.split() for line in body[:10_000].split("\n")[:100] if line.strip()]
    are_integers = [all(cell.lstrip("-").isdecimal() for cell in column) for column in zip(*rows, strict=False)]
    return are_integers.index(False) if False in are_integers else 0


def _split_header(text: str, rows: int | None) -> tuple[str, str, int]:
    """The last line of words before the numbers, the text from the numbers on, and their line number."""
    header = ""
    for number, line in enumerate(re.finditer(r"(?m)^.*", text), 1):
        if NUMBER_FIRST.match(line[0]) and not UNNAMED_FIRST.fullmatch(line[0]):
            return header, text[line.start() :], number
        if DAMAGED_ROW.match(line[0]) or _is_spoilt_row(line[0], text, line.end(), rows):
            return header, text[line.start() :], number
        if re.search(r"\w", line[0]) and not line[0].lstrip().startswith(("#", "%", "*", "sep=")):
            header = line[0]
    return header, "", 1


def _is_spoilt_row(line: str, text: str, end: int, rows: int | None) -> bool:
    """Whether it is like the next line but for its first cell, and no header whose columns are named by numbers."""
    separator = r"[,;\t]" if re.search(r"[,;\t]", line.strip()) else r"\s"
    cells, below = (
        [cell.strip(' "') for cell in re.split(separator, each) if cell.strip()]
        for each in (line, text[end : end + 10_000].strip().partition("\n")[0])
    )
    if not cells or line.lstrip().startswith(("#", "%")):
        return False
    if cells[0].startswith((HASH, "***")):
        return True
    if not (len(cells) == len(below) > 1 and all(is_number(cell.replace(",", ".")) for cell in cells[1:] + below)):
        return False
    if rows is not None:
        return len(re.findall(r"[^\s,;].*", text[end:])) != rows
    return len(cells) > 2 and cells[0] not in COUNTERS


def _separator(header: str, body: str, line: int, decimal: str | None) -> str:
    if ";" in body:
        return ";"
    unquoted = re.sub(r'"[^"\n]*"', "0", body) if '"' in body else body
    if "," not in unquoted:
        return "\t" if "\t" in header or '"\t' in body else " "
    if re.search(r"(?m)\d[ \t]+[+-]?\d", unquoted[:100_000]):
        return "\t" if "\t" in header else " "
    if decimal is not None:
        return " " if decimal == "comma" and not re.search(r'"|,.*[,.]|, ', body) else ","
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
    if "," not in body and not fits["comma"]:
        return body  # these points can only be decimal, and the comma was meant for another file
    choices = [mark for mark in fits if fits[mark] and decimal in (None, mark)]
    if len(choices) != 1:
        cell = min((cell for cell in cells if "," in cell), key=body.index, default=min(cells))
        doubt = (
            Message("may have a decimal comma or thousands", SAY_WHICH)
            if choices
            else Message(MIXED, *[SAY_WHICH] * any(fits.values()))
        )
        where = line + body.count("\n", 0, body.index(cell))
        raise InputError(doubt.after(f"line {where} has {cell[:30]!r}, which "))
    return body.replace(".", "").replace(",", ".") if choices == ["comma"] else body.replace(",", "")


def _without_separators(body: str, line: int) -> str:
    """Empty cells round the table are dropped. One within it would shift the numbers after it."""
    padded, body = body, re.sub(r"(?m);[ \t;]*$", "", body)
    if body != padded:
        _refuse_empty_last_cells(padded, body, line)
    while re.match(r"\s*;", body) and not re.search(r"(?m)^[ \t]*[^\s;]", body):
        body = re.sub(r"(?m)^[ \t]*;", "", body)
    if gap := re.search(r"(?m)(?:^|;)[ \t]*;", body):
        raise InputError(f"line {line + body.count(chr(10), 0, gap.start())} has an empty cell: write 0 in it")
    return body.replace(";", " ")


def _refuse_empty_last_cells(padded: str, body: str, first_line: int) -> None:
    """A first line of sizes is padded too. It is told by a count of entries that could be no index."""
    lines = zip(padded.split("\n"), body.split("\n"), strict=True)
    rows = [(number, whole, row) for number, (whole, row) in enumerate(lines, first_line) if row.strip()]
    width = max((row.count(";") for _, _, row in rows), default=0)
    for number, whole, row in rows:
        if row.count(";") < width <= whole.count(";"):
            sizes = whole_numbers(row.replace(";", " ")) if number == rows[0][0] else []
            if not (sizes and sizes[-1] == len(rows) - 1 and (len(sizes) == 1 or sizes[-1] > sizes[0])):
                remedy = ", or end the line after its last number if it gives the sizes" * bool(sizes)
                raise InputError(f"line {number} has an empty cell: write 0 in it{remedy}")
