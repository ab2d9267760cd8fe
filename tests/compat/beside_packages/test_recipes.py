"""The manual's recipes for other packages, each in a process of its own."""

import sys

import pytest
from support import ROOT, code_blocks, run

RECIPES = {code.split("\n")[0].removeprefix("# "): code for code in code_blocks(ROOT / "docs/packages.md")}


@pytest.mark.parametrize("package", RECIPES)
def test_a_recipe_runs(package, tmp_path):
    assert "assert " in RECIPES[package]
    run(sys.executable, "-c", RECIPES[package], cwd=tmp_path)


def test_dolfinx_on_three_ranks_and_with_mumps_named_in_its_source(tmp_path):
    run("mpiexec", "-n", 3, sys.executable, "-c", RECIPES["DOLFINx"], cwd=tmp_path)
    code = RECIPES["DOLFINx"].replace(': "cholsolve"', ': "mumps"').replace("import petsc_plugin", "")
    code = code.replace("petsc_plugin.register()", "")
    assert '"mumps"' in code
    options = run(sys.executable, "-m", "petsc_plugin", "--replace", "--folder", tmp_path).stdout.strip()
    run("mpiexec", "-n", 3, sys.executable, "-c", code, env={"PETSC_OPTIONS": options}, cwd=tmp_path)


def test_an_sfepy_description_from_the_command_line(tmp_path):
    import sfepy

    example = f"{sfepy.base_dir}/examples/linear_elasticity/linear_elastic.py"
    run(sys.executable, "-m", "cholsolve.compat", "-m", "sfepy.scripts.simple", example, cwd=tmp_path)
    assert list(tmp_path.rglob("*.vtk"))
