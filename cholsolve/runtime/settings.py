"""numba's environment variables, which we follow without importing numba."""

import os

CACHE_DIR = os.environ.get("NUMBA_CACHE_DIR")
CPU_NAME = os.environ.get("NUMBA_CPU_NAME")
CPU_FEATURES = os.environ.get("NUMBA_CPU_FEATURES", "" if CPU_NAME == "generic" else None)
ALLOWS_AVX = os.environ.get("NUMBA_ENABLE_AVX") != "0"
CHECKS_BOUNDS = os.environ.get("NUMBA_BOUNDSCHECK", "") not in ("", "0")
FORBIDS_COMPILING = os.environ.get("NUMBA_DISABLE_JIT", "") not in ("", "0")
OPTIMIZATION = {"0": 0, "1": 1}.get(os.environ.get("NUMBA_OPT", ""), 2)
