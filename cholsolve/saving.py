"""Saving and loading analyses and factors."""

import os
import sys
from types import ModuleType

from cholsolve.analysis import Analysis
from cholsolve.errors import InputError
from cholsolve.factor import Factor
from cholsolve.forms.state import require_success
from cholsolve.io.archive import read_archive, write_archive
from cholsolve.stepping.reuse import Step

# Released pickles name these classes in modules that are gone.
for _module, _name, _class in (("cholsolve.ldl_factor", "LdlFactor", Factor), ("cholsolve.reuse", "Step", Step)):
    setattr(sys.modules.setdefault(_module, ModuleType(_module)), _name, _class)


def save(path: str | os.PathLike[str], item: Analysis | Factor) -> None:
    """Write an analysis, or a factor with its analysis. The file is replaced whole or not at all."""
    if isinstance(item, Analysis):
        write_archive(path, {"analysis": item.__getstate__()})
    elif isinstance(item, Factor):
        state = item.__getstate__()
        require_success(state["failure"])  # a failed step must not replace a good checkpoint
        write_archive(path, {"analysis": state.pop("analysis").__getstate__(), "factor": state})
    else:
        raise InputError(f"save(path, item) takes an Analysis or a Factor, not {type(item).__name__}")


def load(path: str | os.PathLike[str]) -> Analysis | Factor:
    """Read what `save` wrote, on any machine. Nothing in the file is executed."""
    sections = read_archive(path)
    analysis = Analysis.__new__(Analysis)
    try:
        analysis.__setstate__(sections["analysis"])
        if "factor" not in sections:
            return analysis
        factor = Factor.__new__(Factor)
        factor.__setstate__({**sections["factor"], "analysis": analysis})
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path} is intact, but does not hold a valid analysis or factor ({error!r})") from None
    return factor
