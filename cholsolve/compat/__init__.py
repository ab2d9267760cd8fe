"""Other solvers' interfaces, as thin layers over ours. They may import anything else in the package."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, module_from_spec
from types import ModuleType

from cholsolve.compat import cholmod


def replace_scipy() -> None:
    """Put our `spsolve`, `splu` and `factorized` into `scipy.sparse.linalg`, for the whole process.

    Call it before importing the package that uses them, since that may bind the names as it loads.
    """
    ours, theirs = import_module("cholsolve.compat.scipy"), import_module("scipy.sparse.linalg")
    for name in ("spsolve", "splu", "factorized"):
        setattr(theirs, name, getattr(ours, name))


def replace_sksparse() -> None:
    """Make later imports of `sksparse.cholmod` get `cholsolve.compat.cholmod`, whether or not it is installed.

    Call it before importing the package that uses scikit-sparse. Other installed `sksparse` modules stay visible.
    """
    package = sys.modules.get("sksparse") or _blank_package()
    package.__dict__.update(__version__="0.4.16", cholmod=cholmod, test_cholmod=cholmod)
    # pyGAM takes an exception from the module of tests.
    sys.modules.update({"sksparse": package, "sksparse.cholmod": cholmod, "sksparse.test_cholmod": cholmod})


def _blank_package() -> ModuleType:
    """An installed package's `__init__` is not run, since it may load the library that we stand in for."""
    package = module_from_spec(find_spec("sksparse") or ModuleSpec("sksparse", None, is_package=True))
    package.__dict__["__getattr__"] = _installed_module
    return package


def _installed_module(name: str) -> ModuleType:
    if name.startswith("_") or find_spec(f"sksparse.{name}") is None:
        raise AttributeError(f"module 'sksparse' has no attribute {name!r}")
    return import_module(f"sksparse.{name}")
