"""Imports run one way."""

import ast
import graphlib

from support import ROOT

import cholsolve

# Each may import only from itself and from what is listed before it.
LAYERS = [
    *("errors", "records", "machine", "kernels", "dependencies", "symbolic", "ordering", "numeric", "io", "inputs"),
    *("structure", "planning", "snapshot", "accuracy", "step", "solving", "asymmetry", "reading", "engine"),
    *("factor", "analysis", "oneshot", "saving", "environment", "__init__", "cli", "__main__"),
]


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
    return LAYERS.index([*module.split("."), "__init__"][1])


def test_the_library_imports_only_downwards():
    for name, path in modules("cholsolve").items():
        for module, _ in imports(path):
            assert not module.startswith("cholsolve") or layer(module) <= layer(name), f"{name} imports {module}"
            assert not module.startswith("llvmlite") or ".kernels." in name
            assert not module.startswith(("petsc", "mpi4py"))


def test_there_are_no_cycles():
    graph = {
        name: {module for module, _ in imports(path)}
        for name, path in (modules("cholsolve") | modules("petsc_plugin")).items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_the_plugin_uses_public_names_and_few_others():
    used = {
        pair for path in modules("petsc_plugin").values() for pair in imports(path) if pair[0].startswith("cholsolve")
    }
    private = used - {("cholsolve", name) for name in [None, *cholsolve.__all__]}
    assert {name for _, name in private} == {"Gauge", "refined", "without_any_traps"}
