"""The examples of an FEM package, with their usual solver and with `cholsolve.compat.scipy` in its place.

Each example runs once on each side, unedited, and every solution is compared. One that is still running after the time
limit is stopped at its next solve, and at that same solve on the other side. Times are CPU times, without the package's
import but with ours. Results are kept in a folder, so that a run can be resumed. Then set PYTHONHASHSEED, on which
SfePy's order of unknowns can depend.
"""

import argparse
import doctest
import gc
import importlib
import multiprocessing
import os
import pickle
import runpy
import shutil
import signal
import sys
import time
import traceback
import warnings
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

NAMES = ("spsolve", "splu", "factorized")
SAMPLES, TOLERANCE = 64, 1e-6  # of each solution, and as a share of the largest so far
CHECKED = 3  # solves, whose residuals show who is right if the two sides differ
USUAL = {name: getattr(spla, name) for name in NAMES}
HEAVY_IMPORTS = {
    "sfepy": ["sfepy.scripts.simple", "sfepy.discrete", "sfepy.solvers", "sympy"],
    "skfem": ["skfem", "meshio"],
    "felupe": ["felupe", "pyvista", "meshio"],
    "fipy": ["fipy", "fipy.tests.doctestPlus"],
}


class Recorder:
    """It stands where the solvers do, and passes each call on."""

    def __init__(self):
        self.solvers, self.solutions, self.seconds, self.stop = dict(USUAL), [], 0.0, lambda: None
        self.error = 0.0  # the largest componentwise backward error

    def install(self):
        spla.spsolve = lambda A, b, *more, **options: self.solved(A, b, self.solvers["spsolve"], A, b, *more, **options)
        spla.splu = lambda A, *more, **options: Factored(self, A, self.timed(self.solvers["splu"], A, *more, **options))
        spla.factorized = lambda A: spla.splu(A).solve

    def timed(self, call, *args, **options):
        start = time.process_time()
        try:
            return call(*args, **options)
        finally:
            self.seconds += time.process_time() - start

    def solved(self, A, b, call, *args, **options):
        x = self.timed(call, *args, **options)
        if len(self.solutions) < CHECKED and sp.issparse(A) and np.shape(b) == x.shape == A.shape[:1]:
            terms = abs(A.copy()) @ abs(x) + abs(b)
            self.error = max(self.error, (abs(A @ x - b) / (terms + 1e-8 * terms.max() + 1e-300)).max())
        flat = x.sum(axis=1) if sp.issparse(x) else x
        flat = np.asarray(flat).ravel()
        self.solutions.append((len(flat), flat[:: len(flat) // SAMPLES + 1].copy()))
        self.stop()
        return x


class Factored:
    def __init__(self, recorder, A, factor):
        self._recorder, self._matrix, self._factor = recorder, A, factor

    def solve(self, b, trans="N"):
        return self._recorder.solved(self._matrix if trans == "N" else None, b, self._factor.solve, b, trans)

    def __getattr__(self, name):
        return getattr(self._factor, name)


def run_example(package, path):
    """How it ended. FiPy's examples are doctests, and some of SfePy's are descriptions for its own program."""
    if package == "fipy":
        from fipy.tests.doctestPlus import _SelectiveDocTestParser

        module = importlib.import_module(".".join(path.with_suffix("").parts[path.parts.index("examples") :]))
        runner = doctest.DocTestRunner()
        tests = doctest.DocTestFinder(parser=_SelectiveDocTestParser()).find(module)
        return f"{sum(runner.run(test).failed for test in tests)} checks failed"
    sys.path.insert(0, str(path.parent))
    if package == "sfepy" and "__main__" not in path.read_text():
        sys.argv = ["sfepy-run", str(path)]
        importlib.import_module("sfepy.scripts.simple").main()
    elif package == "skfem":  # one has a relative import
        sys.argv = [str(path)]
        runpy.run_module(f"{path.parent.name}.{path.stem}", run_name="__main__", alter_sys=True)
    else:
        sys.argv = [str(path)]
        runpy.run_path(str(path), run_name="__main__")
    return "ended"


def record(recorder, package, path, result, options, usual):
    """In a process of its own, which it ends. `usual` is the other side's record, if this side is ours."""

    def finish(ending):
        facts = {"ending": ending, "seconds": time.process_time() - start, "in solver": recorder.seconds}
        facts |= {"served": sum(ours.cache_info()[:2]) if usual else 0, "error": recorder.error}
        result.write_bytes(pickle.dumps(facts | {"solutions": recorder.solutions}))
        os.killpg(0, signal.SIGKILL)  # with any workers that it has started

    def stop():
        is_due = time.process_time() - start > options.limit
        if (usual["ending"] == "stopped" and len(recorder.solutions) == len(usual["solutions"])) if usual else is_due:
            finish("stopped")

    os.setsid()
    signal.signal(signal.SIGPROF, lambda *_: finish("timed out"))
    signal.setitimer(signal.ITIMER_PROF, 4 * options.limit)
    for stream in (1, 2):
        os.dup2(os.open(result.with_suffix(".log"), os.O_WRONLY | os.O_CREAT | os.O_APPEND), stream)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    shutil.rmtree(work := result.parent / "work", ignore_errors=True)
    shutil.copytree(path.parent, work) if package == "felupe" else work.mkdir()
    os.chdir(work)
    np.random.seed(0)
    np.random.default_rng = lambda seed=None, make=np.random.default_rng: make(0 if seed is None else seed)
    start, recorder.stop = time.process_time(), stop
    if usual:
        vars(spla).update(USUAL)
        ours = recorder.timed(importlib.import_module, "cholsolve.compat.scipy")
        if options.all_sizes:
            ours.FEWEST_ROWS = ours.FEWEST_ENTRIES = 1
        recorder.solvers = {name: getattr(ours, name) for name in NAMES} | {"pardiso": ours.spsolve}
        recorder.install()
    try:
        finish(run_example(package, path))
    except BaseException as error:
        traceback.print_exc()
        finish("ended" if isinstance(error, SystemExit) and not error.code else type(error).__name__)


def recorded(recorder, package, path, result, options, usual=None):
    if not result.exists():
        sys.stdout.flush()
        if (child := os.fork()) == 0:
            record(recorder, package, path, result, options, usual)
        os.waitpid(child, 0)
        if not result.exists():
            result.write_bytes(pickle.dumps({"ending": "crashed", "solutions": []}))
    return pickle.loads(result.read_bytes())


def difference(usual, ours):
    if [size for size, _ in usual["solutions"]] != [size for size, _ in ours["solutions"]]:
        return np.inf
    worst, largest = 0.0, {}
    for (size, x), (_, y) in zip(usual["solutions"], ours["solutions"], strict=True):
        if not np.array_equal(np.isfinite(x), np.isfinite(y)):
            return np.inf
        x, y = x[np.isfinite(x)], y[np.isfinite(y)]
        largest[size] = max(largest.get(size, 1e-300), abs(x).max(initial=0))
        worst = max(worst, abs(x - y).max(initial=0) / largest[size])
    return worst


def animate(figure, update, frames, **_):
    """Some examples only step through time while a window plays their animation."""
    for frame in frames() if callable(frames) else range(frames) if isinstance(frames, int) else frames:
        update(frame)
    return MagicMock()


def prepare(package):
    """Import once what all the examples need, with no window to wait for."""
    os.environ.update(MPLBACKEND="agg", PYVISTA_OFF_SCREEN="true", FIPY_SOLVERS="scipy", FIPY_VIEWER="dummy")
    warnings.simplefilter("ignore", DeprecationWarning)
    multiprocessing.cpu_count = os.cpu_count = lambda: 1  # workers would escape the recorder
    (recorder := Recorder()).install()
    modules = {name: importlib.import_module(name) for name in ["matplotlib.pyplot", *HEAVY_IMPORTS[package]]}
    modules["matplotlib.pyplot"].Figure.savefig = lambda *_, **__: None
    if package == "skfem":
        sys.modules["vedo"], importlib.import_module("matplotlib.animation").FuncAnimation = MagicMock(), animate
    if package == "felupe":  # some of its examples ask for PARDISO
        pypardiso = importlib.import_module("pypardiso")
        recorder.solvers["pardiso"] = pypardiso.spsolve
        pypardiso.spsolve = lambda A, b: recorder.solved(A, b, recorder.solvers["pardiso"], A, b)
        for name in ("show", "screenshot", "render", "open_gif", "write_frame"):
            setattr(modules["pyvista"].Plotter, name, lambda *_, **__: None)
    gc.freeze()  # or a collection in a child would copy all these pages
    return recorder


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("package", choices=HEAVY_IMPORTS)
    parser.add_argument("folder", type=Path, help="where its examples are")
    parser.add_argument("results", type=Path, help="a folder for the records and logs")
    parser.add_argument("--limit", type=float, default=5, help="in seconds")
    parser.add_argument("--all-sizes", action="store_true", help="leave no system to SciPy for being small")
    options = parser.parse_args()
    package, folder, results = options.package, options.folder.resolve(), options.results.resolve() / options.package
    results.mkdir(parents=True, exist_ok=True)
    recorder, rows = prepare(package), []
    sys.path += map(str, folder.parents[:2])  # some import each other
    for path in sorted(folder.rglob("ex*.py" if package in ("skfem", "felupe") else "[a-zA-Z]*.py")):
        name = "-".join(path.relative_to(folder).with_suffix("").parts)
        usual = recorded(recorder, package, path, results / f"{name}.usual.pickle", options)
        if not usual["solutions"] or not usual["ending"].endswith(("ended", "stopped", "failed")):
            print(f"{name}: left out, {usual['ending']} after {len(usual['solutions'])} solves with its usual solver")
            continue
        side = "all-sizes" if options.all_sizes else "ours"
        ours = recorded(recorder, package, path, results / f"{name}.{side}.pickle", options, usual)
        agrees = (error := difference(usual, ours)) <= TOLERANCE and ours["ending"] == usual["ending"]
        times = [each.get(key, np.nan) for key in ("in solver", "seconds") for each in (usual, ours)]
        rows.append([1, ours.get("served", 0) > 0, agrees, *times])
        print(
            f"{name}: {'agrees' if agrees else 'DIFFERS'} ({error:.0e}), "
            f"{usual['ending']} and {ours['ending']}, "
            f"{len(usual['solutions'])} and {len(ours['solutions'])} solves, {ours.get('served')} matrices served,",
            "in the solver {:.2f} and {:.2f} s, in all {:.2f} and {:.2f} s".format(*times),
        )
        if not agrees:
            print(f"    backward errors {usual.get('error', np.nan):.0e} and {ours.get('error', np.nan):.0e}")
    print(
        "{:.0f} examples, {:.0f} served by us, {:.0f} agree; in the solver {:.1f} and {:.1f} s, "
        "in all {:.1f} and {:.1f} s".format(*np.nansum(rows, axis=0))
    )


if __name__ == "__main__":
    main()
