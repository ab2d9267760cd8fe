"""Compiling the kernels that a wheel carries. setup.py runs this module in the copy that is being built.

The common path is run once on this machine, which shows what kernels it needs. They are then compiled for each class of
processor.
"""

import json
import sys

from cholsolve.cli.warmup import run_common_path
from cholsolve.compiler.objects import object_code
from cholsolve.runtime.cache import COMPILER, PACKAGE, SHIPPED, find, platform_key, source_stamp, store, symbol_for
from cholsolve.runtime.loader import LOADED
from cholsolve.runtime.processor import AARCH64, AVX2, AVX512, compiling_for, host_target

TARGETS = {"avx2": AVX2, "avx512": AVX512, "aarch64": AARCH64}


def ship_all() -> None:
    """A failure for another processor only leaves its users to compile. One for this processor is an error."""
    run_common_path()
    _ship("host")
    for name, target in TARGETS.items():
        if target != host_target():
            try:
                with compiling_for(target):
                    _ship(name)
            except RuntimeError as error:  # as from an LLVM that was built without that architecture
                print(f"cholsolve: this wheel has no kernels for {name}: {error}", file=sys.stderr)


def _ship(name: str) -> None:
    folder, sources = PACKAGE / SHIPPED, {COMPILER: source_stamp(COMPILER).hex()}
    for function, kinds, caller, *_ in LOADED.values():
        symbol = symbol_for(function.__module__, function.__name__, kinds)
        store(symbol, found[0] if (found := find(symbol)) else object_code(function, kinds, caller, symbol), [folder])
        sources[function.__module__] = source_stamp(function.__module__).hex()
    manifest = {"platform": platform_key(), "kernels": len(LOADED), "sources": sources}
    (folder / f"{name}.json").write_text(json.dumps(manifest, indent=1))


if __name__ == "__main__":
    ship_all()
