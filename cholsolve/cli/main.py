"""Parsing the command line, printing the report, and turning errors into exit codes."""

import argparse
import json
import math
import sys
import warnings
from collections.abc import Mapping, Sequence

import cholsolve
from cholsolve.cli import commands
from cholsolve.errors import Message, value_text
from cholsolve.inputs.options import CHOICES, DTYPES
from cholsolve.io.petsc_scalars import SCALAR_BYTES
from cholsolve.io.request import DECIMAL_MARKS, SYMMETRIES
from cholsolve.runtime.machine import readable_size

FAILED, INTERRUPTED = 1, 130  # argparse exits with 2
FLAGS_WITH_VALUES = {
    "form",
    "name",
    "rhs-name",
    "rhs-decimal",
    "rhs-scalar",
    "mass-name",
    "mass-decimal",
    "mass-scalar",
    "mass-symmetry",
    "decimal",
    "scalar",
    "symmetry",
    "triangle",
    "check",
    "ordering",
    "blas",
    "dtype",
    "refine",
}


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(_with_negative_ends(sys.argv[1:] if arguments is None else arguments))
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cholsolve.IllConditionedWarning)
            warnings.simplefilter("always", UserWarning)
            report = options.run(options)
    except KeyboardInterrupt:
        print("\ncholsolve: interrupted", file=sys.stderr)
        return INTERRUPTED
    except (cholsolve.CholsolveError, OSError, MemoryError) as error:
        message = Message.of(error).worded(_as_flags)
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}"
        print(f"cholsolve: error: {message}", file=sys.stderr)
        if options.json:
            print(json.dumps({"error": message, "type": type(error).__name__}))
        return FAILED
    shown = [each.message for each in caught if isinstance(each.message, RuntimeWarning | UserWarning)]
    doubts = [Message.of(each).worded(_as_flags) for each in shown]
    for doubt in doubts:
        print(f"cholsolve: warning: {doubt}", file=sys.stderr)
    if options.json:
        finite = {key: None if isinstance(v, float) and not math.isfinite(v) else v for key, v in report.items()}
        print(json.dumps({**finite, "warnings": doubts}, indent=2))
    else:
        print("\n".join(_line(key, value) for key, value in report.items()))
    return 0


def _with_negative_ends(words: Sequence[str]) -> list[str]:
    """argparse takes -inf and -1e3 for flags, unless a space comes first."""
    ends = {at + step for at, word in enumerate(words) if word == "--between" for step in (1, 2)}
    return [f" {word}" if at in ends and not word.startswith("--") else word for at, word in enumerate(words)]


def _as_flags(options: Mapping[str, object]) -> str | None:
    if "definite" in options:
        return None if options["definite"] else "--complex-symmetric" if "hermitian" in options else "--indefinite"
    flags = (f"--{name} {value_text(value)}".rstrip() for name, value in options.items())
    return " ".join(flags) if options.keys() <= FLAGS_WITH_VALUES else None


def _line(key: str, value: object) -> str:
    if key == "modes" and isinstance(value, list):
        rows = (f"{i:5}{mode['eigenvalue']:20.10g}{mode['frequency']:20.10g}" for i, mode in enumerate(value, 1))
        return "\n".join([f"\n{'mode':>5}{'eigenvalue':>20}{'frequency, Hz':>20}", *rows])
    if isinstance(value, float):
        value = f"{value:.3g} s" if key.endswith("_seconds") else f"{value:.3g}"
    elif isinstance(value, int):
        value = readable_size(value) if key.endswith("_bytes") else f"{value:,}"
    elif isinstance(value, dict):
        value = ", ".join(f"{count:,} {name}" for name, count in value.items())
    elif isinstance(value, list):
        value = ", ".join(value)
    label = key.replace("_seconds", " time").replace("_bytes", " memory").replace("_", " ")
    return f"{label:18}{'not found' if value is None else value}"


def _parser() -> argparse.ArgumentParser:
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument("--json", action="store_true", help="print the report as JSON")
    file = argparse.ArgumentParser(add_help=False, parents=[common])
    file.add_argument("matrix", metavar="MATRIX", help="a matrix file in any supported format")
    file.add_argument("--name", help="the variable to read, such as K or S.K, if the file holds several")
    file.add_argument("--decimal", choices=DECIMAL_MARKS, help="the decimal mark of tables, if it is ambiguous")
    file.add_argument("--scalar", choices=SCALAR_BYTES, help="the scalar type of PETSc files, if it is ambiguous")
    file.add_argument("--symmetry", choices=SYMMETRIES, help="how triplets of one triangle give the other")
    file.add_argument("--ordering", choices=CHOICES["ordering"], default="auto")
    file.add_argument("--triangle", choices=("lower", "upper"), help="read only this triangle")
    matrix = argparse.ArgumentParser(add_help=False, parents=[file])
    indefinite = "take any symmetric matrix, by L D L^H with pivoting"
    matrix.add_argument("--indefinite", dest="definite", action="store_false", help=indefinite)
    form = "auto takes any square matrix, by the cheapest form that is right"
    matrix.add_argument("--form", choices=CHOICES["form"][1:], help=form)
    symmetric = "take a complex matrix that equals its plain transpose; implies --indefinite"
    matrix.add_argument("--complex-symmetric", dest="hermitian", action="store_false", help=symmetric)

    parser = argparse.ArgumentParser(prog="cholsolve", description="Sparse Cholesky for simulations.")
    parser.add_argument("--version", action="version", version=f"cholsolve {cholsolve.__version__}")
    add = parser.add_subparsers(required=True, metavar="COMMAND").add_parser

    solve = add("solve", parents=[matrix], help="solve A x = b, and report the times and the backward error")
    solve.add_argument("--rhs", metavar="FILE", help="the right-hand sides, as columns (default: A times ones)")
    solve.add_argument("--rhs-name", metavar="NAME", help="the variable that holds them")
    solve.add_argument("--rhs-decimal", choices=DECIMAL_MARKS, help="--decimal, for their file alone")
    solve.add_argument("--rhs-scalar", choices=SCALAR_BYTES, help="--scalar, for their file alone")
    solve.add_argument("--check", type=float, default=True, metavar="TOLERANCE", help="the asymmetry to accept")
    solve.add_argument("-o", "--output", metavar="FILE", help="write x: .npy, .mtx, or else plain text")
    solve.add_argument("--threads", type=int, metavar="N")
    solve.add_argument("--blas", choices=CHOICES["blas"], default="auto")
    solve.add_argument("--method", choices=CHOICES["method"], default="rlb")
    solve.add_argument("--dtype", choices=DTYPES, help="the factor's precision")
    solve.add_argument("--refine", type=int, default=0, metavar="N", help="the most refinement steps to take")
    solve.set_defaults(run=commands.solve)

    analyze = add("analyze", parents=[matrix], help="report the fill, flops and memory of a factorization")
    analyze.add_argument("--plot", nargs="?", const="factor.png", metavar="FILE", help="draw the factor (%(const)s)")
    analyze.set_defaults(run=commands.analyze)

    modes = add("modes", parents=[file], help="list the eigenvalues and frequencies of K x = w M x, with none missing")
    modes.add_argument("mass", metavar="MASS", nargs="?", help="the file of M (default: the identity)")
    modes.add_argument("--mass-name", metavar="NAME", help="the variable that holds M, in MASS or else in MATRIX")
    modes.add_argument("--mass-decimal", choices=DECIMAL_MARKS, help="--decimal, for M alone")
    modes.add_argument("--mass-scalar", choices=SCALAR_BYTES, help="--scalar, for M alone")
    modes.add_argument("--mass-symmetry", choices=SYMMETRIES, help="--symmetry, for M alone")
    which = modes.add_mutually_exclusive_group()
    which.add_argument("-k", type=int, help=f"the lowest K modes (default: {commands.USUAL_MODES})")
    which.add_argument("--between", nargs=2, type=float, metavar=("A", "B"), help="all with these eigenvalues")
    which.add_argument("--hertz", nargs=2, type=float, metavar=("A", "B"), help="all with these frequencies")
    modes.add_argument("--check", type=float, default=True, metavar="TOLERANCE", help="the asymmetry to accept")
    modes.add_argument("-o", "--output", metavar="FILE", help="write the vectors: .npy, .mtx, or else plain text")
    modes.add_argument("--threads", type=int, metavar="N")
    modes.set_defaults(run=commands.modes, hermitian=True, form=None)

    add("info", parents=[common], help="show the BLAS, vector width, threads and PETSc").set_defaults(run=commands.info)

    warmup = add("warmup", parents=[common], help="compile now, for containers and MPI jobs")
    warmup.add_argument("--dtype", choices=DTYPES, action="append", help="may be repeated (default: float64)")
    warmup.add_argument("--all", action="store_true", help="also the other methods, orderings and features")
    warmup.set_defaults(run=commands.warmup)
    return parser
