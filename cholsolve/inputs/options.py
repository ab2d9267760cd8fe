"""The options of `analyze` and `factor`."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from cholsolve.errors import InputError, Message, Remedy, UnknownOptionError
from cholsolve.inputs.arrays import distinct_indices
from cholsolve.records import COMPLEX_SYMMETRIC, DEFINITE, INDEFINITE, UNSYMMETRIC, Dtype, Ints
from cholsolve.runtime.machine import default_threads

CHOICES: dict[str, tuple[str | None, ...]] = {
    "ordering": ("auto", "metis", "amd", "amf", "natural", "dissection"),
    "form": (None, "cholesky", "ldl", "lu", "auto"),
    "reorder": ("pr", "tsp", None),
    "triangle": (None, "lower", "upper"),
    "method": ("rlb", "rl", "ll", "mf", "column"),
    "blas": ("auto", "mkl", "openblas"),
    "schedule": ("auto", "serial"),
    "kernels": ("auto", "blas"),
}
PARALLEL_FROM = 2000  # unknowns; a smaller analysis is over before a thread has woken
USUAL_TOLERANCE = 3e-5  # of compression
DTYPES = ("float64", "float32", "complex128", "complex64")


@dataclass(frozen=True)
class AnalysisOptions:
    ordering: str | ArrayLike = "auto"
    reorder: str | None = "pr"
    merge: float | None = None
    triangle: str | None = None
    last: ArrayLike | None = None
    definite: bool = True
    hermitian: bool = True
    threads: int | None = None
    keep_order: bool = False
    form: str | None = None

    def __post_init__(self) -> None:
        _check_choices(self, ["form"])
        product_for(self.definite and self.form in (None, "cholesky"), self.hermitian)
        if self.form == "cholesky" and not self.definite:
            raise InputError("form='cholesky' needs a definite matrix, but definite=False was given")
        if not isinstance(self.keep_order, bool | np.bool_):
            raise InputError(f"keep_order must be True or False, not {self.keep_order!r}")
        if self.keep_order and isinstance(self.ordering, str) and self.ordering != "natural":
            raise InputError(
                f"keep_order=True needs an order to keep: ordering='natural' or a permutation, not {self.ordering!r}"
            )
        if self.keep_order and self.product != DEFINITE:
            raise InputError("keep_order=True needs a definite matrix, because pivoting changes the order")
        if self.threads is not None:
            whole_number(self.threads, "threads", 1)
        is_named = self.ordering is None or isinstance(self.ordering, str)
        _check_choices(self, ["reorder", "triangle"] + ["ordering"] * is_named)
        if self.merge is not None and (isinstance(self.merge, bool) or real_number(self.merge, "merge") < 0):
            raise InputError(f"merge must be None or a storage budget of 0 or more, such as 0.125, not {self.merge!r}")

    @property
    def product(self) -> int:
        """For "auto", the most general."""
        if self.form in ("lu", "auto"):
            return UNSYMMETRIC
        return product_for(self.definite and self.form != "ldl", self.hermitian)

    def threads_for(self, n: int) -> int:
        return 1 if n < PARALLEL_FROM else int(self.threads or default_threads())

    def last_unknowns(self, n: int) -> Ints:
        return np.empty(0, np.int32) if self.last is None else distinct_indices(self.last, n, "last")

    def ordering_for(self, n: int) -> str | Ints:
        """The name of an ordering, or a checked permutation."""
        if isinstance(self.ordering, str):
            return self.ordering
        perm = distinct_indices(self.ordering, n, "the permutation given as ordering")
        if len(perm) != n:
            raise InputError(f"the permutation given as ordering has {len(perm)} entries, but the matrix has {n} rows")
        return perm


@dataclass(frozen=True)
class FactorOptions:
    method: str = "rlb"
    blas: str = "auto"
    threads: int | None = None
    schedule: str = "auto"
    kernels: str = "auto"
    dtype: DTypeLike | None = None
    check: bool | float = True
    compress: bool | float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.compress, bool | np.bool_):
            object.__setattr__(self, "compress", USUAL_TOLERANCE if self.compress else False)
        elif self.compress is not None:
            if not (isinstance(self.compress, numbers.Real) and 0 < float(self.compress) < 1):
                raise InputError(
                    f"compress must be False or a tolerance between 0 and 1, such as 1e-4, not {self.compress!r}"
                )
            object.__setattr__(self, "compress", float(self.compress))
        _check_choices(self, ["method", "blas", "schedule", "kernels"])
        if self.threads is not None:
            whole_number(self.threads, "threads", 1)
        is_flag = isinstance(self.check, bool | np.bool_)
        if not (is_flag or (isinstance(self.check, numbers.Real) and 0 <= float(self.check) < 1)):
            raise InputError(f"check must be True, False or a tolerance below 1, such as 1e-6, not {self.check!r}")
        object.__setattr__(self, "check", bool(self.check) if is_flag else float(self.check))
        if self.dtype is not None and _dtype_name(self.dtype) not in DTYPES:
            raise InputError(f"dtype must be None or one of {', '.join(DTYPES)}, not {self.dtype!r}")

    @property
    def is_serial(self) -> bool:
        return self.schedule == "serial" or self.method != "rlb"

    @property
    def uses_tiles(self) -> bool:
        return self.kernels == "auto" and self.method == "rlb"

    def dtype_for(self, values: Dtype) -> Dtype:
        if self.dtype is not None:
            return np.dtype(_dtype_name(self.dtype))
        return np.dtype(values.char if values.char in "fF" else "D" if values.kind == "c" else "d")


ANALYSIS_OPTIONS = tuple(field.name for field in fields(AnalysisOptions))
FACTOR_OPTIONS = (*(field.name for field in fields(FactorOptions)), "shift", "progress")


def split_options(options: Mapping[str, Any]) -> tuple[AnalysisOptions, dict[str, Any]]:
    """For a call that takes the options of both steps: those of the analysis, and those of the factor."""
    valid = dict.fromkeys(ANALYSIS_OPTIONS + FACTOR_OPTIONS)
    refuse_unknown({name: value for name, value in options.items() if name not in valid}, valid)
    for_analysis = AnalysisOptions(**{name: value for name, value in options.items() if name in ANALYSIS_OPTIONS})
    return for_analysis, {name: value for name, value in options.items() if name in FACTOR_OPTIONS}


def product_for(definite: object, hermitian: object) -> int:
    for name, value in (("definite", definite), ("hermitian", hermitian)):
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {value!r}")
    if definite and not hermitian:
        remedy = Remedy("give {}", definite=False, hermitian=False)
        raise InputError(Message("a complex symmetric matrix is not definite", remedy))
    return DEFINITE if definite else INDEFINITE if hermitian else COMPLEX_SYMMETRIC


def refuse_unknown(unknown: Mapping[str, object], valid: Iterable[str]) -> None:
    if unknown:
        raise UnknownOptionError(f"unknown option {next(iter(unknown))!r}; the valid ones are {', '.join(valid)}")


def real_number(value: object, name: str) -> float:
    if not (type(value) is float or isinstance(value, numbers.Real)) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite real number, not {value!r}")
    return float(value)


def whole_number(value: object, name: str, least: int) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}")
    return int(value)


def check_progress(progress: Callable[[float], object] | None) -> None:
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be None or a function of the fraction done, not {progress!r}")


def _check_choices(options: object, names: list[str]) -> None:
    for name in names:
        value = getattr(options, name)
        if not (value is None or isinstance(value, str)) or value not in CHOICES[name]:
            valid = ", ".join(map(repr, CHOICES[name])) + (" or a permutation" if name == "ordering" else "")
            raise InputError(f"{name} must be one of {valid}, not {value!r}")


def _dtype_name(dtype: DTypeLike) -> str | None:
    try:
        return str(np.dtype(dtype).name)
    except (TypeError, ValueError):
        return None
