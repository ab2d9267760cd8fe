"""The subcommands. Each returns its report."""

import os
import subprocess
import sys
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

import cholsolve
from cholsolve.accuracy.backward_error import backward_error
from cholsolve.cli.picture import draw_factor
from cholsolve.cli.progress import progress_bar
from cholsolve.cli.reading import read_first, read_mass, read_rhs
from cholsolve.cli.warmup import compile_kernels
from cholsolve.inputs.vectors import right_hand_side
from cholsolve.io.atomic import replacing
from cholsolve.records import Floats
from cholsolve.runtime.libraries import prepare_import
from cholsolve.runtime.loader import LOADED

Report: TypeAlias = dict[str, Any]

USUAL_MODES = 10
PETSC_PROBE = """
import numpy
from petsc4py import PETSc
print(*PETSc.Sys.getVersion(), sep=".", end=" ")
print(f"({numpy.dtype(PETSc.ScalarType)}, {numpy.dtype(PETSc.IntType)} indices)")
"""


def solve(options: Namespace) -> Report:
    _refuse_to_overwrite(options.output, options.matrix)
    times: Report = {}
    with _timed(times, "read"):
        first = read_first(options)
        A = first.matrix
        b = read_rhs(options, first) if options.rhs else A @ np.ones((A.shape[1], 1), A.dtype)
    if options.rhs:
        b = right_hand_side(b.T if len(b) == 1 < A.shape[0] else b, A.shape[0])
    with _timed(times, "analyze"):
        analysis = _analyze(A, options)
    with _timed(times, "factor"), progress_bar("factoring") as progress:
        settings = {name: getattr(options, name) for name in ("threads", "blas", "method", "dtype", "check")}
        factor = analysis.factor(A, progress=progress, **settings)
    if options.triangle:
        A = _mirrored(A, options.triangle, options.hermitian)
        b = b if options.rhs else A @ np.ones_like(b)
    with _timed(times, "solve"):
        x = factor.solve(b, refine=options.refine)
    error = backward_error(A, x, b)
    if options.output:
        _write_vectors(options.output, x)
    inertia: Report = (
        {"inertia": factor.inertia._asdict()}
        if options.hermitian and (not options.definite or options.form == "ldl") and options.form in (None, "ldl")
        else {}
    )
    inertia |= {"form": factor.form} if options.form else {}
    return {**_sizes(A, analysis), **inertia, "threads": factor.threads, **times, "backward_error": error}


def analyze(options: Namespace) -> Report:
    times: Report = {}
    with _timed(times, "read"):
        A = read_first(options).matrix
    with _timed(times, "analyze"):
        analysis = _analyze(A, options)
    report = {**_sizes(A, analysis), "supernodes": analysis.num_supernodes, "blocks": analysis.num_blocks, **times}
    if options.plot:
        draw_factor(analysis, os.path.basename(options.matrix), options.plot)
        report["plot"] = options.plot
    return report


def modes(options: Namespace) -> Report:
    for path in filter(None, (options.matrix, options.mass)):
        _refuse_to_overwrite(options.output, path)
    times: Report = {}
    with _timed(times, "read"):
        first = read_first(options)
        K = first.matrix
        M = read_mass(options, first) if options.mass or options.mass_name else None
    band = options.between if options.hertz is None else _band_of(*options.hertz)
    k = min(USUAL_MODES, K.shape[0]) if band is None and options.k is None else options.k
    with _timed(times, "modes"), progress_bar("finding modes") as progress:
        settings = {name: getattr(options, name) for name in ("ordering", "triangle", "check", "threads")}
        values, vectors = cholsolve.modes(K, M, k, between=band, progress=progress, **settings)
    if options.output:
        _write_vectors(options.output, vectors)
    frequencies = np.sign(values) * np.sqrt(abs(values)) / (2 * np.pi)
    table = [{"eigenvalue": w, "frequency": f} for w, f in zip(values.tolist(), frequencies.tolist(), strict=True)]
    return {"n": K.shape[0], **times, "modes": table}


def info(_: Namespace) -> Report:
    versions = {name: _version_of(name) for name in ("numpy", "scipy", "numba", "pymetis")}
    # Importing PETSc starts MPI, and a broken one can take the process down.
    probe = subprocess.run([sys.executable, "-c", PETSC_PROBE], capture_output=True, text=True, check=False)
    petsc = probe.stdout.strip() if probe.returncode == 0 else None
    return {"version": cholsolve.__version__, **cholsolve.info(), "petsc": petsc, **versions}


def warmup(options: Namespace) -> Report:
    report: Report = {"dtypes": options.dtype or ["float64"]}
    with _timed(report, "warmup"), progress_bar("compiling") as progress:
        compile_kernels(report["dtypes"], options.all, progress)
    return {**report, "kernels": dict(Counter(loaded.origin for loaded in LOADED.values()))}


def _version_of(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


@contextmanager
def _timed(report: Report, phase: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    report[f"{phase}_seconds"] = time.perf_counter() - start


def _refuse_to_overwrite(output: str | None, matrix: str) -> None:
    if output and os.path.exists(output) and os.path.samefile(output, matrix):
        raise cholsolve.InputError(f"the output would overwrite the matrix {matrix}: choose another file")


def _band_of(low: float, high: float) -> tuple[float, float]:
    """From 0 Hz, it also has the rigid modes that the digits in a file have left slightly negative."""
    if not 0 <= low <= high:
        raise cholsolve.InputError(f"--hertz A B needs 0 <= A <= B, but got {low:g} and {high:g}")
    first, last = 2 * np.pi * low, 2 * np.pi * high
    return first * first if low else -np.inf, last * last


def _analyze(A: sp.csr_array, options: Namespace) -> cholsolve.Analysis:
    form = {"definite": options.definite and options.hermitian, "hermitian": options.hermitian, "form": options.form}
    return cholsolve.analyze(A, ordering=options.ordering, triangle=options.triangle, **form)


def _sizes(A: sp.csr_array, analysis: cholsolve.Analysis) -> Report:
    rows, columns = A.tocoo().row, A.tocoo().col
    triangle = max(int((rows >= columns).sum()), int((rows <= columns).sum()), 1)
    return {
        "n": analysis.n,
        "nnz_A": int(A.nnz),
        "nnz_L": analysis.nnz,
        "fill": analysis.nnz / triangle,
        "flops": analysis.flops,
        "factor_bytes": analysis.factor_bytes,
        "ordering": analysis.ordering,
    }


def _mirrored(A: sp.csr_array, triangle: str, hermitian: bool) -> sp.csr_array:
    kept, strict = (sp.tril(A), sp.tril(A, -1)) if triangle == "lower" else (sp.triu(A), sp.triu(A, 1))
    return (kept + (strict.conj() if hermitian else strict).T).tocsr()


def _write_vectors(path: str, x: Floats) -> None:
    prepare_import("scipy.io")
    from scipy.io import mmwrite

    with replacing(path) as file:
        if path.lower().endswith(".npy"):
            np.save(file, x[:, 0] if x.shape[1] == 1 else x)
        elif path.lower().endswith(".mtx"):
            mmwrite(file, x, precision=17, symmetry="general")
        else:
            np.savetxt(file, x, "%.17g")
