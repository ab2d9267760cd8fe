"""Numbers that hold their table's separator: a decimal comma between commas, or spaced thousands between spaces."""

import re

from cholsolve.errors import InputError, Message, Remedy, warn_caller
from cholsolve.io.labels import label_kind

SAY_WHICH = Remedy("say which with {}", decimal=("comma", "point"))
SPACED = re.compile(r"[+-]?[1-9]\d{0,2}(?: \d{3})+(?:[.,]\d*)?")
HEAD = 10_000  # characters, which rule out most tables at little cost


def join_fractions(
    header: str, body: str, line: int, decimal: str | None, is_matrix: bool
) -> tuple[str, Message | None]:
    """`1,1,4,25` may be an entry of 4.25. Also returns the doubt, if it depends on what the table is taken for."""
    width = max(header.rstrip(", ").count(",") + 1, 3 * is_matrix)
    if decimal == "point" or width == 1 or "." in body or "," not in body:
        return body, None
    row = re.compile(rf"(?m)^ *((?:\d+, *){{{width - 1}}}[+-]?\d+)(?:,(\d+(?:e[+-]?\d+)?))? *$")
    split = next((each for each in row.finditer(body) if each[2] and each[2].strip("0")), None)
    if split is None or not all(row.fullmatch(each) for each in body.split("\n") if each.strip()):
        return body, None
    if decimal == "comma":
        return row.sub(lambda each: each[1].replace(",", ";") + f",{each[2] or 0}", body), None
    where = line + body.count("\n", 0, split.start())
    doubt = Message(f"line {where} has {split[0][:40]!r}, which may end in one number or two", SAY_WHICH)
    if "," in header or not all(each[2] for each in row.finditer(body)):
        raise InputError(doubt)
    return body, doubt


def join_thousands(header: str, body: str, line: int, is_matrix: bool) -> str:
    """`1 500,5` may be one number or two. Tabs between the cells settle it, and so does a group such as 000."""
    first_name, _, others = header.strip().partition(" ")
    if ";" in body or '"' in body or (others and label_kind(first_name) and "\t" not in header):
        return body
    for text in (body[:HEAD].rpartition("\n")[0] if len(body) > HEAD else body, body):
        values = re.sub(r"(?m)^ *\d+ \d+ ", "", text) if is_matrix else text
        spaced = [cell for cell in re.split(r"\s\s+|[\t\n]", values.strip()) if " " in cell]
        if not spaced or not all(map(SPACED.fullmatch, spaced)):
            return body
    if values == body and (re.search(r"\d\t+[+-]?\d", body) or any(" 0" in cell for cell in spaced)):
        return re.sub(r"(?<=\d) (?=\d)", "", body)
    where = line + body.count("\n", 0, body.index(spaced[0]))
    doubt = f"line {where} has {spaced[0][:30]!r}, which may be one number or several"
    remedy = "remove the spaces within numbers, or put semicolons between the columns"
    if any({".", ","} & set(cell) for cell in spaced):
        raise InputError(f"{doubt}: {remedy}")
    warn_caller(UserWarning(f"{doubt}. It is taken for several: {remedy}"))
    return body
