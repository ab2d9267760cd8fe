"""Undoing what happens to a file on its way to us: compression, archiving, and editors' encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import tarfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

from cholsolve.errors import InputError, Message, Remedy
from cholsolve.runtime.machine import available_bytes, fits_in_memory, readable_size

DECOMPRESSORS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
ALWAYS_UNTAPERED, MOST_COMPRESSION = 256 << 20, 200  # bytes, and the ratio that is believed beyond them
COPIES = 6  # reading a file takes up to this many times its size in memory
PIECE = 1 << 22
MATRIX_SUFFIXES = {".mtx", ".mm", ".rb", ".hb", ".rsa", ".rua", ".mat", ".npz"}
MOST_LAYERS = 4
NO_BREAK_THOUSANDS = re.compile(r"(?<![\d.])(?<!\d,)[1-9]\d{0,2}(?:\xa0\d{3})+(?!\d)")
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_content(path: str | os.PathLike[str], member: str | None = None) -> tuple[bytes, bool]:
    """The innermost content, and whether it came from an archive, of which `member` may name a file."""
    require_room(os.path.getsize(path))
    content, was_archived = Path(path).read_bytes(), False
    stored = len(content)
    try:
        for _ in range(MOST_LAYERS):
            if opener := next((f for magic, f in DECOMPRESSORS.items() if re.match(magic, content)), None):
                content = _unpacked(opener, content, stored)
            elif content[257:262] == b"ustar" and content[262:263] in b"\0 " and b"\0" in content[:257]:
                content, was_archived = _main_member(content, member), True
    except InputError:
        raise
    except (EOFError, OSError, ValueError, lzma.LZMAError, tarfile.TarError, zlib.error) as error:
        raise InputError(f"the compressed file or archive is truncated or corrupt ({error})") from None
    if not content:
        raise InputError("the file is empty")
    return content, was_archived


def require_room(size: int) -> None:
    if not fits_in_memory(COPIES * size):
        raise InputError(
            f"the file holds {readable_size(size)} or more, which is too large: reading needs {COPIES} times that, "
            f"and only {readable_size(available_bytes())} of memory are available"
        )


def _unpacked(opener: Callable[[io.BytesIO], Any], packed: bytes, stored: int) -> bytes:
    """Unpack piece by piece, to stop as soon as the result is beyond belief. `stored` is the size on disk."""
    source, result, room = io.BytesIO(packed), io.BytesIO(), available_bytes() / COPIES
    with opener(source) as stream:
        while piece := stream.read(PIECE):
            result.write(piece)
            if result.tell() > max(ALWAYS_UNTAPERED, MOST_COMPRESSION * stored * source.tell() / len(packed)):
                raise InputError(
                    f"the file unpacks to over {MOST_COMPRESSION} times its size, which is the limit beyond "
                    f"{readable_size(ALWAYS_UNTAPERED)}: if it really is that large a matrix, unpack it first"
                )
            if result.tell() > room:
                require_room(result.tell())
    return result.getvalue()


def as_text(content: bytes) -> str:
    """Text with \\n line ends. Only comments and spaces are anything but ASCII, so code pages hardly matter."""
    encoding = next((name for mark, name in BYTE_ORDER_MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content[:8].count(0) >= 3:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    if encoding == "utf-8" and b"\xa0" in content:  # a code page's no-break space
        content = re.sub(rb"(?<=\d)\xa0(?=\d)", "\xa0".encode(), content)
    text = content.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a\0")
    text = re.sub("\r+\n?", "\n", text) if "\r" in text else text
    return text if text.isascii() else _with_plain_spaces(text).replace("\u2212", "-")


def _with_plain_spaces(text: str) -> str:
    """No-break spaces stand between thousands, unless some of them part numbers that cannot be so joined."""
    if "\xa0" not in (text := text.replace("\u202f", "\xa0").replace("\u2009", "\xa0")):
        return text
    joined = NO_BREAK_THOUSANDS.sub(lambda number: number[0].replace("\xa0", ""), text)
    return (text if re.search(r"\d\xa0+[+-]?\d", joined) else joined).replace("\xa0", " ")


def _main_member(content: bytes, wanted: str | None) -> bytes:
    """The SuiteSparse collection packs NAME/NAME.mtx with extras such as NAME/NAME_b.mtx."""
    with tarfile.open(fileobj=io.BytesIO(content)) as archive:
        files = {PurePosixPath(member.name): member for member in archive if member.isfile()}
        names = [name for name in files if not name.name.startswith(".")]
        matrices = [name for name in names if MATRIX_SUFFIXES & set(map(str.lower, name.suffixes))] or names
        main = [
            name for name in matrices if all(other.name.startswith((name.name, name.stem + "_")) for other in matrices)
        ]
        main = main or [name for name in matrices if name.stem == name.parent.name]
        if wanted is not None:
            main = [name for name in names if wanted in (str(name), name.name, name.stem)]
        if len(main) != 1:
            raise InputError(
                Message(
                    "cannot tell which of the archive's files is the matrix",
                    Remedy(f"choose one of {[*map(str, names)]} with {{}}", name=...),
                )
            )
        require_room(files[main[0]].size)
        member = archive.extractfile(files[main[0]])
        assert member is not None
        return member.read()
