"""The process's most recently used analyses, for codes that make a new Mat, KSP or context at every step."""

import threading
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cholsolve.inputs.canonical import canonical_form
from cholsolve.inputs.options import AnalysisOptions
from cholsolve.inputs.pattern import Pattern, checked_copy, missing_diagonal
from cholsolve.structure.analyses import Analyses

CAPACITY = 8


class Entry(NamedTuple):
    pattern: Pattern
    options: dict[str, Any]
    analyses: Analyses
    missing_diagonal: int | None


_entries: list[Entry] = []
_lock = threading.Lock()


def entry_for(pattern: Pattern, options: dict[str, Any]) -> Entry:
    """It may keep the pattern."""
    with _lock:
        for index, entry in enumerate(_entries):
            if entry.options == options and pattern.equals(entry.pattern):
                _entries.insert(0, _entries.pop(index))
                return entry
    ordering: dict[str, Any] = {"ordering": _cuthill_mckee(pattern)} if options.get("ordering") == "rcm" else {}
    analysis_options = AnalysisOptions(**options | ordering)
    canonical = canonical_form(checked_copy(pattern), analysis_options.triangle, True, may_be_one_sided=True)
    missing = None if canonical.entry_map.slots is None else missing_diagonal(pattern.n, *pattern.coordinates())
    entry = Entry(pattern, options, Analyses(canonical, analysis_options), missing)
    with _lock:
        _entries[:] = [entry, *_entries[: CAPACITY - 1]]
    return entry


def clear_cache() -> None:
    """Forget all cached analyses. Preconditioners that are using one keep it."""
    with _lock:
        _entries.clear()


def _cuthill_mckee(pattern: Pattern) -> Any:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    matrix = sp.csr_array((np.ones(len(pattern.inner)), pattern.inner, pattern.outer), (pattern.n, pattern.n))
    return reverse_cuthill_mckee(matrix) if matrix.nnz else "natural"
