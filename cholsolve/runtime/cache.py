"""The disk cache of compiled kernels.

numba's own notices edits to a function's file but not to its helpers', cannot be read from a read-only
install, and keeps an index that MPI ranks race for. This one keeps a file per compiled signature,
named by every source file that went into it.
"""

import contextlib
import hashlib
import importlib.util
import marshal
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import config, serialize
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.typing import Signature

PACKAGE = Path(__file__).resolve().parent.parent
CODE_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT", "ENABLE_AVX")


def directories() -> list[Path]:
    """Where compiled code is looked for. The first that is writable receives it."""
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR) / "cholsolve"]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [PACKAGE / "__pycache__", *([Path(user_cache) / "cholsolve"] if os.path.isabs(user_cache) else [])]


@cache
def source_stamp(module: str) -> bytes:
    """A digest of a module's code and of all that it imports from this package, wherever its loader keeps them."""
    spec: Any = importlib.util.find_spec(module)
    if (source := spec.loader.get_source(module)) is not None:
        content, imported = source.encode(), re.findall(r"^from (cholsolve[\w.]+) import", source, re.MULTILINE)
    else:
        code = spec.loader.get_code(module)
        content, imported = marshal.dumps(code, 2), [name for name in code.co_names if name.startswith("cholsolve.")]
    return hashlib.sha256(content + b"".join(map(source_stamp, imported))).digest()


@cache
def announce_compilation() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("cholsolve: compiling kernels for this machine; later runs reuse them ...", file=sys.stderr)


class KernelCache(NullCache):  # type: ignore[misc]  # numba is untyped
    def __init__(self, function: Callable[..., Any]) -> None:
        self._module, self._name = function.__module__, function.__name__

    def load_overload(self, signature: Signature, context: BaseContext) -> CompileResult | None:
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

    def save_overload(self, signature: Signature, compiled: CompileResult) -> None:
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
        return hashlib.sha256(payload).digest()

    def _file_name(self, signature: Signature, context: BaseContext) -> str:
        """It depends on all that the machine code does, so that different installations can share a folder."""
        python = (sys.implementation.cache_tag, getattr(sys, "abiflags", ""))
        settings = [getattr(config, name, None) for name in CODE_SETTINGS]
        build = (python, numba.__version__, llvmlite.__version__, settings, context.codegen().magic_tuple())
        variant = hashlib.sha256(f"{signature}{build}".encode() + source_stamp(self._module)).hexdigest()[:20]
        return f"{self._module}.{self._name}-{variant}.nbc"
