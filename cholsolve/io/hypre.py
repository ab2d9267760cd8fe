"""hypre's matrices and vectors, in its IJ, binary IJ and ParCSR forms. Each MPI rank writes a file of its own."""

import re
import struct
from collections.abc import Callable
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cholsolve.errors import InputError, Message
from cholsolve.io.assemble import PATTERN_ONLY, assemble, values_in
from cholsolve.io.numbers import first_lines, read_numbers, read_table, whole_numbers
from cholsolve.io.unwrap import as_text, read_content
from cholsolve.records import Floats

IJ_NAME = re.compile(r"(?P<stem>.*\.)(?P<rank>\d{5})(?P<suffix>(?:\.bin)?(?:\.gz|\.bz2|\.xz)?)")
PAR_NAME = re.compile(r"(?P<stem>.*?)(?:\.(?:D|O|INFO))?\.\d+")
RANGES = re.compile(r"(?m)^[ \t]*(\d{1,18})[ \t]+(-?\d{1,18})[ \t]+(\d{1,18})[ \t]+(-?\d{1,18})[ \t]*$")
ENTRY = re.compile(r"\s*\d+\s+\d+\s+[^\s,;]+(?:\s+,\s+\S+)?\s*")
# Older versions put the whole length first, and then give the end of the range and not its last row.
VECTOR_RANGE = re.compile(
    r"\s*(?P<length>\d+[ \t]*\n\s*)?(?P<first>\d{1,18})[ \t]+(?P<last>-?\d{1,18})[ \t]*(?:\n|$)"
    r"(?:\d+ \d+ \d+ \d+\n)?(?=\s*(?:(?P=first)[ \t]|$))"
)
BINARY = re.compile(rb"\x01\0{7}[\x04\x08]\0{7}")  # the version, and the width of an index or a value
MATRIX_HEADER, VECTOR_HEADER = struct.Struct("<11q"), struct.Struct("<8q")


class Part(NamedTuple):
    """The entries that one rank owns."""

    own_rows: range
    own_columns: range
    rows: Floats
    columns: Floats
    values: Floats
    height: int | None = None  # of the whole, if the file says


def hypre_binary(path: Path, content: bytes) -> sp.csr_array | None:
    return _joined(_of_all_ranks(path, content, _binary_parts)) if BINARY.match(content) else None


def hypre_text(path: Path, content: bytes, text: str, rows: int | None) -> sp.csr_array | None:
    """None if it is not hypre's. A vector is looked for only if right-hand sides with so many `rows` are wanted."""
    if (name := PAR_NAME.fullmatch(path.name)) and path.with_name(f"{name['stem']}.INFO.0").exists():
        infos = _existing(lambda rank: path.with_name(f"{name['stem']}.INFO.{rank}"))
        return _joined([_par_part(path.with_name(name["stem"]), rank) for rank in range(len(infos))])
    lines, is_ranks = [line.text for line in first_lines(text, 2)], IJ_NAME.fullmatch(path.name) is not None
    if RANGES.fullmatch(lines[0]) and (is_ranks or ENTRY.fullmatch(lines[1])):
        return _joined(_of_all_ranks(path, content, _matrix_parts))
    if rows is not None:
        is_vector = VECTOR_RANGE.match(text) and (is_ranks or len(re.findall(r"\S.*", text)) > rows)
        return _joined(_of_all_ranks(path, content, _vector_parts)) if is_vector else None
    if len(whole_numbers(lines[0])) == 1 and whole_numbers(lines[1]) == [1] and _starts_with_pointers(text):
        return _joined([_csr_part(text)])
    return None


def _of_all_ranks(path: Path, content: bytes, parse: Callable[[bytes], list[Part]]) -> list[Part]:
    if (name := IJ_NAME.fullmatch(path.name)) is None:
        return parse(content)
    paths = _existing(lambda rank: path.with_name(f"{name['stem']}{rank:05}{name['suffix']}"))
    if path not in paths:
        raise InputError(f"hypre wrote one file for each rank, and that of rank {len(paths)} is missing")
    parts = []
    for each in paths:
        try:
            parts += parse(content if each == path else read_content(each)[0])
        except InputError as error:
            raise InputError(Message.of(error).after("" if each == path else f"in {each.name}, ")) from None
    return parts


def _existing(path_of: Callable[[int], Path]) -> list[Path]:
    return list(takewhile(Path.exists, map(path_of, count())))


def _joined(parts: list[Part]) -> sp.csr_array:
    base = end = parts[0].own_rows.start
    if base > 1:
        raise InputError(f"this is hypre's file of one rank, from row {base} on: keep all ranks' files, by their names")
    for rank, part in enumerate(parts):
        if part.own_rows.start != end:
            raise InputError(
                f"the rows of rank {rank} start at {part.own_rows.start}, not at {end}: remove the files of other runs"
            )
        end = part.own_rows.stop
        if len(strays := part.rows[(part.rows < part.own_rows.start) | (part.rows >= end)]):
            raise InputError(f"rank {rank} has row {strays[0]:g}, but hypre's header ends its rows at {end - 1}")
    rows, columns, values = (np.concatenate(arrays) for arrays in zip(*(part[2:5] for part in parts), strict=True))
    first_column, end_column = parts[0].own_columns.start, parts[-1].own_columns.stop
    if parts[0].height not in (None, end - base) or columns.max(initial=-1) >= end_column:
        raise InputError(
            f"hypre wrote one file for each rank, and those after row {end - 1} are missing: keep all ranks' files "
            "in one folder, by their names"
        )
    shape = end - base, end_column - first_column
    return assemble(shape, rows - base + 1, columns - first_column + 1, values, "general")


def _matrix_parts(content: bytes) -> list[Part]:
    """Several, if the ranks' files were joined into one."""
    text = as_text(content).lower().replace(" , ", " ")
    headers, parts = list(RANGES.finditer(text)), []
    if not headers or first_lines(text, 1)[0].end != headers[0].end():
        raise InputError("the first line should give hypre's ranges of rows and columns")
    for header, end in zip(headers, [*(each.start() for each in headers[1:]), len(text)], strict=True):
        first, last, first_column, last_column = map(int, header.groups())
        table = read_table(text[header.end() : end], text.count("\n", 0, header.end()) + 1)
        table = table if len(table) else np.empty((0, 3))
        if table.shape[1] not in (3, 4):
            raise InputError(PATTERN_ONLY if table.shape[1] == 2 else "an entry must be a row, a column and a value")
        if first_column == first <= last == last_column and table[:, 0].max(initial=-1) < last:
            raise InputError(f"hypre's header promises rows up to {last}, which has no entry: is the file truncated?")
        ranges = range(first, last + 1), range(first_column, last_column + 1)
        parts.append(Part(*ranges, table[:, 0], table[:, 1], values_in(table[:, 2:])))
    return parts


def _vector_parts(content: bytes) -> list[Part]:
    if (header := VECTOR_RANGE.match(text := as_text(content).lower())) is None:
        raise InputError("the first line should give hypre's range of rows")
    own = range(int(header["first"]), int(header["last"]) + (not header["length"]))
    table = read_table(text[header.end() :], header[0].count("\n") + 1)
    if len(table) != own.stop - own.start or (len(own) and not np.array_equal(table[:, 0], own)):
        raise InputError(f"hypre's header promises the rows {own.start} to {own.stop - 1}, but others follow it")
    return [_dense_part(own, table[:, 1:] if len(own) else np.empty((0, 1)), None)]


def _dense_part(own: range, block: Floats, height: int | None) -> Part:
    rows, columns = np.indices(block.shape).reshape(2, -1)
    return Part(own, range(block.shape[1]), rows + own.start, columns, block.ravel(), height)


def _binary_parts(content: bytes) -> list[Part]:
    padded = content.ljust(MATRIX_HEADER.size, b"\0")
    _, index, scalar, height, _, _, entries, first, last, first_column, last_column = MATRIX_HEADER.unpack_from(padded)
    size = MATRIX_HEADER.size + entries * (2 * index + scalar)
    if BINARY.match(content) and scalar in (4, 8) and entries >= 0 and len(content) == size:
        indices = np.frombuffer(content, f"<i{index}", 2 * entries, MATRIX_HEADER.size).reshape(2, entries)
        values = np.frombuffer(content, f"<f{scalar}", entries, MATRIX_HEADER.size + indices.nbytes)
        rows, columns = indices.astype(float)
        return [Part(range(first, last + 1), range(first_column, last_column + 1), rows, columns, values, height)]
    _, scalar, first, end, height, length, width, is_by_rows = VECTOR_HEADER.unpack_from(padded)
    is_sound = BINARY.match(content) and length == end - first >= 0 and 0 < width < len(content)
    if is_sound and len(content) == VECTOR_HEADER.size + length * width * scalar:
        values = np.frombuffer(content[VECTOR_HEADER.size :], f"<f{scalar}")
        return [_dense_part(range(first, end), values.reshape(length, width, order="C" if is_by_rows else "F"), height)]
    raise InputError("hypre's binary file is truncated or corrupt, or its numbers are not float32 or float64")


def _par_part(stem: Path, rank: int) -> Part:
    """A matrix has its own columns in a file D, and the others in O. The file INFO says which those are."""
    text_of = partial(_par_text, stem, rank)
    info = whole_numbers(text_of(".INFO"))
    if len(info) == 3:
        own, numbers = range(*info[1:]), read_numbers(text_of(""))
        if len(numbers) != len(own) + 1:
            raise InputError(f"rank {rank} should have {len(own)} real numbers of hypre's vector, after their count")
        return _dense_part(own, numbers[1:, None], info[0])
    if len(info) < 7 or len(info) != 7 + info[2]:
        raise InputError(f"hypre's INFO file of rank {rank} is truncated or corrupt")
    own_rows, own_columns, other_columns = range(*info[3:5]), range(*info[5:7]), np.array(info[7:])
    rows, columns, values = _csr_part(text_of(".D"))[2:5]
    columns = columns + own_columns.start
    if len(other_columns):
        more_rows, places, more_values = _csr_part(text_of(".O"))[2:5]
        if not np.isin(places, np.arange(len(other_columns))).all():
            raise InputError(f"hypre's O file of rank {rank} has columns that its INFO file lacks")
        rows, values = np.append(rows, more_rows), np.append(values, more_values)
        columns = np.append(columns, other_columns[places.astype(np.int64)])
    return Part(own_rows, own_columns, rows + own_rows.start, columns, values, info[0])


def _par_text(stem: Path, rank: int, kind: str) -> str:
    if not (path := stem.with_name(f"{stem.name}{kind}.{rank}")).exists():
        raise InputError(f"hypre also wrote {path.name}, which is missing")
    return as_text(read_content(path)[0]).lower()


def _starts_with_pointers(text: str) -> bool:
    """Whether the number of rows is followed by CSR's pointers, and by more."""
    [height] = whole_numbers(text.split(None, 1)[0]) or [0]
    *words, _ = text.split(None, min(height, len(text)) + 2)
    pointers = whole_numbers(" ".join(words[1:]))
    return len(pointers) == height + 1 > 1 and pointers == sorted(pointers) and pointers[-1] > height


def _csr_part(text: str) -> Part:
    """The file lists the number of rows, and then CSR's three arrays, which count from 1."""
    text, lacks_values, _ = text.partition("warning: no matrix data")  # as a rank without entries writes too
    numbers, parts = read_numbers(text.replace(" , ", " ")), 1 + (" , " in text)
    height = int(numbers[0]) if len(numbers) and 0 <= numbers[0] < len(numbers) - 1 else -1
    pointers, rest = numbers[1 : height + 2], numbers[height + 2 :]
    lengths = np.diff(pointers)
    if height < 0 or pointers[0] != 1 or (lengths < 0).any() or (lengths % 1).any():
        raise InputError("the row pointers of hypre's CSR matrix are truncated or corrupt")
    if lacks_values and lengths.any():
        raise InputError(PATTERN_ONLY)
    if len(rest) != (1 + parts) * (entries := int(lengths.sum())):
        raise InputError(f"hypre's CSR matrix should have {entries} columns and values: is the file truncated?")
    rows = np.repeat(np.arange(height), lengths.astype(np.int64))
    return Part(range(height), range(height), rows, rest[:entries] - 1, values_in(rest[entries:].reshape(-1, parts)))
