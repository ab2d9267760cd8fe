"""Octave's text format, which its `save` writes by default. Each variable starts with its name and its type."""

import math
import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cholsolve.errors import InputError
from cholsolve.io.assemble import assemble, check_size, values_in
from cholsolve.io.numbers import read_table
from cholsolve.io.variables import Array, Variables

VARIABLE = re.compile(r"(?im)^[ \t]*[#%][ \t]*name:[ \t]*(\S+)\s+[#%][ \t]*type:[ \t]*(?:global )?(.*)")
SIZE = re.compile(r"^[ \t]*[#%][ \t]*(nnz|rows|columns|length):[ \t]*(\d{1,18})", re.MULTILINE)
DIMENSIONS = re.compile(r"[#%][ \t]*ndims:.*\s+(\d[\d \t]*)")
NUMERIC = re.compile(r"(sparse |float |u?int\d+ )?(complex )?(diagonal )?(matrix|scalar)")

Section = tuple[str, str, str, int]  # a name, a type, the text up to the next name, and that text's line number


def is_octave(text: str) -> bool:
    return VARIABLE.search(text, 0, 2000) is not None


def octave_variables(text: str) -> Variables:
    variables: dict[str, Array | None] = {}
    sections = _sections(text)
    for section in sections:
        variables.update(_flattened(section[0], section, sections))
    return variables


def _sections(text: str) -> Iterator[Section]:
    matches, line, counted = list(VARIABLE.finditer(text)), 1, 0
    for match, end in zip(matches, [*(m.start() for m in matches[1:]), len(text)], strict=True):
        line, counted = line + text.count("\n", counted, match.end()), match.end()
        yield match[1], " ".join(match[2].lower().split()), text[match.end() : end].lower(), line


def _flattened(name: str, section: Section, following: Iterator[Section]) -> Iterator[tuple[str, Array | None]]:
    """The members of a struct or a cell follow it as sections of their own."""
    _, kind, body, line = section
    sizes, dimensions = {key: int(size) for key, size in SIZE.findall(body)}, DIMENSIONS.search(body)
    shape = tuple(map(int, dimensions[1].split())) if dimensions else (sizes.get("rows", 1), sizes.get("columns", 1))
    if kind in ("scalar struct", "struct", "cell"):
        for number in range(1, 1 + (math.prod(shape) if kind == "cell" else sizes.get("length", 0))):
            if (member := next(following, None)) is None:
                raise InputError(f"the file is truncated within {name}")
            yield from _flattened(f"{name}{{{number}}}" if kind == "cell" else f"{name}.{member[0]}", member, following)
    elif NUMERIC.fullmatch(kind) and len(shape) == 2:
        body = body if dimensions is None else body.replace(dimensions[0], "\n", 1)
        yield name, _array(name, kind, body, line, (shape[0], shape[1]), sizes.get("nnz", 0), dimensions is not None)
    else:
        yield name, None


def _array(name: str, kind: str, body: str, line: int, shape: tuple[int, int], nnz: int, by_columns: bool) -> Array:
    is_sparse, parts = kind.startswith("sparse"), 1 + ("complex" in kind)
    count = nnz if is_sparse else min(shape) if "diagonal" in kind else math.prod(shape)
    numbers = read_table(re.sub(r"\bna\b", "nan", re.sub(r"[(,)]", " ", body) if parts == 2 else body), line)
    check_size(shape, count)
    if numbers.size != count * (width := parts + 2 * is_sparse):
        raise InputError(f"{name} should have {count} entries, but has {numbers.size // width}: is the file truncated?")
    table = numbers.reshape(count, width)
    values = values_in(table[:, -parts:])
    values = values.astype(np.complex64 if parts == 2 else np.float32) if kind.startswith("float") else values
    if is_sparse:
        return assemble(shape, table[:, 0], table[:, 1], values, "general")
    if "diagonal" in kind:
        return sp.diags_array([values], offsets=[0], shape=shape).tocsr()
    return values.reshape(shape, order="F" if by_columns else "C")
