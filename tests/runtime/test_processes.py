"""What only a process of its own can show."""

import shutil
import sys

import pytest
from support import BLAS_LIBRARIES, ROOT, needs_mkl, run, run_python


def test_after_warmup_nothing_is_compiled_or_imported_needlessly():
    run(sys.executable, "-m", "cholsolve", "warmup")
    code = """
        import cholsolve
        from support import *
        for A in (poisson(50), poisson(200, 200), poisson(20, 20, 20).tocoo(), poisson(34, 34, 34)):
            assert_solves(cholsolve.cholesky(A, threads=2, blas="openblas").refactor(A.data).refactor(A), A)
        assert_solves(cholsolve.cholesky(A := poisson(9, 9, 9), blas="openblas", kernels="blas"), A)
        cholsolve.analyze(sp.kron(poisson(9, 9), np.ones((3, 3))).tocsr(), ordering="natural")
        print({"numba", "cholsolve.compiler", "petsc4py", "mpi4py", "matplotlib"} & set(sys.modules))
    """
    assert run_python(code).strip() == "set()"


@pytest.fixture
def installed_copy(tmp_path):
    shutil.copytree(ROOT / "cholsolve", tmp_path / "cholsolve", ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path


def test_editing_a_helper_or_damaging_the_cache_recompiles(installed_copy):
    code = """
        import numpy as np
        from cholsolve.records import Graph
        from cholsolve.symbolic.entries import find_slots
        print(find_slots(Graph(np.array([0, 2]), np.arange(2, dtype=np.int32)), *np.int32([[0], [1]])))
    """
    env = {"PYTHONPATH": str(installed_copy), "NUMBA_CACHE_DIR": str(installed_copy / "cache")}
    assert run_python(code, env, cwd=installed_copy).strip() == "[1]"
    for path in (installed_copy / "cache").rglob("*.kernel"):
        path.write_bytes(path.read_bytes()[:-100])
    assert run_python(code, env, cwd=installed_copy).strip() == "[1]"
    helper = installed_copy / "cholsolve/symbolic/indexing.py"
    helper.write_text(helper.read_text().replace("return start + (", "return end + 0 * ("))
    assert run_python(code, env, cwd=installed_copy).strip() == "[-1]"


def test_the_name_of_a_kernel_covers_each_source_of_the_compiler(installed_copy):
    code = """
        from pathlib import Path
        from cholsolve.runtime.cache import source_stamp, symbol_for
        from cholsolve.runtime.signatures import kind_of
        def name():
            source_stamp.cache_clear()
            return symbol_for("cholsolve.runtime.threads", "wait_for_helpers", kind_of(()))
        names, sources = {name()}, list(Path("cholsolve/compiler").glob("[!_]*.py"))
        for source in sources:
            source.write_text(source.read_text() + "# an edit")
            names.add(name())
        print(len(sources), len(names))
    """
    sources, names = map(int, run_python(code, {"PYTHONPATH": str(installed_copy)}, cwd=installed_copy).split())
    assert names == sources + 1 > 4


def test_it_runs_where_nothing_can_be_written(installed_copy):
    (installed_copy / "cholsolve/__pycache__").touch()  # a file in the folder's place stops even root
    env = {"PYTHONPATH": str(installed_copy), "HOME": "/dev/null", "XDG_CACHE_HOME": "", "NUMBA_CACHE_DIR": ""}
    code = "import cholsolve; print(cholsolve.solve([[4]], [2]), cholsolve.__file__)"
    assert run_python(code, env, cwd=installed_copy).split()[0] == "[0.5]"
    assert not list(installed_copy.rglob("*.kernel"))


def test_a_forked_child_goes_on_factoring():
    code = f"""
        import os, signal
        from support import *
        import cholsolve
        A = poisson(18, 18, 18)
        options = [dict(blas=b, schedule=s, kernels="blas") for b in {BLAS_LIBRARIES} for s in ("auto", "serial")]
        factors = [cholsolve.cholesky(A, threads=2, **chosen) for chosen in [{{}}, *options]]
        if os.fork() == 0:
            signal.alarm(300)
            for factor in factors:
                assert_solves(factor.refactor(2 * A), 2 * A)
            os._exit(0)
        print(os.wait()[1])
    """
    assert run_python(code).strip() == "0"


@needs_mkl
@pytest.mark.parametrize("order", ["gnu(), mkl()", "mkl(), gnu()"])
def test_mkl_works_beside_gnu_openmp(order):
    code = f"""
        import ctypes
        from support import *
        import cholsolve
        A = random_spd(900, 0.1)
        def gnu():
            runtime = ctypes.CDLL("libgomp.so.1", ctypes.RTLD_GLOBAL)
            runtime.GOMP_parallel(ctypes.cast(runtime.omp_get_thread_num, ctypes.c_void_p), None, 2, 0)
        def mkl():
            assert_solves(cholsolve.cholesky(A, blas="mkl", schedule="serial", kernels="blas", threads=2), A)
        {order}, {order}
        print("done")
    """
    assert run_python(code).strip() == "done"


@pytest.mark.parametrize("threads", [1, 2])
def test_a_real_signal_stops_a_factorization_part_way(threads):
    code = f"""
        import signal, threading
        from support import *
        import cholsolve
        A = poisson(40, 40, 40)
        factor = cholsolve.cholesky(A, threads={threads})
        def interrupt():  # it can only run because the GIL is released
            while not factor._form.engine.store.entries.max() > 6:
                pass
            signal.raise_signal(signal.SIGINT)
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
        threading.Thread(target=interrupt).start()
        try:
            factor.refactor(2 * A.data)
        except KeyboardInterrupt:
            print(repr(factor))
        assert_solves(factor.refactor(3 * A), 3 * A)
    """
    assert "holding no factorization" in run_python(code)


def test_a_thousand_good_and_failed_steps_leak_nothing():
    code = """
        import contextlib, gc, os, threading
        from support import *
        import cholsolve
        A = poisson(14, 14, 14)
        factor, b = cholsolve.cholesky(A, threads=2), np.ones(A.shape[0])
        def footprint(rounds):
            for _ in range(rounds):
                for values in (-A.data, np.nan * A.data, A.data):
                    with contextlib.suppress(cholsolve.CholsolveError):
                        factor.refactor(values).solve(b)
            gc.collect()
            sys._clear_type_cache()  # the interpreter's own, which comes and goes by thousands of blocks
            pages = int(open("/proc/self/statm").read().split()[1])
            files = len(os.listdir("/proc/self/fd"))
            return np.array([pages, sys.getallocatedblocks(), threading.active_count(), files])
        before = footprint(50)
        print(*footprint(1000) - before)
    """
    pages, objects, threads, files = map(int, run_python(code).split())
    assert (pages < 200, objects < 500, threads, files) == (True, True, 0, 0)
