"""Run a Python program, unedited, with our `spsolve`, `splu` and `factorized` in the place of SciPy's."""

import argparse
import runpy
import sys
from importlib.util import find_spec
from pathlib import Path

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
        sys.path.insert(0, str(Path(program).resolve().parent))
        runpy.run_path(program, run_name="__main__")
    else:
        parser.error(f"there is no {'module' if options.is_module else 'file'} {program!r}")


if __name__ == "__main__":
    main()
