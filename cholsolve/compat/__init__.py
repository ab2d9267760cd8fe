"""Other solvers' interfaces, as thin layers over ours. They may import anything else in the package."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, module_from_spec
from types import ModuleType

from cholsolve.compat import cholmod
from cholsolve.errors import InputError

_SKSPARSE = {"0.4": ("0.4.16", cholmod.__name__), "0.5": ("0.5.1", "cholsolve.compat.cholmod5")}


def replace_scipy() -> None:
    """Put our `spsolve`, `splu` and `factorized` in the place of SciPy's, in every module that has imported them."""
    ours, theirs = import_module("cholsolve.compat.scipy"), import_module("scipy.sparse.linalg")
    for name in ("spsolve", "splu", "factorized"):
        original = getattr(ours, f"scipy_{name}")
        home = sys.modules[original.__module__]  # it serves what we leave to SciPy
        for module in [each for each in list(sys.modules.values()) if type(each) is ModuleType and each is not home]:
            if module is theirs or vars(module).get(name) is original:
                setattr(module, name, getattr(ours, name))


def replace_sksparse(version: str = "0.4") -> None:
    """Make later imports of `sksparse.cholmod` get ours, with the interface of version "0.4" or "0.5".

    Call it before importing the package that uses scikit-sparse, which need not be installed. Other installed
    `sksparse` modules stay visible.
    """
    if not isinstance(version, str) or version not in _SKSPARSE:
        raise InputError(f"the version of scikit-sparse must be '0.4' or '0.5', not {version!r}")
    release, name = _SKSPARSE[version]
    module, package = import_module(name), sys.modules.get("sksparse") or _blank_package()
    package.__dict__.update(__version__=release, cholmod=module, test_cholmod=module)
    # pyGAM takes an exception from 0.4's module of tests.
    sys.modules.update({"sksparse": package, "sksparse.cholmod": module, "sksparse.test_cholmod": module})


def _blank_package() -> ModuleType:
    """An installed package's `__init__` is not run, since it may load the library that we stand in for."""
    package = module_from_spec(find_spec("sksparse") or ModuleSpec("sksparse", None, is_package=True))
    package.__dict__["__getattr__"] = _installed_module
    return package


def _installed_module(name: str) -> ModuleType:
    if name.startswith("_") or find_spec(f"sksparse.{name}") is None:
        raise AttributeError(f"module 'sksparse' has no attribute {name!r}")
    return import_module(f"sksparse.{name}")
