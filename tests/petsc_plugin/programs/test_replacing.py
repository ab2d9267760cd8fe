"""`-cholsolve_replace`, for programs that name another package in their source, or none."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import compiled_with_petsc, run, run_python


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("replacing")


@pytest.fixture(scope="module")
def loading(folder):
    return run(sys.executable, "-m", "petsc_plugin", "--folder", folder, "--load-only").stdout.split()


@pytest.fixture(scope="module")
def host(folder, loading):
    program = compiled_with_petsc(Path(__file__).with_name("named_packages.c"), folder)
    return lambda ranks, names, *options: ["mpiexec", "-n", str(ranks), program, names, *loading, *options]


def solvers(command):
    printed = run(*command).stdout
    assert "wrong by" not in printed
    return re.findall(r"^solved by (\w+)", printed, re.MULTILINE), printed


@pytest.mark.parametrize("ranks", [1, 3])
def test_every_package_is_replaced_and_the_view_says_so(host, ranks):
    names = "none,mumps,petsc,mkl_pardiso,+superlu_dist"
    used, printed = solvers(host(ranks, names, "-cholsolve_replace", "all", "-ksp_view"))
    assert used == ["cholsolve"] * 5
    assert set(re.findall(r"package used to perform factorization: (\w+)", printed)) == {"cholsolve"}


def test_only_what_is_asked_for_is_replaced(host):
    assert solvers(host(1, "none,mumps,+mumps"))[0] == ["petsc", "mumps", "mumps"]
    used = solvers(host(1, "none,mumps,umfpack", "-cholsolve_replace", "MUMPS,klu"))[0]
    assert used == ["petsc", "cholsolve", "umfpack"]


def test_an_unknown_package_is_refused(host):
    done = subprocess.run(host(1, "none", "-cholsolve_replace", "mumbs"), capture_output=True, text=True, check=False)
    assert done.returncode and "but not mumbs" in done.stdout + done.stderr
    assert "but not 'mumbs'" in run(sys.executable, "-m", "petsc_plugin", "--replace", "mumbs", status=2).stderr


def test_a_python_program_keeps_only_its_incomplete_factors(folder):
    code = """
        from petsc4py import PETSc
        for kind, in_place in (("cholesky", 0), ("lu", 0), ("lu", 1), ("ilu", 1)):
            A = PETSc.Mat().createAIJ(2, csr=([0, 2, 4], [0, 1, 0, 1], [2, -1, -1, 2]))
            (x, b), pc = A.createVecs(), PETSc.PC().create()
            PETSc.Options().insertString(f"-pc_type {kind} -pc_factor_in_place {in_place}")
            pc.setOperators(A), pc.setFromOptions(), b.set(1), pc.apply(b, x)
            print(pc.getFactorMatrix().getType(), abs(x.array - 1).max() < 1e-14)
    """
    options = run(sys.executable, "-m", "petsc_plugin", "--folder", folder, "--replace").stdout.strip()
    assert run_python(code, {"PETSC_OPTIONS": options}).splitlines() == ["cholsolve True"] * 3 + ["seqaij True"]


def test_loading_does_not_show_petscs_libraries_to_the_rest_of_a_python_program(loading):
    """DOLFINx would then get another library's ParMETIS, and another partition."""
    code = """
        import ctypes
        from petsc4py import PETSc
        print(hasattr(ctypes.CDLL(None), "MatCreate"))
    """
    assert run_python(code, {"PETSC_OPTIONS": " ".join(loading)}) == run_python(code) == "False\n"
