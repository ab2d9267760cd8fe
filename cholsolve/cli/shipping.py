"""Compiling the kernels that a wheel carries. setup.py runs this module in the copy that is being built.

The common path is run once on this machine, which shows what kernels it needs. They are then compiled for each class of
processor in a process of its own, because the tiles' shape is fixed when a helper is first typed.
"""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

from cholsolve.cli.warmup import run_common_path
from cholsolve.compiler.objects import object_code
from cholsolve.runtime.cache import COMPILER, PACKAGE, SHIPPED, find, platform_key, source_stamp, store, symbol_for
from cholsolve.runtime.loader import LOADED
from cholsolve.runtime.machine import usable_cores
from cholsolve.runtime.processor import AARCH64, AVX2, AVX512, compile_for, host_target

TARGETS = {"avx2": AVX2, "avx512": AVX512, "aarch64": AARCH64}


def ship_all() -> None:
    """A failure for another processor only leaves its users to compile. One for this processor is an error."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}

    def ship_in_process(name: str) -> None:
        done = subprocess.run([sys.executable, "-B", "-m", __spec__.name, name], env=environment, check=name == "host")
        if done.returncode:
            print(f"cholsolve: this wheel has no kernels for {name}", file=sys.stderr)

    with tempfile.TemporaryDirectory() as environment["NUMBA_CACHE_DIR"], ThreadPoolExecutor(usable_cores()) as pool:
        ship_in_process("host")
        list(pool.map(ship_in_process, [name for name, target in TARGETS.items() if target != host_target()]))


def ship(name: str) -> None:
    run_common_path()
    compile_for(TARGETS.get(name, host_target()))
    folder, sources = PACKAGE / SHIPPED, {COMPILER: source_stamp(COMPILER).hex()}
    for function, kinds, caller, *_ in LOADED.values():
        symbol = symbol_for(function.__module__, function.__name__, kinds)
        store(symbol, found[0] if (found := find(symbol)) else object_code(function, kinds, caller, symbol), [folder])
        sources[function.__module__] = source_stamp(function.__module__).hex()
    manifest = {"platform": platform_key(), "kernels": len(LOADED), "sources": sources}
    (folder / f"{name}.json").write_text(json.dumps(manifest, indent=1))


if __name__ == "__main__":
    if sys.argv[1:]:
        ship(sys.argv[1])
    else:
        ship_all()
