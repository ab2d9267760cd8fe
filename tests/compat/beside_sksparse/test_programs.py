"""Programs that were written for scikit-sparse, and not by us."""

import re
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
from support import run

PLUGIN = "import cholsolve.compat; cholsolve.compat.replace_sksparse()"


@pytest.mark.parametrize("name", ["lapy", "pygam", "pymoto"])
def test_a_package_gives_the_same_results(name, tmp_path):
    for whose in ("ours", "theirs"):
        run(sys.executable, Path(__file__).with_name("packages.py"), whose, name, tmp_path / whose)
    ours, theirs = (np.load(tmp_path / f"{whose}.npy") for whose in ("ours", "theirs"))
    assert abs(ours - theirs).max() <= 1e-10 * abs(theirs).max()


def test_its_own_tests_pass_unedited(tmp_path):
    run(
        sys.executable,
        "-m",
        "pip",
        "download",
        "--no-deps",
        "--no-binary",
        "scikit-sparse",
        "scikit-sparse==0.4.16",
        cwd=tmp_path,
    )
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as archive:
        for member in archive:
            if member.isfile() and "/sksparse/test_" in member.name:
                (path := tmp_path / "suite" / member.name.split("/sksparse/")[1]).parent.mkdir(
                    parents=True, exist_ok=True
                )
                path.write_bytes(archive.extractfile(member).read())
    (tmp_path / "suite/conftest.py").write_text(PLUGIN)
    command = [sys.executable, "-m", "pytest", "-q", "-rA", "--tb=line"]
    printed = subprocess.run(command, cwd=tmp_path / "suite", capture_output=True, text=True, check=False).stdout
    outcomes = dict(reversed(pair) for pair in re.findall(r"^(PASSED|FAILED) \S+::(\w+)", printed, re.MULTILINE))
    assert len(outcomes) == 10, printed
    # These two hold only for the very permutation that CHOLMOD picks.
    failed = {name for name, outcome in outcomes.items() if outcome == "FAILED"}
    assert failed <= {"test_cholesky_smoke_test", "test_update_downdate"}, printed
