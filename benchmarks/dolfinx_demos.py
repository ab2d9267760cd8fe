"""DOLFINx's demos, unedited, with their own solvers and then with `-cholsolve_replace all` and `replace_scipy()`.

It compares the norm of every Function that a demo has made, or else of its `x`, and counts our factorizations.
"""

import argparse
import json
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np


def run_here(demo, side):
    sys.modules["pyvista"] = None  # the demos then draw nothing
    if side == "ours":
        import cholsolve.compat

        cholsolve.compat.replace_scipy()
    from dolfinx import fem, la
    from mpi4py import MPI
    from petsc4py import PETSc

    functions, initialize = [], fem.Function.__init__
    fem.Function.__init__ = lambda self, *args, **options: functions.append(self) or initialize(self, *args, **options)
    PETSc.Log.begin()
    sys.argv, names = [demo], {}
    with suppress(SystemExit):
        names = runpy.run_path(demo, run_name="__main__")
    norms = [la.norm(function.x) for function in functions] or [np.linalg.norm(names.get("x", 0))]
    facts = {"norms": [float(norm) for norm in norms], "factored": 0}
    if side == "ours":
        facts["factored"] = PETSc.Log.Event("CholsolveFactor").getPerfInfo()["count"]
        facts["factored"] += sum(cholsolve.compat.scipy.cache_info()[:2])
    if MPI.COMM_WORLD.rank == 0:
        Path(f"{side}.json").write_text(json.dumps(facts))


def compare(demo, ranks, options):
    with tempfile.TemporaryDirectory() as work:
        shutil.copytree(demo.parent, work, dirs_exist_ok=True)
        for side, settings in (("usual", {}), ("ours", {"PETSC_OPTIONS": options})):
            command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "mpi4py", __file__, "--side", side, demo]
            done = subprocess.run(command, cwd=work, env=os.environ | settings, capture_output=True, text=True)
            if done.returncode:
                return f"FAILS with {side} solvers\n{done.stdout[-1500:]}{done.stderr[-1500:]}"
        usual, ours = (json.loads(Path(work, f"{side}.json").read_text()) for side in ("usual", "ours"))
    pairs = list(zip(usual["norms"], ours["norms"], strict=True))
    apart = [f"{a:.8g} and {b:.8g}" for a, b in pairs if not np.isclose(a, b, rtol=1e-6, atol=1e-10)]
    return f"{ours['factored']} factorizations, {len(pairs) - len(apart)} of {len(pairs)} norms agree {apart or ''}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("demos", type=Path, nargs="+")
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--side", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.side:
        run_here(str(arguments.demos[0]), arguments.side)
    else:
        replacing = subprocess.check_output([sys.executable, "-m", "petsc_plugin", "--replace"], text=True).strip()
        for path in arguments.demos:
            print(f"{path.stem}, {arguments.ranks} ranks: {compare(path.resolve(), arguments.ranks, replacing)}")
