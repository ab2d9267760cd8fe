"""The solver type in a compiled host that does more than start, solve and stop."""

import re
import sys
from pathlib import Path

import pytest
from support import compiled_with_petsc, run

pytestmark = pytest.mark.parametrize("ranks", [1, 3])


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    program = compiled_with_petsc(Path(__file__).with_name("life_cycles.c"), folder := tmp_path_factory.mktemp("host"))
    ours = run(sys.executable, "-m", "petsc_plugin", "--folder", folder).stdout.split()

    def launch(ranks, ways, *options):
        env = {"MPIEXEC_TIMEOUT": "120", "LC_ALL": "C.UTF-8"}
        return run("mpiexec", "-n", ranks, program, ways, *ours, *options, env=env).stdout

    return launch


def outcomes(printed):
    return re.findall(r"^outcome (\w+)", printed, re.MULTILINE)


def test_only_one_rank_solves(host, ranks):
    assert outcomes(host(ranks, "alone", "-log_view")) == ["solved"]


def test_each_solve_comes_from_another_thread(host, ranks):
    assert outcomes(host(ranks, "threads,plain")) == ["solved"] * 3


def test_petsc_is_initialized_again_and_preonly_hears_of_each_failure(host, ranks):
    printed = host(ranks, "again,singular,plain", "-log_view")
    assert outcomes(printed) == ["diverged", "solved"] * 3
    assert len(re.findall(r"^CholsolveSolve +2 ", printed, re.MULTILINE)) == 3


@pytest.mark.parametrize("ways", ["state,plain", "state,traps,plain"])
def test_the_host_keeps_its_signals_its_locale_and_its_traps(host, ranks, ways):
    before, after = re.findall(r"^state .*", printed := host(ranks, ways), re.MULTILINE)
    assert (outcomes(printed), after) == (["solved"], before)


def test_starting_does_not_write_over_the_file_of_mat_view(host, ranks, tmp_path):
    assert outcomes(host(ranks, "plain", "-mat_view", f"binary:{tmp_path}/A.bin")) == ["solved"]
    assert int.from_bytes((tmp_path / "A.bin").read_bytes()[12:16], "big") == 88  # its entries


@pytest.mark.parametrize(
    "options",
    [
        "-ksp_type richardson -ksp_norm_type none -ksp_max_it 1",
        "-pc_type redundant -redundant_pc_type cholesky -redundant_pc_factor_mat_solver_type cholsolve",
    ],
)
def test_any_ksp_that_is_older_than_python_hears_of_a_failure(host, ranks, options):
    assert outcomes(host(ranks, "singular,plain", *options.split())) == ["diverged", "solved"]
