"""These tests run under mpiexec: every rank runs every test, in the same order."""

import gc

import pytest
from petsc4py import PETSc

import petsc_plugin


@pytest.fixture(autouse=True)
def clean_slate():
    before = set(PETSc.Options().getAll())
    gc.disable()  # destroying a PETSc object can be collective, so it must happen at the same point everywhere
    yield
    gc.collect()
    for name in set(PETSc.Options().getAll()) - before:
        del PETSc.Options()[name]
    petsc_plugin.clear_cache()
