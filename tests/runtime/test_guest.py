"""We are a guest in the host's process, and leave it as we found it."""

import compileall
import os
import platform
import re
import shutil
import signal
import sys
import sysconfig
import textwrap
from pathlib import Path

import pytest
from support import BLAS_LIBRARIES, ROOT, needs_mkl, run, run_python

from cholsolve.runtime.libraries import find_mkl


@pytest.mark.skipif(platform.machine() != "x86_64", reason="most other processors cannot trap")
def test_floating_point_traps_neither_fire_nor_change(tmp_path):
    code = f"""
        import contextlib, ctypes
        from support import *
        A, chain = poisson(14, 14, 14), poisson(50)
        libm = ctypes.CDLL("libm.so.6")
        libm.feenableexcept(13)  # invalid, division by zero and overflow
        np.seterr(all="raise")
        import cholsolve
        for matrix, options in [(A, {{}}), (chain, {{}}), (A, dict(kernels="blas")), (A, dict(dtype=np.float32))]:
            factor = cholsolve.cholesky(matrix, threads=2, **options)
            for values in (-matrix.data, 0 * matrix.data, np.full(matrix.nnz, np.inf), matrix.data):
                with contextlib.suppress(cholsolve.CholsolveError):
                    factor.refactor(values)
            factor.solve(np.geomspace(1e-300, 1, matrix.shape[0]), refine=5), factor.condest(), factor.L
            cholsolve.save({str(tmp_path / "saved")!r}, factor.copy())
            cholsolve.load({str(tmp_path / "saved")!r}).inverse_diagonal()
        print(libm.fegetexcept(), np.geterr()["under"])
    """
    assert run_python(code).split() == ["13", "raise"]


def test_metis_leaves_the_random_state_and_the_handlers():
    code = """
        import ctypes, signal
        from support import *
        import cholsolve
        libc, actions = ctypes.CDLL(None), [ctypes.create_string_buffer(256) for _ in range(2)]
        signal.signal(signal.SIGTERM, print)
        libc.srand(7), (expected := libc.rand()), libc.srand(7), libc.sigaction(signal.SIGTERM, None, actions[0])
        cholsolve.analyze(poisson(30, 30), ordering="metis")
        libc.sigaction(signal.SIGTERM, None, actions[1])
        print(libc.rand() == expected, len({(a.raw[:8], a.raw[136:140]) for a in actions}))  # handler and flags
    """
    assert run_python(code).split() == ["True", "1"]


def test_sigterm_within_metis_ends_the_process():
    code = """
        import os, subprocess, pymetis
        from support import *
        import cholsolve
        dissect = pymetis.nested_dissection
        def dissect_until_told(*arguments, **options):  # the sender waits until METIS has installed its handler
            caught = f"grep -q '^SigCgt:.*[4-7c-f]...$' /proc/{os.getpid()}/status"
            subprocess.Popen(f"for i in $(seq 9999); do {caught} && kill {os.getpid()} && exit; done", shell=True)
            return dissect(*arguments, **options)
        pymetis.nested_dissection = dissect_until_told
        cholsolve.analyze(poisson(700, 700), ordering="metis")
    """
    run_python(code, status=-signal.SIGTERM)


def test_a_fork_while_another_thread_compiles(tmp_path):
    code = """
        import os, signal, threading
        import numpy as np
        from numba.core import event
        from cholsolve.inputs.fingerprint import fingerprint
        class Compiling(event.Listener):
            on_start = on_end = lambda self, _: started.set()
        started = threading.Event()
        event.register("numba:run_pass", Compiling())
        threading.Thread(target=fingerprint, args=(np.arange(3),)).start()
        started.wait()
        if os.fork() == 0:
            signal.alarm(60)
            fingerprint(np.arange(3, dtype=np.int32))
            os._exit(0)
        print(os.wait()[1])
    """
    assert run_python(code, {"NUMBA_CACHE_DIR": str(tmp_path)}).strip() == "0"


@pytest.mark.parametrize("lock", ["llvmlite.binding.ffi.lib._lock", "numba.core.compiler_lock.global_compiler_lock"])
def test_a_fork_while_the_host_compiles(lock, tmp_path):
    code = f"""
        import os, signal, threading, time, numba, llvmlite.binding, numpy
        from cholsolve.inputs.fingerprint import fingerprint
        holds = threading.Event()
        def hold():
            with {lock}:
                holds.set(), time.sleep(0.2)
        threading.Thread(target=hold).start()
        holds.wait()
        if os.fork() == 0:
            signal.alarm(30)
            fingerprint(numpy.arange(3))
            os._exit(0)
        print(os.wait()[1])
    """
    assert run_python(code, {"NUMBA_CACHE_DIR": str(tmp_path)}).strip() == "0"


def test_threads_with_small_stacks_compile_and_factor():
    code = f"""
        import ctypes, threading
        from support import *
        import cholsolve
        from cholsolve.runtime import loader
        threading.stack_size(128 << 10)
        @ctypes.CFUNCTYPE(None)
        def job():
            A = random_spd(1024, 0.1)  # its panels are as wide as any
            by_blas = [dict(kernels="blas", blas=b, schedule=s) for b in {BLAS_LIBRARIES} for s in ("auto", "serial")]
            for options in [{{}}, dict(definite=False), *by_blas]:
                assert_solves(cholsolve.cholesky(A, threads=2, **options), A)
            loader.find = lambda symbol: None
            for symbol, loaded in list(loader.LOADED.items()):
                if loaded.function.__name__ == "factor_rlb":  # whose helpers nest most deeply
                    del loader.LOADED[symbol]
                    loader.address_of(*loaded[:3])
                    return print(loader.LOADED[symbol].origin)
        libc, attributes, thread = ctypes.CDLL(None), (ctypes.c_long * 16)(), ctypes.c_void_p()
        libc.pthread_attr_init(attributes), libc.pthread_attr_setstacksize(attributes, 128 << 10)
        libc.pthread_attr_setguardsize(attributes, 4 << 20)  # a large frame would leap over the usual page
        libc.pthread_create(ctypes.byref(thread), attributes, job, None), libc.pthread_join(thread, None)
        print(threading.stack_size() >> 10)
    """
    assert run_python(code).split() == ["compiled", "128"]


BLAS_COUNTS = """
    import threading, threadpoolctl
    from concurrent.futures import ThreadPoolExecutor
    from support import *
    import cholsolve
    A, seen = poisson(16, 16, 16), set()
    options = dict(blas="openblas", kernels="blas", threads=9)
    factors = [cholsolve.cholesky(A, schedule=schedule, **options) for schedule in ("auto", "serial")]
    pools = threadpoolctl.ThreadpoolController().select(internal_api="openblas")
    counts = lambda: [pool.num_threads for pool in pools.lib_controllers]
    def note(fraction):
        if fraction < 1:
            seen.add(min(counts()))
"""


def test_blas_is_limited_and_restored_from_any_thread():
    code = """
    before, meeting = counts(), threading.Barrier(2, timeout=60)
    def overlap(factor):
        waits = iter([meeting.wait])
        factor.refactor(A, progress=lambda fraction: (next(waits, int)(), note(fraction)))
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(overlap, [factors[0], factors[0].copy()]))
        assert (seen, counts()) == ({1}, before)
        with pools.limit(limits=1):
            assert set(counts()) == {1}
            threads.submit(factors[1].refactor, A, progress=note).result()
    assert (seen, counts()) == ({1}, before)
    factors[1].refactor(A, progress=note)
    assert max(seen) <= os.cpu_count()
    """
    run_python(BLAS_COUNTS + code)


def test_an_openmp_build_of_openblas_is_limited_in_each_thread():
    path = Path("/usr/lib", sysconfig.get_config_var("MULTIARCH"), "openblas-openmp/libblas.so.3")
    code = f"""
        import ctypes
        from concurrent.futures import ThreadPoolExecutor
        from cholsolve.runtime.blas_threads import limit_for
        limit = limit_for(library := ctypes.CDLL({str(path)!r}))
        count, thread = library.omp_get_max_threads, ThreadPoolExecutor(1)
        print(limit.run(1, lambda: (count(), thread.submit(count).result())), count())
        print(thread.submit(lambda: (limit.adopt_thread(), count())[1]).result(), limit.most_callers < 1000)
    """
    assert run_python(code, {"OMP_NUM_THREADS": "2"}).split() == ["(1,", "2)", "2", "1", "True"]


@needs_mkl
@pytest.mark.parametrize("layer", ["TBB", "gnu", "INTEL", "PGI", "SEQUENTIAL", "other"])
def test_mkl_runs_whatever_threading_layer_is_asked_for(layer, tmp_path):
    (tmp_path / "lib").mkdir()
    for part in find_mkl().parent.glob("libmkl_*"):  # without TBB and OpenMP
        (shutil.copy if "mkl_rt" in part.name else os.symlink)(part, tmp_path / "lib" / part.name)
    code = """
        from importlib import metadata
        from support import *
        import cholsolve
        metadata.files, sys.prefix = lambda _: [], ""
        assert_solves(cholsolve.cholesky(A := random_spd(600, 0.1), blas="mkl", schedule="serial", kernels="blas"), A)
        print("solved")
    """
    assert run_python(code, {"MKLROOT": str(tmp_path), "MKL_THREADING_LAYER": layer}).strip() == "solved"


@needs_mkl
@pytest.mark.parametrize("damage", ["not a library", "the runtime alone", "no OpenMP"])
def test_an_unusable_mkl_falls_back(damage, tmp_path):
    runtime, folder = find_mkl(), tmp_path / "lib"
    folder.mkdir()
    shutil.copy(__file__ if damage == "not a library" else runtime, folder / runtime.name)
    for part in runtime.parent.glob("libmkl_[!r]*") if damage == "no OpenMP" else ():
        (folder / part.name).symlink_to(part)
    code = """
        from importlib import metadata
        from support import *
        import cholsolve
        from cholsolve.runtime import libraries
        libraries._is_intel, metadata.files, sys.prefix = lambda: True, lambda _: [], ""
        assert_solves(factor := cholsolve.cholesky(A := random_spd(600, 0.1), schedule="serial", kernels="blas"), A)
        print(factor.blas)
    """
    assert run_python(code, {"MKLROOT": str(tmp_path)}).strip() == ("mkl" if damage == "no OpenMP" else "openblas")


ONE_KERNEL = "import numpy, cholsolve.inputs.fingerprint as f; print(f.fingerprint(numpy.arange(3)), f.__file__)"


@pytest.mark.parametrize("form", ["zip", "no sources"])
def test_it_imports_from_a_zip_and_without_sources(form, tmp_path):
    place = tmp_path / "site"
    shutil.copytree(ROOT / "cholsolve", place / "cholsolve", ignore=shutil.ignore_patterns("__pycache__"))
    if form == "zip":
        place = shutil.make_archive(tmp_path / "packed", "zip", place)
    else:
        compileall.compile_dir(place, legacy=True, quiet=1)
        for source in list(place.rglob("*.py")):
            source.unlink()
    env = {"PYTHONPATH": str(place), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for _ in range(2):
        assert str(place) in run_python(ONE_KERNEL, env, cwd=tmp_path)
    assert len(list(tmp_path.rglob("*.kernel"))) == 1


def test_it_runs_frozen_with_a_loader_that_names_sources_which_it_lacks(tmp_path):
    code = """
        from importlib.machinery import SourceFileLoader
        import cholsolve
        get_data = SourceFileLoader.get_data
        def without_sources(self, path):
            if path.startswith(cholsolve.__path__[0]) and sys._getframe(1).f_code.co_name != "get_code":
                raise FileNotFoundError(path)
            return get_data(self, path)
        SourceFileLoader.get_data, sys.frozen = without_sources, True
    """
    env = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(tmp_path)}
    run_python(textwrap.dedent(code) + ONE_KERNEL, env)
    assert len(list(tmp_path.rglob("*.kernel"))) == 1


@pytest.mark.parametrize(
    "move",
    ["sys.modules['numba.core.codegen'] = None", "del numba.core.cgutils.is_null", "sys.modules['numba'] = None"],
)
def test_a_numba_whose_internals_have_moved_is_needed_only_to_compile(move, tmp_path):
    run_python(ONE_KERNEL, env := {"NUMBA_CACHE_DIR": str(tmp_path)})
    code = f"import sys, numba; {move}; {ONE_KERNEL}; f.fingerprint(numpy.arange(3, dtype='i4'))"
    done = run(sys.executable, "-c", code, env=env, status=1)
    assert "fingerprint.py" in done.stdout
    first, last = re.search(r"only (\S+) to (\S+) are known to work", done.stderr.splitlines()[-1]).groups()
    requirements = (ROOT / "pyproject.toml").read_text()
    assert f'"numba>={first}"' in requirements and f'"numba<{float(last) + 0.01:.2f};' in requirements


def test_installations_and_settings_share_a_cache_without_evicting_each_other(tmp_path):
    shutil.copytree(ROOT / "cholsolve", tmp_path / "cholsolve", ignore=shutil.ignore_patterns("__pycache__"))
    with open(tmp_path / "cholsolve/records.py", "a") as source:
        source.write("LATER_RELEASE = True\n")
    for env in ({}, {"PYTHONPATH": str(tmp_path)}, {"NUMBA_OPT": "1"}, {}):
        run_python(ONE_KERNEL, {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), **env}, cwd="/")
    assert len(list(tmp_path.rglob("*.kernel"))) == 3


def test_a_disabled_jit_is_named_as_the_cause(tmp_path):
    code = "import cholsolve; print('imported'); cholsolve.solve([[1]], [1])"
    done = run(sys.executable, "-c", code, env={"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": str(tmp_path)}, status=1)
    assert (done.stdout.strip(), "unset NUMBA_DISABLE_JIT" in done.stderr.splitlines()[-1]) == ("imported", True)
