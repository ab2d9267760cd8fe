"""The wait for first_job.py in a new process: from a wheel with no cache and no home, and with nothing compiled.

    python benchmarks/first_answer.py [REVISION]

A git revision, if one is given, compiles side by side with this tree.
"""

import os
import subprocess
import sys
import tempfile
import venv
from functools import partial
from pathlib import Path

from timing import side_by_side

ROOT = Path(__file__).resolve().parent.parent
JOB = ROOT / "benchmarks/first_job.py"
run = partial(subprocess.run, check=True)


def from_wheel(folder):
    run([sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", folder, ROOT])
    (wheel,) = folder.glob("*.whl")
    venv.create(folder / "new", with_pip=True)
    run([python := folder / "new/bin/python", "-m", "pip", "install", "-q", wheel])
    seconds = side_by_side({0: partial(run, [python, JOB], env={"HOME": "/dev/null"})})[0]
    assert not list((folder / "new").rglob("__pycache__/*.kernel"))
    print(f"from a wheel of {wheel.stat().st_size / 1e6:.1f} MB: {seconds:.2f} s", flush=True)


def compiling(source):
    with tempfile.TemporaryDirectory() as empty:
        run([sys.executable, JOB], env=os.environ | {"NUMBA_CACHE_DIR": empty, "PYTHONPATH": str(source)})


def from_nothing(folder, revisions):
    sources = {"this tree": ROOT}
    for revision in revisions:
        (source := folder / revision).mkdir()
        run(["tar", "x", "-C", source], input=run(["git", "archive", revision], cwd=ROOT, capture_output=True).stdout)
        sources[revision] = source
    for name, seconds in side_by_side({name: partial(compiling, path) for name, path in sources.items()}, 2).items():
        print(f"with nothing compiled, {name}: {seconds:.1f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        from_wheel(Path(name))
        from_nothing(Path(name), sys.argv[1:])
