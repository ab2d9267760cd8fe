"""Other solvers' interfaces, as thin layers over ours. They may import anything else in the package."""

import sys
from types import ModuleType

from cholsolve.compat import cholmod


def replace_sksparse() -> None:
    """Make later imports of `sksparse.cholmod` get `cholsolve.compat.cholmod`, whether or not it is installed.

    Call it before importing the package that uses scikit-sparse.
    """
    package = ModuleType("sksparse")
    package.__dict__.update(__path__=[], __version__="0.4.16", cholmod=cholmod, test_cholmod=cholmod)
    # pyGAM takes an exception from the module of tests.
    sys.modules.update({"sksparse": package, "sksparse.cholmod": cholmod, "sksparse.test_cholmod": cholmod})
