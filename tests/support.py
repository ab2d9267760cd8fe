"""Matrices, oracles and ways to run programs, for all the tests."""

import json
import os
import platform
import re
import subprocess
import sys
import textwrap
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

ROOT = Path(__file__).resolve().parent.parent
RELEASES = sorted((ROOT / "tests/promises/releases").iterdir())
BLAS_LIBRARIES = ["openblas", "mkl"] if platform.machine() == "x86_64" else ["openblas"]
needs_mkl = pytest.mark.skipif("mkl" not in BLAS_LIBRARIES, reason="MKL exists only for x86-64")


def promised(part):
    """The entries of one part of each release's recorded interface, as test parameters."""
    interfaces = {release.name: json.loads((release / "interface.json").read_text()) for release in RELEASES}
    return [
        pytest.param(name, facts, id=f"{version}-{name}")
        for version, interface in interfaces.items()
        for name, facts in interface[part].items()
    ]


def public_data(*parts):
    folder = os.environ.get("CHOLSOLVE_TEST_DATA")
    if not folder and not os.environ.get("CI"):
        pytest.skip("CHOLSOLVE_TEST_DATA does not name the folder of public matrices")
    return Path(folder, *parts)


def poisson(*sides):
    lines = [sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n)) for n in sides]
    A = sp.csr_array(reduce(sp.kronsum, lines))
    A.eliminate_zeros()
    A.sort_indices()
    return A


def neumann(*sides):
    A = poisson(*sides)
    return sp.csr_array(A - sp.diags(A @ np.ones(A.shape[0])))


def random_spd(n, density, seed=0, dtype=np.float64):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((n, n)) + (1j * rng.standard_normal((n, n)) if np.dtype(dtype).kind == "c" else 0)
    half = np.tril(values * (rng.random((n, n)) < density), -1)
    dense = half + half.conj().T
    return sp.csr_array((dense + np.diag(abs(dense).sum(axis=1) + rng.uniform(0.5, 2, n))).astype(dtype))


def hermitian_like(A, dtype, seed=0):
    """A with its spectrum kept, but in another dtype, and with complex phases if that is complex."""
    if np.dtype(dtype).kind != "c":
        return A.astype(dtype)
    phases = sp.diags(np.exp(1j * np.random.default_rng(seed).uniform(0, 6, A.shape[0])))
    rotated = phases @ A @ phases.conj()
    return sp.csr_array((rotated + rotated.conj().T) / 2).astype(dtype).sorted_indices()


def vectors(*shape, dtype=np.float64, seed=1):
    rng = np.random.default_rng(seed)
    return (
        rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else 0)
    ).astype(dtype)


def with_entry(A, i, j, value):
    changed = sp.lil_array(A)
    changed[i, j] = value
    return changed.tocsr()


def backward_error(A, x, b):
    return abs(A @ x - b).max() / (abs(A).sum(axis=1).max() * abs(x).max() + abs(b).max())


def assert_solves(factor, A, tolerance=1e-14):
    for shape in [(A.shape[0],), (A.shape[0], 5)]:
        b = vectors(*shape, dtype=factor.dtype)
        assert backward_error(A, factor.solve(b), b) < tolerance


def run(*command, env=None, status=0, **options):
    done = subprocess.run(
        list(map(str, command)), env=os.environ | (env or {}), capture_output=True, text=True, timeout=600, **options
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def run_python(code, env=None, **options):
    """Run code in a new process that can import this module. Returns what it printed."""
    preamble = f"import sys; sys.path.insert(0, {str(ROOT / 'tests')!r})\n"
    return run(sys.executable, "-c", preamble + textwrap.dedent(code), env=env, **options).stdout


def compiled_with_petsc(source, folder):
    search = {"PKG_CONFIG_PATH": f"{os.environ['PETSC_DIR']}/lib/pkgconfig"}
    flags = run("pkg-config", "--cflags", "--libs", "PETSc", env=search).stdout.split()
    run("mpicc", source, *flags, "-pthread", "-lm", "-o", program := folder / source.stem)
    return program


def code_blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
