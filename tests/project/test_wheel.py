"""A wheel, built as pip builds it, answers without compiling anything."""

import ast
import json
import shutil
import sys
import zipfile

import pytest
from support import ROOT, run, run_python

from cholsolve.cli.warmup import NOT_SHIPPED

NEVER_COMPILES = {"NUMBA_DISABLE_JIT": "1"}  # a kernel that is missing then raises an error
COMMON_PATH = """
    from models import *
    from support import *
    import cholsolve
    assert Path(cholsolve.__file__) == Path.cwd() / "cholsolve/__init__.py"
    sys.modules["numba"] = None  # as good as any change to its internals
    body = with_diagonal(*elastic_body(6, 3), 1e30)
    hubs = sp.csr_array(tied_to_hubs(5000, 20) + sp.eye(5020))
    for A in (poisson(50), poisson(120, 120), poisson(22, 22, 22), body, hubs):
        for given, options in [(A, {}), (A.tocsc(), {}), (sp.tril(A), {"triangle": "lower"}), (A, {"definite": False})]:
            assert_solves(cholsolve.cholesky(given, threads=2, **options).refactor(given), A)
    for A in (saddle_point(poisson(30, 30), 200), poisson(40, 40) - 3.3 * sp.eye(1600)):
        assert_solves(cholsolve.ldl(A), A, 1e-12)
    assert cholsolve.ldl(neumann(20, 20)).inertia.zero == 1
    factor = cholsolve.cholesky(A := poisson(12, 12, 12), merge=0.1, reorder="tsp")
    for dtype in (np.float32, np.complex64, np.complex128):
        assert backward_error(A, factor.solve(b := vectors(A.shape[0], dtype=dtype)), b) < 1e-6
"""


def test_the_common_path_reaches_every_kernel_and_gives_no_warning():
    """scripts/missing_kernels.py looks further, for other types of the same kernels."""
    declared = {
        f"{'.'.join(path.relative_to(ROOT).with_suffix('').parts)}.{node.name}"
        for path in (ROOT / "cholsolve").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.FunctionDef) and {"kernel", "routine"} & set(map(ast.unparse, node.decorator_list))
    }
    code = """
        from cholsolve.cli.warmup import compile_kernels, run_common_path
        from cholsolve.runtime.loader import LOADED
        run_common_path()
        print(*(f"{loaded.function.__module__}.{loaded.function.__name__}" for loaded in LOADED.values()))
        compile_kernels(["float32"], True, int)
    """
    reached = set(run_python(code, {"PYTHONWARNINGS": "error::RuntimeWarning"}).split())
    assert reached == {name for name in declared if not name.startswith(NOT_SHIPPED)}


@pytest.mark.builds
def test_a_wheel_carries_the_common_path_and_says_when_it_is_not_used(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "build", "tests", "*.egg-info"))
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    assert wheel.stat().st_size < 30e6
    zipfile.ZipFile(wheel).extractall(site)
    platforms = {json.loads(path.read_text())["platform"][0] for path in site.glob("cholsolve/compiled/*.json")}
    assert platforms >= {"x86_64 x86-64-v3", "x86_64 x86-64-v4", "aarch64 generic"}

    env = {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": str(tmp_path / "empty"), "HOME": "/dev/null"}
    run_python(COMMON_PATH, env | NEVER_COMPILES, cwd=site)

    def report(command, **settings):
        return json.loads(
            run(sys.executable, "-m", "cholsolve", command, "--json", env=env | settings, cwd=site).stdout
        )

    assert report("info")["shipped_kernels"].startswith("in use")
    assert list(report("warmup")["kernels"]) == ["shipped"]
    assert "bounds checks True" in report("info", NUMBA_BOUNDSCHECK="1")["shipped_kernels"]
    with open(site / "cholsolve/kernels/tile.py", "a") as file:
        file.write("# an edit")
    assert "has changed" in report("info")["shipped_kernels"]
    refusal = run(sys.executable, "-m", "cholsolve", "warmup", env=env | NEVER_COMPILES, cwd=site, status=1)
    assert "has to be compiled first" in refusal.stderr
