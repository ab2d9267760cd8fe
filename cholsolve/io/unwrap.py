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
from pathlib import Path, PurePosixPath

from cholsolve.errors import InputError

DECOMPRESSORS = {rb"\x1f\x8b": gzip.decompress, rb"BZh[1-9]1AY&SY": bz2.decompress, rb"\xfd7zXZ\x00": lzma.decompress}
MATRIX_SUFFIXES = {".mtx", ".mm", ".rb", ".hb", ".rsa", ".rua", ".mat", ".npz"}
MOST_LAYERS = 4
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_content(path: str | os.PathLike[str]) -> bytes:
    content = Path(path).read_bytes()
    try:
        for _ in range(MOST_LAYERS):
            if decompress := next((f for magic, f in DECOMPRESSORS.items() if re.match(magic, content)), None):
                content = decompress(content)
            elif content[257:262] == b"ustar" and content[262:263] in b"\0 " and b"\0" in content[:257]:
                content = _main_member(content)
    except InputError:
        raise
    except (EOFError, OSError, ValueError, lzma.LZMAError, tarfile.TarError, zlib.error) as error:
        raise InputError(f"the compressed file or archive is truncated or corrupt ({error})") from None
    if not content:
        raise InputError("the file is empty")
    return content


def as_text(content: bytes) -> str:
    """Lower-case text with \\n line ends. Only comments hold anything but ASCII, so code pages do not matter."""
    encoding = next((name for mark, name in BYTE_ORDER_MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content[:8].count(0) >= 3:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    text = content.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a\0")
    text = re.sub("\r+\n?", "\n", text) if "\r" in text else text
    return text.replace("\xa0", " ").replace("\u2212", "-").lower()


def _main_member(content: bytes) -> bytes:
    """The SuiteSparse collection packs NAME/NAME.mtx with extras such as NAME/NAME_b.mtx."""
    with tarfile.open(fileobj=io.BytesIO(content)) as archive:
        files = {PurePosixPath(member.name): member for member in archive if member.isfile()}
        names = [name for name in files if not name.name.startswith(".")]
        matrices = [name for name in names if MATRIX_SUFFIXES & set(map(str.lower, name.suffixes))] or names
        main = [
            name for name in matrices if all(other.name.startswith((name.name, name.stem + "_")) for other in matrices)
        ]
        main = main or [name for name in matrices if name.stem == name.parent.name]
        if len(main) != 1:
            raise InputError(
                f"cannot tell which of the archive's files is the matrix: unpack one of {[*map(str, names)]}"
            )
        member = archive.extractfile(files[main[0]])
        assert member is not None
        return member.read()
