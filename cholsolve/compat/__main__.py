"""Run a Python program, unedited, with our `spsolve`, `splu` and `factorized` in the place of SciPy's."""

import argparse
import builtins
import os
import runpy
import sys
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from cholsolve.compat import replace_scipy


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m cholsolve.compat", description=__doc__)
    parser.add_argument("-m", dest="is_module", action="store_true", help="the program is a module, as with python -m")
    parser.add_argument("command", nargs=argparse.REMAINDER, help="the program, and its own arguments")
    options = parser.parse_args()
    if not options.command:
        parser.error("name the program to run")
    program, sys.argv[:] = options.command[0], options.command
    replace_scipy()
    if options.is_module and find_spec(program) is not None:
        runpy.run_module(program, run_name="__main__", alter_sys=True)
    elif not options.is_module and Path(program).exists():
        _run_file(Path(program).absolute())
    else:
        parser.error(f"there is no {'module' if options.is_module else 'file'} {program!r}")


def _run_file(path: Path) -> None:
    """As Python does. `runpy` would take its module away at the end, though threads and `atexit` may still need it."""
    if sys.path[0] == os.getcwd():  # put there by -m
        del sys.path[0]
    if path.is_dir() or path.suffix in (".pyz", ".zip", ".pyc"):
        runpy.run_path(str(path), run_name="__main__")
        return
    sys.path.insert(0, str(path.resolve().parent))
    sys.modules["__main__"] = module = ModuleType("__main__")
    vars(module).update(__file__=str(path), __builtins__=builtins)
    exec(compile(path.read_bytes(), path, "exec"), vars(module))


if __name__ == "__main__":
    main()
