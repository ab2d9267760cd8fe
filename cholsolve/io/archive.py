"""The container for saved analyses and factors. docs/files.md specifies it."""

import hashlib
import json
import os
import struct
from typing import Any, TypeAlias

import numpy as np

from cholsolve.errors import InputError
from cholsolve.io.atomic import replacing
from cholsolve.records import UNSYMMETRIC

MAGIC = b"\x89cholsolve\r\n"
# Version 2 added indefinite factors and kept orders, and 3 changed those factors. A file is written in the first
# version that can hold it, for older releases.
VERSION = 3
PREAMBLE = struct.Struct("<12sIQQ")  # magic, version, bytes of JSON, bytes of arrays
DIGEST_SIZE = 32
ARRAY_TYPES = ("<i4", "<i8", "<f4", "<f8", "<c8", "<c16")

Sections: TypeAlias = dict[str, dict[str, Any]]


def write_archive(path: str | os.PathLike[str], sections: Sections) -> None:
    fields: Sections = {section: {} for section in sections}
    listing, arrays = [], []
    for section, content in sections.items():
        for name, value in content.items():
            if isinstance(value, np.ndarray):
                arrays.append(np.ascontiguousarray(value, value.dtype.newbyteorder("<")))
                listing.append([section, name, arrays[-1].dtype.str, len(value)])
            else:
                fields[section][name] = value
    header = json.dumps({"fields": fields, "arrays": listing}, default=lambda number: number.item()).encode()
    version = (
        3
        if "matrix" in sections.get("factor", ())
        or "is_auto" in sections["analysis"]
        or sections["analysis"].get("form") == UNSYMMETRIC
        else 2
        if {"form", "kept_order"} & set(sections["analysis"])
        else 1
    )
    preamble, digest = PREAMBLE.pack(MAGIC, version, len(header), sum(a.nbytes for a in arrays)), hashlib.sha256()
    with replacing(path) as file:
        for part in (memoryview(preamble + header), *(array.view(np.uint8).data for array in arrays)):
            digest.update(part)
            file.write(part)
        file.write(digest.digest())


def read_archive(path: str | os.PathLike[str]) -> Sections:
    with open(path, "rb") as file:
        preamble = file.read(PREAMBLE.size)
        if not MAGIC.startswith(preamble[: len(MAGIC)]):
            raise InputError(f"{path} was not written by cholsolve.save, or is corrupt; read_matrix reads matrix files")
        if len(preamble) < PREAMBLE.size:
            raise InputError(f"{path} is truncated: it has only {len(preamble)} bytes")
        _, version, header_size, arrays_size = PREAMBLE.unpack(preamble)
        if version > VERSION:
            raise InputError(
                f"{path} has format version {version}, newer than this release's {VERSION}: upgrade cholsolve"
            )
        rest = memoryview(file.read())
    if len(rest) < header_size + arrays_size + DIGEST_SIZE:
        missing = header_size + arrays_size + DIGEST_SIZE - len(rest)
        raise InputError(f"{path} is truncated or corrupt: {missing} bytes are missing")
    digest = hashlib.sha256(preamble)
    digest.update(rest[:-DIGEST_SIZE])
    if digest.digest() != rest[-DIGEST_SIZE:]:
        raise InputError(f"{path} is corrupt: its checksum does not match")
    try:
        return _sections(json.loads(bytes(rest[:header_size])), rest[header_size:-DIGEST_SIZE])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is corrupt: its header is malformed ({error!r})") from None


def _sections(header: dict[str, Any], payload: memoryview) -> Sections:
    sections, offset = header["fields"], 0
    for section, name, dtype, length in header["arrays"]:
        if dtype not in ARRAY_TYPES:
            raise ValueError(f"unknown array type {dtype}")
        sections[section][name] = array = np.frombuffer(payload, dtype, length, offset)
        offset += array.nbytes
    return sections
