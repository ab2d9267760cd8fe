"""Saving and loading analyses and factors."""

import os

from cholsolve.analysis import Analysis
from cholsolve.errors import InputError
from cholsolve.factor import Factor
from cholsolve.io.archive import read_archive, write_archive
from cholsolve.ldl_factor import LdlFactor
from cholsolve.records import DEFINITE


def save(path: str | os.PathLike[str], item: Analysis | Factor) -> None:
    """Write an analysis, or a factor with its analysis. The file is replaced whole or not at all."""
    if isinstance(item, Analysis):
        write_archive(path, {"analysis": item.__getstate__()})
    elif isinstance(item, Factor):
        item._whole_step()  # a failed step must not replace a good checkpoint
        state = item.__getstate__()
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
        factor = Factor.__new__(Factor if analysis._structure.form == DEFINITE else LdlFactor)
        factor.__setstate__({**sections["factor"], "analysis": analysis})
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path} is intact, but does not hold a valid analysis or factor ({error!r})") from None
    return factor
