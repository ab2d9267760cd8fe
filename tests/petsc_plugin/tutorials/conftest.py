"""Building and running PETSc's and SLEPc's tutorials, unedited, from where Debian's packages put them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, run

PETSC, SLEPC = Path(os.environ["PETSC_DIR"]), Path("/usr/lib/slepcdir/slepc-real")
VERSION = re.findall(r"\d+\.\d+", PETSC.parent.name)[0]
FOLDERS = {
    "ksp": PETSC / "share/petsc/examples/src/ksp/ksp/tutorials",
    "snes": PETSC / "share/petsc/examples/src/snes/tutorials",
    "ts": PETSC / "share/petsc/examples/src/ts/tutorials",
    "tao": PETSC / "share/petsc/examples/src/tao/unconstrained/tutorials",
    "bound": PETSC / "share/petsc/examples/src/tao/bound/tutorials",
    "eps": Path("/usr/share/slepc", VERSION, "share/slepc/examples/src/eps/tutorials"),
    "petsc4py": Path("/usr/share/doc/python-petsc4py-doc/examples/demo"),
    "slepc4py": Path("/usr/share/doc/python-slepc4py-doc/examples/demo"),
}


@pytest.fixture(scope="session")
def loading(tmp_path_factory):
    """The options that load the solver type."""
    return run(
        sys.executable, "-m", "petsc_plugin", "--load-only", "--folder", tmp_path_factory.mktemp("loader")
    ).stdout


@pytest.fixture(scope="session")
def tutorial(tmp_path_factory):
    """Runs one, such as "ksp/ex2.c". Returns what it printed, and a last line with its exit status."""
    work = tmp_path_factory.mktemp("tutorials")
    search = {"PKG_CONFIG_PATH": f"{PETSC}/lib/pkgconfig:{SLEPC}/lib/pkgconfig"}
    flags = run("pkg-config", "--cflags", "--libs", "slepc", "petsc", env=search).stdout.split()

    def command(name):
        source, built = FOLDERS[name.split("/")[0]] / name.split("/", 1)[1], work / name.replace("/", "-")[:-2]
        if source.suffix == ".py":
            return [sys.executable, "-B", source]
        if not built.exists():
            compiler = ["mpicc"] if source.suffix == ".c" else ["mpif90", "-ffree-line-length-none"]
            run(*compiler, source, *flags, "-lm", "-o", built, cwd=work)
        return [built]

    def launch(name, ranks, options):
        env = os.environ | {"PETSC_OPTIONS": f"{options} -nox", "SLEPC_DIR": str(SLEPC), "MPLBACKEND": "agg"}
        if "-python " in options:  # only the Python PC needs anything from the environment
            env["PYTHONPATH"] = os.pathsep.join([str(ROOT), *sys.path])
        if name.endswith(".py"):  # where PETSc would start a second Python
            env["PETSC_OPTIONS"] = env["PETSC_OPTIONS"].replace(f"-python {sys.executable}", "")
        program = ["mpiexec", "-n", str(ranks), *command(name)]
        done = subprocess.run(program, cwd=work, env=env, capture_output=True, text=True, timeout=300, check=False)
        return f"{done.stdout}{done.stderr}\nstatus {done.returncode}"

    return launch
