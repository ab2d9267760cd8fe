import re
import sys

import pytest
from support import ROOT, run


def example(ranks, name, *arguments, **options):
    return run("mpiexec", "-n", ranks, sys.executable, ROOT / "examples" / name, *arguments, **options).stdout


@pytest.mark.parametrize("ranks", [1, 3])
def test_nonlinear_heat(ranks, tmp_path):
    printed = example(ranks, "petsc_nonlinear_heat.py", "--size", 40, "--plot", cwd=tmp_path)
    assert printed.count(") ok\n") == 2
    assert re.search(r"CholsolveAnalyze +1 ", printed)
    assert (tmp_path / "petsc_nonlinear_heat.png").exists()


def test_two_levels_keep_the_iterations_flat(tmp_path):
    runs = [example(ranks, "petsc_domain_decomposition.py", "--size", 16, "--plot", cwd=tmp_path) for ranks in (2, 8)]
    few, many = (int(re.search(r"iterations: (\d+)", printed)[1]) for printed in runs)
    assert many <= few + 3
    assert (tmp_path / "petsc_domain_decomposition.png").exists()


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_script_that_destroys_nothing_exits_cleanly(ranks):
    code = """if True:
        from petsc_support import *
        inner = {"ksp_type": "cg", "pc_type": "bjacobi", **prefixed("sub_", DIRECT)}
        as_ksp = {"ksp_type": "python", "ksp_python_type": "petsc_plugin.CholeskyKSP"}
        kinds = enumerate([DIRECT, inner, as_ksp] * 2)
        solvers = [make_ksp(to_mat(model()), base=base, prefix=f"s{number}_") for number, base in kinds]
        for ksp in solvers:
            assert_solved(ksp, model(), 1e-4)
        solvers.pop().destroy(), solvers.pop().destroy(), solvers.pop().setFromOptions()
    """
    run("mpiexec", "-n", ranks, sys.executable, "-c", code, env={"PYTHONPATH": str(ROOT / "tests")})


def test_a_distributed_cube():
    printed = example(3, "distributed.py", "--size", 14)
    assert "distributed over 3 ranks" in printed
    assert printed.count(") ok\n") == 1


def test_a_script_that_leaves_factors_of_the_solver_type_exits_cleanly():
    code = """if True:
        from petsc_support import *
        import petsc_plugin
        petsc_plugin.register()
        assert_solved(ksp := make_ksp(to_mat(model()), {"mat_cholsolve_distribute": "yes"}, SOLVER_TYPE), model())
        ksp.incRef()  # so that only PETSc's own end can destroy it
    """
    run("mpiexec", "-n", 2, sys.executable, "-c", code, env={"PYTHONPATH": str(ROOT / "tests")})
