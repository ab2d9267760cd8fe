"""The examples check their own physics, and exit with 1 if it is wrong."""

import sys

import meshio
import numpy as np
import pytest
import skfem
from support import ROOT, run


def example(name, *arguments, **options):
    return run(sys.executable, ROOT / "examples" / name, *arguments, **options)


@pytest.mark.parametrize(
    ("name", "arguments", "checks"),
    [
        ("heat", ["--size", 32, "--compare"], 3),
        ("elastodynamics", ["--size", 10], 2),
        ("stokes", ["--size", 16], 3),
        ("cavity", ["--size", 16], 2),
        ("free_cube", ["--size", 6], 3),
        ("laser_weld", ["--size", 40], 3),
    ],
)
def test_small_runs_pass_their_checks_and_draw(name, arguments, checks, tmp_path):
    assert example(f"{name}.py", *arguments, "--plot", cwd=tmp_path).stdout.count(") ok\n") == checks
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000


def test_elastodynamics_on_the_users_mesh(tmp_path):
    mesh = skfem.MeshTet.init_tensor(np.linspace(0, 2, 9), [0, 0.2], [0, 0.2])
    points = np.vstack([mesh.p.T, [9, 9, 9]])  # mesh generators leave unused points and surface cells
    meshio.write_points_cells(tmp_path / "bar.vtu", points, [("triangle", mesh.facets.T[:3]), ("tetra", mesh.t.T)])
    assert "lowest frequencies: 4" in example("elastodynamics.py", "--mesh", tmp_path / "bar.vtu").stdout
    assert "cannot read" in example("elastodynamics.py", "--mesh", tmp_path / "absent.vtu", status=1).stderr
