"""Imports run one way."""

import ast
import graphlib

from support import ROOT

import cholsolve

# What each folder may import, besides itself, `errors` and `records`. Its __init__.py says the same.
FOLDERS = {
    "runtime": set(),
    "compiler": {"runtime"},
    "kernels": {"runtime"},
    "symbolic": {"runtime"},
    "ordering": {"runtime", "symbolic"},
    "inputs": {"runtime", "symbolic"},
    "structure": {"runtime", "symbolic", "ordering", "inputs"},
    "numeric": {"runtime", "symbolic", "kernels"},
    "comparison": {"runtime", "symbolic", "kernels", "numeric"},
    "solves": {"runtime", "symbolic", "kernels", "inputs"},
    "io": {"runtime"},
}
# These may import any folder, and those before them.
ON_TOP = [
    "state",
    "engine",
    "factor",
    "ldl_engine",
    "ldl_factor",
    "distributed",
    "analysis",
    "oneshot",
    "drift",
    "reuse",
    "stepper",
    "gram",
    "saving",
    "__init__",
    "compat",
    "cli",
    "__main__",
]
ALLOWED = {"errors": set(), "records": set(), **FOLDERS} | {
    name: {*FOLDERS, *ON_TOP[:position]} for position, name in enumerate(ON_TOP)
}


def imports(path):
    for node in ast.walk(tree := ast.parse(path.read_text())):
        hidden = [n for block in tree.body if isinstance(block, ast.If) for n in ast.walk(block)]  # TYPE_CHECKING
        if isinstance(node, ast.ImportFrom) and node not in hidden:
            yield from ((node.module, alias.name) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names)


def modules(package):
    return {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / package).rglob("*.py")}


def layer(module):
    return [*module.split("."), "__init__"][1]


def test_the_library_imports_only_downwards():
    for name, path in modules("cholsolve").items():
        for module, _ in imports(path):
            allowed = ALLOWED[layer(name)] | {layer(name), "errors", "records"}
            assert not module.startswith("cholsolve") or layer(module) in allowed, f"{name} imports {module}"
            assert not module.startswith("llvmlite") or layer(name) in ("compiler", "runtime")
            assert not module.startswith(("numba", "llvmlite.ir")) or layer(name) == "compiler"
            assert not module.startswith(("petsc", "mpi4py"))


def test_there_are_no_cycles():
    graph = {
        name: {module for module, _ in imports(path)}
        for name, path in (modules("cholsolve") | modules("petsc_plugin")).items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_the_plugin_uses_public_names_and_few_others():
    """Distributing a factor is the plugin's alone, so the files that do it reach further."""
    paths = [path for path in modules("petsc_plugin").values() if path.stem not in ("distributed", "placement")]
    used = {pair for path in paths for pair in imports(path) if pair[0].startswith("cholsolve")}
    private = used - {("cholsolve", name) for name in [None, *cholsolve.__all__]}
    others = {name for module, name in private if not module.startswith("cholsolve.distributed")}
    assert others == {
        "Message",
        "Remedy",
        "value_text",
        "ErrorMeasure",
        "Incoming",
        "Reuse",
        "refined",
        "right_hand_side",
        "without_any_traps",
    }
