"""Programs that were not written for us: one in C, and the manual's snippets for other packages."""

import os
import platform
import re
import sys

import pytest
from support import RELEASES, ROOT, code_blocks, compiled_with_petsc, run, run_python

OPTIONS = ["-ksp_type", "preonly", "-pc_type", "python", "-pc_python_type", "petsc_plugin.CholeskyPC"]


@pytest.fixture
def host(tmp_path):
    program = [compiled_with_petsc(ROOT / "examples/petsc_host.c", tmp_path), "-python", sys.executable, *OPTIONS]
    env = {"PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path])}
    return lambda ranks, *options: run("mpiexec", "-n", ranks, *program, *options, env=env).stdout


def test_help_lists_our_options(host):
    assert "-pc_cholsolve_ordering: " in host(1, "-help")


@pytest.mark.skipif(platform.machine() != "x86_64", reason="most other processors cannot trap")
def test_a_host_that_traps_floating_point_errors():
    code = f"""
        import ctypes
        from petsc4py import PETSc
        A = PETSc.Mat().createAIJ(2, csr=([0, 2, 4], [0, 1, 0, 1], [2, -1, -1, 2]))
        (libm := ctypes.CDLL("libm.so.6")).feenableexcept(13)
        PETSc.Options().insertString({" ".join(OPTIONS)!r})
        (ksp := PETSc.KSP().create()).setOperators(A)
        ksp.setFromOptions()
        for _ in range(3):  # not through the KSP, which itself divides by zero after a failure
            ksp.getPC().apply(*A.createVecs())
            print(ksp.getPC().getPythonContext().failure is None, libm.fegetexcept())
            A.scale(-1)
    """
    assert run_python(code).split() == ["True", "13", "False", "13", "True", "13"]


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_unmodified_c_program(host, ranks):
    printed = host(ranks, "-ksp_view", "-log_view")
    errors = [float(error) for error in re.findall(r"^error (.*)", printed, re.MULTILINE)]
    assert len(errors) == 5
    assert max(errors) < 1e-13
    assert re.search(r"analyses: 1 .*factorizations: 5 ", printed)
    assert re.search(r"^CholsolveFactor +5 ", printed, re.MULTILINE)


@pytest.mark.parametrize("code", code_blocks(ROOT / "docs/petsc.md"), ids=lambda code: code.split("\n")[0])
def test_the_python_in_the_manual_runs(code, tmp_path):
    assert "assert " in code
    run(sys.executable, "-c", code, cwd=tmp_path)


def test_the_commands_in_the_manual_run(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    env = {"PKG_CONFIG_PATH": f"{os.environ['PETSC_DIR']}/lib/pkgconfig", "XDG_CACHE_HOME": str(tmp_path / "cache")}
    commands = "".join(code_blocks(ROOT / "docs/petsc.md", "sh")).replace("python -m", f"{sys.executable} -m")
    printed = run("bash", "-ec", commands, env=env, cwd=tmp_path).stdout
    errors = [float(error) for error in re.findall(r"^error (.*)", printed, re.MULTILINE)]
    assert len(errors) == 15
    assert max(errors[:10]) < 1e-13
    assert "distributed over 3 ranks" in printed


@pytest.mark.parametrize("program", [path for release in RELEASES for path in sorted(release.glob("programs/petsc*"))])
def test_the_programs_of_released_manuals_run_unchanged(program, tmp_path):
    assert "assert " in program.read_text()
    run(sys.executable, program, cwd=tmp_path)


@pytest.mark.parametrize("ranks", [1, 3])
def test_vibration_modes_with_slepc(ranks):
    printed = run("mpiexec", "-n", ranks, sys.executable, ROOT / "examples/slepc_modes.py", "--size", 20).stdout
    assert printed.count(") ok\n") == 2
