"""Reading the options database under a PC's prefix."""

import math
from collections.abc import Callable, Iterator, Mapping
from importlib.util import find_spec
from typing import Any, NamedTuple

from petsc4py import PETSc

from cholsolve import InputError
from cholsolve.inputs.options import FactorOptions, product_for
from cholsolve.systems.settings import Settings
from petsc_plugin.bindings.capi import option_text

AUTO = "auto"
TRUTH = dict.fromkeys(("true", "yes", "on", "1", ""), True) | dict.fromkeys(("false", "no", "off", "0"), False)


class Option(NamedTuple):
    parse: Callable[[str], object]  # raises KeyError or ValueError
    valid: str
    purpose: str


def _one_of(purpose: str, *names: str, **aliases: object) -> Option:
    meanings = {name: name for name in names} | aliases
    return Option(meanings.__getitem__, f"one of {', '.join(filter(None, meanings))}", purpose)


def _number(purpose: str, kind: type, least: float, **aliases: object) -> Option:
    def parse(text: str) -> object:
        if text not in aliases and math.isfinite(value := kind(text)) and value >= least:
            return value
        return aliases[text]

    bound = f" of {least} or more" if math.isfinite(least) else ""
    names = [f"a {'whole' if kind is int else 'finite'} number{bound}", *filter(None, aliases)]
    return Option(parse, " or ".join(names), purpose)


def _indices(text: str) -> tuple[int, ...]:
    if not all(word.isdecimal() for word in text.split(",")):
        raise ValueError(text)
    return tuple(map(int, text.split(",")))


FOR_ANALYZE = {
    "ordering": _one_of("The fill-reducing ordering", "auto", "metis", "amd", "amf", "natural", "dissection"),
    "reorder": _one_of("The order within supernodes", "pr", "tsp", none=None),
    "merge": _number("The share by which merging supernodes may grow L", float, 0, none=None),
    "triangle": _one_of("The only triangle to read", "lower", "upper", none=None),
    "last": Option(_indices, "a list of row numbers, such as 0,5,7", "The unknowns to eliminate last"),
}
FOR_CHOICES = {
    "form": _one_of(
        "The factorization, in place of definite; auto takes any square matrix", "cholesky", "ldl", "lu", AUTO
    ),
    "definite": _one_of("False takes indefinite and singular matrices, by L D L^H with pivoting", AUTO, **TRUTH),
    "hermitian": _one_of("False takes a complex symmetric matrix", **TRUTH),
    "distribute": _one_of("Spread the factor over the ranks, or gather the matrix to one", AUTO, **TRUTH),
}
FOR_FACTOR = {
    "method": _one_of("The factorization method", "rlb", "rl", "ll", "mf", "column"),
    "blas": _one_of("The BLAS library", "auto", "mkl", "openblas"),
    "threads": _number("The most threads to use", int, 1),
    "schedule": _one_of("A task graph, or one supernode after another", "auto", "serial"),
    "kernels": _one_of("Our vector tiles, or BLAS alone", "auto", "blas"),
    "dtype": _one_of("The factor's precision", "float64", "float32", "complex128", "complex64"),
    "check": _number("The test of symmetry, or its tolerance", float, 0, **TRUTH),
    "compress": _number("The tolerance for compressing a Cholesky factor, on which solves iterate", float, 0, **TRUTH),
}
FOR_STEPS = {
    "shift": _number("Added to the diagonal", float, -math.inf),
    "incremental": _one_of("Recompute only what a change reaches", **TRUTH),
    "stepper": _one_of("Reuse, update or iterate on the last factor wherever that is faster", **TRUTH),
    "refine": _number("The most steps of iterative refinement", int, 0),
}
ORDERINGS = dict.fromkeys(("nd", "metisnd"), "metis" if find_spec("pymetis") else "dissection") | {"qmd": "amd"}
ORDERINGS |= dict.fromkeys(("external", "natural_or_nd", "1wd", "rowlength", "spectral", "wbm"), "auto")
SHIFT_TYPES = ("none", "nonzero", "positive_definite", "inblocks")  # in the order of MatFactorShiftType
LIKE_PCCHOLESKY = {
    "mat_ordering_type": _one_of("The ordering, by PETSc's name", "natural", "amd", "rcm", **ORDERINGS),
    "shift_type": _one_of("The shifts to try after a failure", *SHIFT_TYPES),
    "shift_amount": _number("The first of those shifts", float, 0),
    "zeropivot": _number("Fail on a pivot that is no larger", float, 0),
}
OURS = FOR_ANALYZE | FOR_CHOICES | FOR_FACTOR | FOR_STEPS


def _spellings(family: str) -> Iterator[tuple[str, str, Option]]:
    """Each option's name here, its name in PETSc's database, and itself."""
    yield from ((name, f"{family}_{name}", option) for name, option in OURS.items())
    yield from ((name, f"pc_factor_{name}", option) for name, option in LIKE_PCCHOLESKY.items())


def read_options(owner: PETSc.Object, family: str) -> dict[str, Any]:
    """The values of the options that are set. `family` is "pc_cholsolve" or "mat_cholsolve"."""
    prefix, found = owner.getOptionsPrefix() or "", {}
    for name, spelling, option in _spellings(family):
        if (text := option_text(owner, prefix + spelling)) is not None:
            try:
                found[name] = option.parse(text.lower())
            except (KeyError, ValueError):
                raise InputError(f"-{prefix}{spelling} must be {option.valid}, not {text!r}") from None
    return found


def without_withdrawn(options: Mapping[str, Any]) -> dict[str, Any]:
    """A PCFactorSet call withdraws an option of PCCHOLESKY by setting it to None."""
    return {name: value for name, value in options.items() if value is not None or name not in LIKE_PCCHOLESKY}


def analysis_options(options: Mapping[str, Any]) -> dict[str, Any]:
    ordering = options.get("mat_ordering_type")
    return ({"ordering": ordering} if ordering else {}) | _among(options, FOR_ANALYZE)


def settings_from(options: Mapping[str, Any], threads: int) -> Settings:
    form, hermitian = options.get("form"), options.get("hermitian")
    definite: Any = options.get("definite", True) if form is None else {"cholesky": True, "ldl": False}.get(form, AUTO)
    product_for(definite is True, hermitian is not False)
    if options.get("compress") and options.get("zeropivot") is not None:
        raise InputError("-pc_factor_zeropivot needs the pivots of an exact factor: drop it, or the option compress")
    return Settings(
        FactorOptions(**_among({"threads": threads, **options}, FOR_FACTOR)),
        definite=hermitian is not False and (None if definite == AUTO else definite),
        hermitian=hermitian,
        may_be_inexact="check" not in options,
        may_be_unsymmetric=form in ("lu", AUTO),
        may_be_symmetric=form != "lu",
        **_among(options, FOR_STEPS),
        shift_type=options.get("shift_type", "none"),
        shift_amount=options.get("shift_amount"),
        zero_pivot=options.get("zeropivot"),
    )


def _among(options: Mapping[str, Any], names: Mapping[str, Option]) -> dict[str, Any]:
    return {name: options[name] for name in names if name in options}


def print_help_if_asked(owner: PETSc.Object, family: str) -> None:
    if option_text(owner, "help") is not None:
        prefix = owner.getOptionsPrefix() or ""
        lines = (f"  -{prefix}{name}: {option.purpose}: {option.valid}" for _, name, option in _spellings(family))
        PETSc.Sys.Print("\n".join(["cholsolve options", *lines]), comm=owner.comm)
