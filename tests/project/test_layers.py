"""Imports run one way."""

import ast
import graphlib
from importlib.util import resolve_name

import pytest
from support import ROOT

# What each folder may import, besides itself, `errors` and `records`. Its __init__.py says the same.
FOLDERS = {
    "runtime": set(),
    "compiler": {"runtime"},
    "kernels": {"runtime", "compiler"},  # for its types alone
    "symbolic": {"runtime"},
    "ranks": {"symbolic"},
    "ordering": {"runtime", "symbolic"},
    "inputs": {"runtime", "symbolic", "ranks"},
    "structure": {"runtime", "symbolic", "ordering", "inputs"},
    "numeric": {"runtime", "symbolic", "kernels", "solves"},
    "comparison": {"runtime", "symbolic", "kernels", "numeric"},
    "solves": {"runtime", "symbolic", "kernels", "inputs"},
    "accuracy": {"runtime", "symbolic", "ranks", "inputs", "solves"},
    "io": {"runtime"},
}
# These may import any folder, and those before them.
ON_TOP = ["engine", "forms", "stepping", "eigen", "systems", "factor", "analysis", "oneshot", "stepper", "gram"]
ON_TOP += ["saving", "vibration", "gradients", "torch", "jax", "__init__", "compat", "cli", "__main__"]
ALLOWED = {"errors": set(), "records": set(), **FOLDERS} | {
    name: {*FOLDERS, *ON_TOP[:position]} for position, name in enumerate(ON_TOP)
}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in ("cholsolve", "petsc_plugin")
    for path in (ROOT / package).rglob("*.py")
}


def imports(source, package):
    """Every module that is imported, also within functions and for type checking alone."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (name if (name := f"{base}.{alias.name}") in MODULES else base for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


GRAPH = {
    name: set(imports(path.read_text(), ".".join(path.relative_to(ROOT).parts[:-1]))) for name, path in MODULES.items()
}


def layer(module):
    return [*module.split("."), "__init__"][1]


@pytest.mark.parametrize(
    "line",
    [
        "from .. import factor",
        "from ..factor import Factor",
        "from cholsolve import factor",
        "if TYPE_CHECKING:\n    import cholsolve.factor",
        "def late():\n    from cholsolve.factor import Factor",
    ],
)
def test_every_way_of_importing_is_seen(line):
    assert set(imports(line, "cholsolve.forms")) == {"cholsolve.factor"}


def test_the_library_imports_only_downwards():
    for name in (name for name in MODULES if name.startswith("cholsolve")):
        allowed = ALLOWED[layer(name)] | {layer(name), "errors", "records"}
        for module in GRAPH[name]:
            assert not module.startswith("cholsolve") or layer(module) in allowed, f"{name} imports {module}"
            assert not module.startswith("llvmlite") or layer(name) in ("compiler", "runtime")
            assert not module.startswith(("numba", "llvmlite.ir")) or layer(name) == "compiler"
            assert not module.startswith(("petsc", "mpi4py"))


def test_there_are_no_circles():
    assert set(graphlib.TopologicalSorter(GRAPH).static_order()) >= set(GRAPH)


def test_the_plugin_leaves_the_numerics_to_the_library():
    used = {
        layer(module)
        for name in MODULES
        if name.startswith("petsc")
        for module in GRAPH[name]
        if module.startswith("cholsolve")
    }
    assert not used & {"accuracy", "forms", "kernels", "numeric", "solves", "stepping"}
