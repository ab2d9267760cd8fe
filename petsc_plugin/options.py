"""Reading the options database under a PC's prefix."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from petsc4py import PETSc

from cholsolve import InputError
from petsc_plugin.records import Settings

Parser = Callable[[str], Any]


def _one_of(*names: str, **aliases: Any) -> Parser:
    meanings = {name: name for name in names} | aliases

    def parse(text: str) -> Any:
        if text not in meanings:
            raise ValueError(f"one of {', '.join(meanings)}")
        return meanings[text]

    return parse


def _number(kind: type, least: float, **aliases: Any) -> Parser:
    def parse(text: str) -> Any:
        if text in aliases:
            return aliases[text]
        try:
            if math.isfinite(value := kind(text)) and value >= least:
                return value
        except ValueError:
            pass
        bound = f" of {least} or more" if math.isfinite(least) else ""
        raise ValueError(" or ".join([f"a {'whole' if kind is int else 'finite'} number{bound}", *aliases]))

    return parse


def _flag(text: str) -> bool:
    truth = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)
    return _one_of(**truth)(text or "true")


def _indices(text: str) -> tuple[int, ...]:
    if not all(word.isdecimal() for word in text.split(",")):
        raise ValueError("a list of row numbers, such as 0,5,7")
    return tuple(map(int, text.split(",")))


FOR_ANALYZE = {
    "ordering": _one_of("auto", "metis", "amd", "amf", "natural", "dissection"),
    "reorder": _one_of("pr", "tsp", none=None),
    "merge": _number(float, 0, none=None),
    "triangle": _one_of("lower", "upper", none=None),
    "last": _indices,
}
FOR_FACTOR = {
    "method": _one_of("rlb", "rl", "ll", "mf", "column"),
    "blas": _one_of("auto", "mkl", "openblas"),
    "threads": _number(int, 1),
    "schedule": _one_of("auto", "serial"),
    "kernels": _one_of("auto", "blas"),
    "dtype": _one_of("float64", "float32", "complex128", "complex64"),
    "check": _flag,
}
FOR_STEPS = {"shift": _number(float, -math.inf), "incremental": _flag, "refine": _number(int, 0)}
LIKE_PCCHOLESKY = {
    "mat_ordering_type": _one_of("natural", "amd", "rcm", qmd="amd", nd="metis", metisnd="metis", external="auto"),
    "shift_type": _one_of("none", "nonzero", "positive_definite", "inblocks"),
    "shift_amount": _number(float, 0),
    "zeropivot": _number(float, 0),
}


def read_settings(prefix: str | None) -> Settings:
    ours, theirs = f"{prefix or ''}pc_cholsolve_", _read(f"{prefix or ''}pc_factor_", LIKE_PCCHOLESKY)
    ordering = {"ordering": theirs["mat_ordering_type"]} if "mat_ordering_type" in theirs else {}
    return Settings(
        analyze=ordering | _read(ours, FOR_ANALYZE),
        factor=_read(ours, FOR_FACTOR),
        **_read(ours, FOR_STEPS),
        shift_type=theirs.get("shift_type", "none"),
        shift_amount=theirs.get("shift_amount"),
        zero_pivot=theirs.get("zeropivot"),
    )


def _read(prefix: str, parsers: Mapping[str, Parser]) -> dict[str, Any]:
    database, found = PETSc.Options(), {}
    for name, parse in parsers.items():
        if database.hasName(prefix + name):
            text = database.getString(prefix + name, "") or ""
            try:
                found[name] = parse(text.lower())
            except ValueError as valid:
                raise InputError(f"-{prefix}{name} must be {valid}, not {text!r}") from None
    return found
