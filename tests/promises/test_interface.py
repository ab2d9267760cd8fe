"""A program written against a release keeps working in every later one."""

import inspect
import json
import runpy
from functools import reduce

import numpy as np
import pytest
import scipy.io
from support import BLAS_LIBRARIES, RELEASES, assert_solves, poisson, promised

import cholsolve
from cholsolve.cli.main import main

A = poisson(9, 8)
PROGRAMS = [path for release in RELEASES for path in sorted(release.glob("programs/*.py")) if "petsc" not in path.name]
VALUES = {"--rhs": "b.txt", "-o": "x.npy", "--output": "x.npy", "--threads": "2", "--refine": "2", "--plot": "L.png"}
VALUES |= {"--name": "A", "--rhs-name": "b", "--check": "1e-6"}


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_released_program_runs_unchanged(program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "cholsolve" in runpy.run_path(program)


@pytest.mark.parametrize(("name", "facts"), promised("names"))
def test_a_name_takes_the_arguments_that_it_took(name, facts):
    item = reduce(getattr, name.split(".")[1:], cholsolve)
    if "bases" in facts:
        assert set(facts["bases"]) <= {base.__name__ for base in item.__mro__}
    if "parameters" in facts:
        now = inspect.signature(item).parameters
        for position, (parameter, kind, default) in enumerate(facts["parameters"]):
            assert now[parameter].kind.name == kind
            assert default is None or repr(now[parameter].default) == default
            assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[position] == parameter
        added = [now[parameter] for parameter in now.keys() - {parameter[0] for parameter in facts["parameters"]}]
        assert all(p.default is not p.empty or p.kind == p.VAR_KEYWORD for p in added)


@pytest.mark.parametrize(("option", "choices"), promised("choices"))
def test_every_choice_of_an_option(option, choices):
    for choice in choices:
        if option != "blas" or choice in ("auto", *BLAS_LIBRARIES):
            assert_solves(cholsolve.cholesky(A, **{option: choice}), A)


def test_the_keys_of_info():
    for release in RELEASES:
        assert set(json.loads((release / "interface.json").read_text())["info"]) <= set(cholsolve.info())


@pytest.mark.parametrize(("command", "flags"), promised("commands"))
def test_every_flag_of_a_command(command, flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("cholsolve.cli.commands.compile_kernels", lambda *_: None)  # other tests wait for the real one
    scipy.io.mmwrite("A.mtx", A)
    scipy.io.savemat("A.mat", {"A": A})
    np.savetxt("b.txt", np.ones(72))
    for flag in flags.keys() - {"-h", "--help"}:
        for value in flags[flag] or [VALUES.get(flag)]:
            if value != "mkl" or value in BLAS_LIBRARIES:
                matrix = ["A.mat" if flag == "--name" else "A.mtx"] if command in ("solve", "analyze") else []
                assert main([command, *matrix, flag, *filter(None, [value])]) == 0
