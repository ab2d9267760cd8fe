"""Programs that were not written for us: one in C, and the manual's snippets for other packages."""

import os
import re
import sys

import pytest
from support import ROOT, code_blocks, run

OPTIONS = ["-ksp_type", "preonly", "-pc_type", "python", "-pc_python_type", "petsc_plugin.CholeskyPC"]


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_unmodified_c_program(ranks, tmp_path):
    search = {"PKG_CONFIG_PATH": f"{os.environ['PETSC_DIR']}/lib/pkgconfig"}
    flags = run("pkg-config", "--cflags", "--libs", "PETSc", env=search).stdout.split()
    run("mpicc", ROOT / "examples/petsc_host.c", *flags, "-o", tmp_path / "host")
    command = ["mpiexec", "-n", ranks, tmp_path / "host", "-python", sys.executable, *OPTIONS, "-ksp_view", "-log_view"]
    printed = run(*command, env={"PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path])}).stdout
    errors = [float(error) for error in re.findall(r"^error (.*)", printed, re.MULTILINE)]
    assert len(errors) == 5
    assert max(errors) < 1e-13
    assert re.search(r"analyses: 1 .*factorizations: 5 ", printed)
    assert re.search(r"^CholsolveFactor +5 ", printed, re.MULTILINE)


@pytest.mark.parametrize("code", code_blocks(ROOT / "docs/petsc.md"), ids=lambda code: code.split("\n")[0])
def test_the_python_in_the_manual_runs(code, tmp_path):
    assert "assert " in code
    run(sys.executable, "-c", code, cwd=tmp_path)
