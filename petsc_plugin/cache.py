"""The process's most recently used analyses, for codes that make a new Mat, KSP or context at every step."""

import threading
from typing import Any, NamedTuple

from cholsolve import Analysis
from petsc_plugin.records import Pattern

CAPACITY = 8


class Entry(NamedTuple):
    pattern: Pattern
    options: dict[str, Any]
    analysis: Analysis
    is_one_sided: bool  # it was analysed as one triangle only because the other is empty


_entries: list[Entry] = []
_lock = threading.Lock()


def find(pattern: Pattern, options: dict[str, Any]) -> Entry | None:
    with _lock:
        for index, entry in enumerate(_entries):
            if entry.options == options and pattern.equals(entry.pattern):
                _entries.insert(0, _entries.pop(index))
                return entry
    return None


def remember(entry: Entry) -> None:
    with _lock:
        _entries[:] = [entry, *_entries[: CAPACITY - 1]]


def clear_cache() -> None:
    """Forget all cached analyses. Preconditioners that are using one keep it."""
    with _lock:
        _entries.clear()
