"""The formats that SciPy and NumPy read for us: MATLAB .mat, .npz and .npy."""

import inspect
import io
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from cholsolve.errors import InputError, Message, Remedy
from cholsolve.io.assemble import PATTERN_ONLY, check_size
from cholsolve.io.unwrap import require_room
from cholsolve.io.variables import Array, Variables
from cholsolve.runtime.libraries import prepare_import

Content = TypeVar("Content")
MATLAB = re.compile(rb"MATLAB [57]\.\d MAT-file|.{124}(?:\x00\x01IM|\x01\x00MI)", re.DOTALL)
COMPRESSED_ELEMENT = 15


def is_matlab(content: bytes) -> bool:
    return MATLAB.match(content) is not None or _is_version_4(content)


def _is_version_4(content: bytes) -> bool:
    """It has no signature, but starts with a type code, two sizes, a flag and a name."""
    for order, machine in (("<", 0), (">", 1000)):
        kind, _, _, is_complex, length = struct.unpack(f"{order}5I", content[:20].ljust(20, b"\xff"))
        if (
            0 <= kind - machine <= 52
            and is_complex <= 1
            and re.fullmatch(rb"\w+\0", content[20 : 20 + min(length, 99)])
        ):
            return True
    return False


def matlab_variables(content: bytes) -> Variables:
    prepare_import("scipy.io")
    from scipy.io import loadmat, whosmat

    if content.startswith(b"MATLAB 7.3"):
        raise InputError("MATLAB 7.3 files are HDF5, which is not read: save it with -v7, or as Matrix Market")
    require_room(_read(_unpacked_size, content, "MATLAB") // 2)
    # Newer versions of SciPy warn unless they are told which kind of sparse object to return.
    options = {"spmatrix": False} if "spmatrix" in inspect.signature(loadmat).parameters else {}
    loaded = _read(partial(loadmat, **options), content, "MATLAB")
    with suppress(InputError):  # the listing fails on some objects that loadmat passes over
        # SciPy gives a logical array as one of bytes.
        loaded |= {name: loaded[name] != 0 for name, _, kind in _read(whosmat, content, "MATLAB") if kind == "logical"}
    return dict(pair for name, value in loaded.items() if name[:2] != "__" for pair in _flattened(name, value))


def _unpacked_size(file: io.BytesIO) -> int:
    """What the compressed variables of a MATLAB file say that they hold."""
    order, total = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:]), 0
    while order and len(tag := file.read(8)) == 8:
        (kind, size), start = struct.unpack(f"{order}2I", tag), file.tell()
        if kind == COMPRESSED_ELEMENT:
            total += struct.unpack(f"{order}2I", zlib.decompressobj().decompress(file.read(min(size, 1024)), 8))[1]
        file.seek(start + size)
    return total


def _flattened(name: str, value: object) -> Iterator[tuple[str, Array | None]]:
    """The arrays within structs and cells, by the names that MATLAB would use."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        for number, record in enumerate(value.ravel("F"), 1):
            for field in value.dtype.names:
                yield from _flattened(f"{name}{f'({number})' * (value.size > 1)}.{field}", record[field])
    elif isinstance(value, np.ndarray) and value.dtype == object:
        for number, item in enumerate(value.ravel("F"), 1):
            yield from _flattened(f"{name}{{{number}}}", item)
    else:
        yield name, value if sp.issparse(value) or np.asarray(value).dtype.kind in "biufc" else None


def parse_npz(content: bytes, name: str | None) -> Array:
    """A sparse matrix from `save_npz`, or the array `name` from `savez`."""
    members = _read(lambda file: zipfile.ZipFile(file).infolist(), content, "NumPy .npz")
    require_room(sum(member.file_size for member in members) // 2)
    if name is None:
        return _read(
            sp.load_npz, content, "SciPy sparse .npz", Remedy("For an array from numpy.savez, give its {}", name=...)
        )
    return _read(lambda file: np.load(file)[name], content, "NumPy .npz")


def parse_npy(content: bytes) -> Array:
    return _read(np.load, content, "NumPy .npy")


def _read(reader: Callable[[io.BytesIO], Content], content: bytes, kind: str, *remedies: Remedy) -> Content:
    try:
        return reader(io.BytesIO(content))
    except Exception as error:  # these readers raise a dozen kinds on a damaged file
        cause = f"not a readable {kind} file: it is truncated, corrupt or holds something else ({error})"
        raise InputError(Message(cause, *remedies)) from None


def as_csr(matrix: Array) -> sp.csr_array:
    """A vector becomes one column. Single precision is kept, and all else becomes double."""
    if matrix.dtype.kind == "b":
        raise InputError(PATTERN_ONLY)
    matrix = matrix.reshape(-1, 1) if len(matrix.shape) == 1 else matrix
    if len(matrix.shape) != 2 or matrix.dtype.kind not in "iufc":
        raise InputError(f"the file holds a {matrix.dtype} array of shape {matrix.shape}, not a matrix")
    check_size(matrix.shape, matrix.size)
    if hasattr(matrix, "check_format"):
        try:
            matrix.check_format(full_check=True)  # converting trusts the indices
        except ValueError as error:
            raise InputError(f"the matrix in the file is corrupt ({error})") from None
    code = matrix.dtype.char
    return sp.csr_array(matrix.astype(code if code in "fF" else complex if matrix.dtype.kind == "c" else float))
