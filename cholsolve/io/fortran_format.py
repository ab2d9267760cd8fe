"""Where a Fortran format, such as (1X,8I9) or (4(1PE20.12)), puts the numbers on a line."""

import re
from typing import NamedTuple

GROUP = re.compile(r"(\d{0,4})\(([^()]*)\)")
ITEM = re.compile(
    r"(?P<scale>[+-]?\d{1,2})p|(?P<skip>\d{0,3})x"
    r"|(?P<count>\d{0,4})(?:e[sn]|[idefg])(?P<width>[1-9]\d?)(?:\.(?P<decimals>\d\d?)(?:e\d)?)?"
)
LONGEST = 10**5  # characters of a format with its groups written out


class Field(NamedTuple):
    start: int
    end: int
    scale: int
    decimals: int


def formats_in(line: str) -> list[list[Field]]:
    """The fields of each format on a lower-case line. The list ends at the first one that cannot be understood."""
    formats, depth, start, line = [], 0, 0, "".join(line.split())
    for at, letter in enumerate(line):
        start = at if depth == 0 else start
        depth += (letter == "(") - (letter == ")")
        if letter == ")" and depth == 0:
            if not (fields := _fields(line[start : at + 1])):
                break
            formats.append(fields)
    return formats


def _fields(text: str) -> list[Field]:
    while (group := GROUP.search(text)) and len(text) < LONGEST:
        text = text[: group.start()] + f",{group[2]}," * int(group[1] or 1) + text[group.end() :]
    if ITEM.sub("", text).strip(",") or len(text) >= LONGEST:
        return []
    fields, position, scale = [], 0, 0
    for item in ITEM.finditer(text):
        if item["scale"]:
            scale = int(item["scale"])
        elif item["width"] is None:
            position += int(item["skip"] or 1)
        else:
            for _ in range(int(item["count"] or 1)):
                fields.append(Field(position, position + int(item["width"]), scale, int(item["decimals"] or 0)))
                position = fields[-1].end
    return fields
