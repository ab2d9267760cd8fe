"""Under any cap on memory, a call succeeds or raises a MemoryError that says how much it needs."""

import ast
import re
import sys

from support import ROOT, needs_mkl, run, run_python


def outcomes(*arguments):
    lines = run(
        sys.executable, ROOT / "tests/runtime/capped.py", *arguments, env={"OPENBLAS_NUM_THREADS": "2"}
    ).stdout.splitlines()
    results = [line.split(" ", 2)[2] for line in lines]
    assert [each for each in results if not re.match(r"solved$|MemoryError: .* needs .*\d [kMG]B", each)] == []
    assert results[-1] == "solved"
    return " ".join(results)


def test_loading_and_compiling():
    said = outcomes("AS", "cold", 1200, "openblas", "compile")
    assert all(words in said for words in ("loading a kernel", "loading scipy.linalg", "compiling"))


@needs_mkl
def test_loading_mkl():
    assert "loading MKL" in outcomes("AS", "cold", 2000, "mkl-serial")


def test_analysing_and_factoring():
    said = outcomes("DATA", "warm", 400, "grid", "singular", "openblas-serial")
    assert all(words in said for words in ("the analysis needs", "the factor needs"))


def test_an_allocation_that_nothing_foresaw_names_the_cap():
    code = """
        import resource
        from support import *
        import cholsolve
        factor, b = cholsolve.cholesky(poisson(1000)), np.broadcast_to(1.0, (1000, 10**7))
        resource.setrlimit(resource.RLIMIT_AS, (5 * 10**10, resource.getrlimit(resource.RLIMIT_AS)[1]))
        with pytest.raises(MemoryError, match="needs more than the 50 GB of memory .* 74.5 GiB"):
            factor.solve(b)
    """
    run_python(code)


def test_an_analysis_that_is_far_from_fitting_does_not_start():
    """A container's limit kills the process, and refuses no allocation first."""
    code = """
        from support import *
        import cholsolve
        from cholsolve.runtime import machine
        machine.available_bytes = lambda: 10**7
        with pytest.raises(MemoryError, match="the analysis needs about 475 MB of memory, but only"):
            cholsolve.analyze(poisson(10**6))
    """
    run_python(code)


def test_each_late_import_of_scipy_first_looks_for_room():
    late = 0
    for path in (ROOT / "cholsolve").rglob("*.py"):
        for function in (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.FunctionDef)):
            for node in ast.walk(function):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("scipy."):
                    assert f"prepare_import({node.module!r})" in ast.unparse(function), path
                    late += 1
    assert late > 0
