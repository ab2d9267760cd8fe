"""List the kernels that the tests and the examples use in double precision, and that a wheel would lack.

usage: python scripts/missing_kernels.py [PYTEST ARGUMENT...]

It exits with 1 if there are any, or if a test fails. To add one to the wheel, make `cholsolve/cli/warmup.py` reach it.
"""

import os
import runpy
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from cholsolve.cli.warmup import NOT_SHIPPED, run_common_path
from cholsolve.runtime.jit import ROLES
from cholsolve.runtime.loader import LOADED

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES = {"heat.py": 32, "elastodynamics.py": 10, "laser_weld.py": 40, "stokes.py": 16}  # each with its size
WIDE_INDICES = "offsets_past_two_to_the_31 or too_tall_for_short_indices"  # beside such factors a compile is short
IN_OTHER_PROCESSES = ("project", "runtime", "kernels")


def dtypes_in(kind):
    yield from [] if kind.dtype is None else [kind.dtype.name]
    for member in kind.members:
        yield from dtypes_in(member)


def is_promised(function, dtypes):
    """Double precision also has some arrays of float32. Tests make kernels of helpers, and of their own functions."""
    is_double = not any("complex" in name for name in dtypes) and dtypes.count("float32") < max(
        dtypes.count("float64"), 1
    )
    is_ours = function.__module__.startswith("cholsolve.") and function not in ROLES
    return is_double and is_ours and not function.__module__.startswith(NOT_SHIPPED)


def run_example(name):
    sys.argv, sys.path[0] = [name, "--size", str(EXAMPLES[name])], str(ROOT / "examples")
    with suppress(SystemExit):
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


class Recorder:
    """Notes what first needed each kernel."""

    def __init__(self):
        self.users = dict.fromkeys(LOADED)

    def note(self, user):
        self.users = dict.fromkeys(LOADED, user) | self.users

    def pytest_runtest_logfinish(self, nodeid):
        self.note(nodeid)


def main(arguments):
    run_common_path()
    recorder = Recorder()
    os.chdir(ROOT)
    tests = arguments or [f"--ignore=tests/{name}" for name in IN_OTHER_PROCESSES]
    status = pytest.main(["-q", "--tb=line", "-k", f"not ({WIDE_INDICES})", *tests], [recorder])
    for name in [] if arguments else EXAMPLES:
        run_example(name)
        recorder.note(name)
    missing = 0
    for symbol, user in recorder.users.items():
        function, kinds, *_ = LOADED[symbol]
        if user and is_promised(function, dtypes := list(dtypes_in(kinds))):
            print(f"missing: {function.__module__}.{function.__name__}({', '.join(dtypes)}) for {user}")
            missing += 1
    print(f"{missing} kernels are missing")
    return int(missing > 0 or status != 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
