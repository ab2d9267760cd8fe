"""From Python functions to object files. All that reaches into numba, or builds LLVM's modules, is here.

`runtime/loader.py` imports it when a kernel is neither shipped nor cached. It imports only `runtime` and `records`.
"""
