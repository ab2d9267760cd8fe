"""Object files of compiled kernels: those that came with the package, and those that were compiled here.

A file's name depends on all that its machine code does: its source and our compiler's, the types of the arguments, the
instruction set and the operating system. The code does not depend on the versions of numba, llvmlite or Python. So a
file that is found always fits, and any number of installations and MPI ranks can share a folder.
"""

import contextlib
import hashlib
import json
import marshal
import os
import re
import sys
import uuid
from functools import cache
from importlib import resources
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from cholsolve.runtime.processor import target
from cholsolve.runtime.settings import CACHE_DIR, CHECKS_BOUNDS, OPTIMIZATION
from cholsolve.runtime.signatures import Kind

PACKAGE = Path(__file__).resolve().parent.parent
SHIPPED = "compiled"  # the folder within the package that a wheel's build fills
COMPILER = "cholsolve.compiler.objects"  # which imports the rest of its folder
DIGEST_SIZE = 32


def directories() -> list[Path]:
    """Where compiled code is looked for. The first that is writable receives it."""
    if CACHE_DIR:
        return [Path(CACHE_DIR) / "cholsolve"]
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    own = [] if getattr(sys, "frozen", False) else [PACKAGE / "__pycache__"]  # a frozen program's may be temporary
    return own + ([Path(home) / "cholsolve"] if os.path.isabs(home) else [])


@cache
def source_stamp(module: str) -> bytes:
    """A digest of a module's code and of all that it imports from this package, wherever its loader keeps them."""
    folder = str(PACKAGE.parent.joinpath(*module.split(".")[:-1]))  # `importlib.util` would import the parent package
    spec: Any = sys.modules[module].__spec__ if module in sys.modules else PathFinder.find_spec(module, [folder])
    if (source := _source(spec)) is not None:
        content, imported = source, re.findall(r"^from (cholsolve[\w.]+) import", source.decode(), re.MULTILINE)
    else:
        code = spec.loader.get_code(module)
        content = marshal.dumps(code, 2)
        imported = [name for name in code.co_names if name.startswith("cholsolve.")]
    return hashlib.sha256(content + b"".join(map(source_stamp, imported))).digest()


def _source(spec: Any) -> bytes | None:
    """A frozen program names source files whether or not it has them."""
    with contextlib.suppress(OSError):
        return spec.loader.get_data(spec.origin.removesuffix("c")).replace(b"\r\n", b"\n")
    return None


def platform_key() -> list[str]:
    """All that machine code depends on besides its source and its arguments: processor, system and settings."""
    system = re.sub(r"[\d.]+$", "", target().triple.split("-", 2)[2])  # without the vendor, or a version
    settings = f"NUMBA_OPT {OPTIMIZATION}, bounds checks {CHECKS_BOUNDS}"
    return [f"{target().architecture} {target().cpu}", system, settings]


def symbol_for(module: str, function: str, kinds: Kind) -> str:
    """The name of a compiled function, and of its file."""
    facts = f"{kinds}{platform_key()}{target().unit}".encode() + source_stamp(COMPILER) + source_stamp(module)
    return f"{function.strip('_')}_{hashlib.sha256(facts).hexdigest()[:20]}"


@cache
def _shipped_folder() -> Any:
    return resources.files("cholsolve") / SHIPPED


def shipped_kernels() -> str:
    """Whether the kernels that came with the package are in use, or else why not."""
    folder = _shipped_folder()
    names = [file for file in folder.iterdir() if file.name.endswith(".json")] if folder.is_dir() else []
    if not (manifests := [json.loads(file.read_text()) for file in names]):
        return "none: this copy was not installed from a wheel, so kernels compile at first use"
    for part, mine in enumerate(platform_key()):
        offered = sorted({manifest["platform"][part] for manifest in manifests})
        if not (manifests := [manifest for manifest in manifests if manifest["platform"][part] == mine]):
            return f"not in use: they are for {' or '.join(offered)}, and this is {mine.strip()}"
    changed = [module for module, stamp in manifests[0]["sources"].items() if source_stamp(module).hex() != stamp]
    if changed:
        return f"not all in use: the source of {changed[0]} is missing, or has changed since they were built"
    return f"in use: {manifests[0]['kernels']} for {target().architecture} with {target().unit.name} tiles"


def find(symbol: str) -> tuple[bytes, str] | None:
    """The object code, and whether it was "shipped" or "cached". A damaged file is passed over."""
    folders = [(_shipped_folder(), "shipped"), *((path, "cached") for path in directories())]
    for folder, origin in folders:
        with contextlib.suppress(OSError, KeyError):
            content = (folder / f"{symbol}.kernel").read_bytes()
            if content[:DIGEST_SIZE] == hashlib.sha256(content[DIGEST_SIZE:]).digest():
                return content[DIGEST_SIZE:], origin
    return None


def store(symbol: str, code: bytes, folders: list[Path]) -> None:
    for folder in folders:
        partial = folder / f"{uuid.uuid4().hex}.partial"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(hashlib.sha256(code).digest() + code)
            partial.replace(folder / f"{symbol}.kernel")
            return
        except OSError:  # on Windows, also when another process is reading the same file
            with contextlib.suppress(OSError):
                partial.unlink()
