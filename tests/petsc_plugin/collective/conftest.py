"""These tests run under mpiexec: every rank runs every test, in the same order."""

import gc
import os

import pytest
from petsc4py import PETSc

import petsc_plugin
from petsc_plugin import placement, problem


@pytest.fixture(autouse=True, scope="module")
def quick_collections():
    """What is alive by now need not be searched after every test."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def clean_slate():
    before = set(PETSc.Options().getAll())
    gc.disable()  # destroying a PETSc object can be collective, so it must happen at the same point everywhere
    yield
    gc.collect()
    for name in set(PETSc.Options().getAll()) - before:
        del PETSc.Options()[name]
    petsc_plugin.clear_cache()


@pytest.fixture(autouse=True)
def distributing(request, monkeypatch):
    """With CHOLSOLVE_TEST_DISTRIBUTED set, every solver distributes unless its test says otherwise."""
    if os.environ.get("CHOLSOLVE_TEST_DISTRIBUTED") and not request.node.get_closest_marker("gathered"):

        def choose_placement(options, *others):
            return placement.choose_placement(options | {"distribute": True}, *others)

        monkeypatch.setattr(problem, "choose_placement", choose_placement)
