"""The disk cache of compiled kernels.

numba's own notices edits to a function's file but not to its helpers', cannot be read from a read-only
install, and keeps an index that MPI ranks race for. This one keeps a file per compiled signature,
stamped with every source file that went into it.
"""

import contextlib
import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import config, serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

PACKAGE = Path(__file__).resolve().parent.parent


def directories() -> list[Path]:
    """Where compiled code is looked for. The first that is writable receives it."""
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR) / "cholsolve"]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [PACKAGE / "__pycache__", *([Path(user_cache) / "cholsolve"] if os.path.isabs(user_cache) else [])]


@cache
def source_stamp(module: str) -> bytes:
    """A digest of a module's source and of all that it imports from this package."""
    source = PACKAGE.parent.joinpath(*module.split(".")).with_suffix(".py").read_bytes()
    imported = re.findall(rb"^from (cholsolve[\w.]+) import", source, re.MULTILINE)
    return hashlib.sha256(source + b"".join(source_stamp(name.decode()) for name in imported)).digest()


@cache
def announce_compilation() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("cholsolve: compiling kernels for this machine; later runs reuse them ...", file=sys.stderr)


class KernelCache(NullCache):  # type: ignore[misc]  # numba is untyped
    def __init__(self, function: Callable[..., Any]) -> None:
        self._module, self._name = function.__module__, function.__name__
        self._stamp = source_stamp(self._module)

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # all that loading needs; refreshing the context, as numba does, takes 0.3 s
        for directory in directories():
            try:
                content = (directory / self._file_name(signature, context)).read_bytes()
            except OSError:
                continue
            seal, payload = content[:32], content[32:]
            if seal == self._seal(payload):
                return CompileResult._rebuild(context, *pickle.loads(payload))
        announce_compilation()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        payload = serialize.dumps(compiled._reduce())
        for directory in directories():
            partial = directory / f"{uuid.uuid4().hex}.partial"
            try:
                directory.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(self._seal(payload) + payload)
                partial.replace(directory / self._file_name(signature, compiled.target_context))
                return
            except OSError:
                with contextlib.suppress(OSError):
                    partial.unlink()

    def _seal(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._stamp + payload).digest()

    def _file_name(self, signature: Any, context: Any) -> str:
        build = (numba.__version__, sys.version_info[:2], config.BOUNDSCHECK, context.codegen().magic_tuple())
        variant = hashlib.sha256(f"{signature}{build}".encode()).hexdigest()[:20]
        return f"{self._module}.{self._name}-{variant}.nbc"
