"""Print the options that give an unmodified C, Fortran or Python program the solver type cholsolve.

    ./app $(python -m petsc_plugin) -ksp_type preonly
    PETSC_OPTIONS="$(python -m petsc_plugin --replace)" python app.py

The first call builds a small loader with PETSc's own C compiler.
"""

import argparse
import ctypes
import hashlib
import os
import re
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from cholsolve import CholsolveError, info
from petsc_plugin.bindings import capi, headers, ksps
from petsc_plugin.doors.solver_type import FACTOR_TYPES, MAT_TYPES, register

SOURCE, ENTRY = Path(__file__).with_name("loader.c"), Path(__file__).with_name("entry.c")
SELECTION = "-pc_type cholesky -pc_factor_mat_solver_type cholsolve"
# The sparse direct solvers that we can stand in for. PETSc's own also stands for a program that names none.
PACKAGES = ["petsc", "mumps", "superlu", "superlu_dist", "umfpack", "cholmod", "klu", "pastix", "strumpack"]
PACKAGES += ["mkl_pardiso", "mkl_cpardiso"]


def build_loader(folder: Path) -> Path:
    """The library, in a subfolder that is named after all that goes into it."""
    petsc, settings = _petsc_library(), _settings()
    compiler = [*_variable("CC"), "-shared", "-fPIC"]
    inputs = [*_variable("PETSC_CC_INCLUDES"), str(SOURCE), str(petsc), f"-Wl,-rpath,{petsc.parent}", "-lm"]
    texts = f"{compiler}{inputs}{settings}{SOURCE.read_text()}{ENTRY.read_text()}"
    digest = hashlib.sha256(texts.encode()).hexdigest()[:16]
    library = folder.resolve() / f"petsc-{digest}" / f"libcholsolve.{'dylib' if sys.platform == 'darwin' else 'so'}"
    if not library.exists():
        library.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=library.parent) as work:
            Path(work, "settings.h").write_text(settings)
            loader = library.with_stem("loader")
            for target, given in ((loader, inputs), (library, [f"-DLOADER={_c_string(str(loader))}", str(ENTRY)])):
                built = Path(work, target.name)
                subprocess.run([*compiler, *given, "-ldl", "-I", work, "-o", built], check=True)
                built.replace(target)
    return library


def _settings() -> str:
    """This interpreter and its packages, so that the program needs nothing in its environment."""
    folders = [str(SOURCE.resolve().parents[2]), *(path for path in sys.path[1:] if os.path.isdir(path))]
    registration = f"import sys; sys.path += [p for p in {folders!r} if p not in sys.path]\n"
    registration += "__import__('petsc_plugin.doors.host').doors.host.join()"
    texts = {
        "PYTHON_LIBRARY": str(_python_library()),
        "PYTHON_PATH": os.pathsep.join(folders),
        "REGISTRATION": registration,
        "PACKAGE_LIST": ",".join(PACKAGES),
    }
    lines = [f"#define {name} {_c_string(text)}" for name, text in texts.items()]
    ksp_types = (f"EACH({k}, {_c_string(name.decode())})" for k, name in enumerate(sorted(ksps.creators("KSP"))))
    lines += [
        f"#define KSP_TYPES(EACH) {' '.join(ksp_types)}",
        f"#define MAT_TYPES {', '.join(map(_c_string, MAT_TYPES))}",
        f"#define FACTOR_TYPES {', '.join(FACTOR_TYPES)}",
        f"#define PACKAGES {', '.join(map(_c_string, PACKAGES))}",
    ]
    return "\n".join([*lines, ""])


def _python_library() -> Path:
    """Where the interpreter is linked statically, its configuration names only the static library."""
    stem = f"libpython{sysconfig.get_config_var('LDVERSION')}"
    folder = Path(sysconfig.get_config_var("LIBDIR"))
    for place in (folder, folder / (sysconfig.get_config_var("MULTIARCH") or ""), Path(sys.base_prefix, "lib")):
        for suffix in (".so.1.0", ".so", ".dylib"):
            if (path := place / (stem + suffix)).is_file():
                return path
    raise CholsolveError(f"a compiled program needs Python as a shared library, but {folder} has no {stem}")


def _c_string(text: str) -> str:
    return '"' + "".join(f"\\{byte:03o}" for byte in os.fsencode(text)) + '"'


def _variable(name: str) -> list[str]:
    for folder in headers.petsc_folders():
        path = folder / "lib/petsc/conf/petscvariables"
        if path.is_file() and (match := re.search(rf"^{name} *=(.*)", path.read_text(), re.MULTILINE)):
            return shlex.split(match[1])
    raise headers.UnknownPetscError(f"lib/petsc/conf/petscvariables does not give {name}")


def _petsc_library() -> Path:
    found = (ctypes.c_char_p * 4)()  # a Dl_info, which begins with the file's name
    ctypes.CDLL(None).dladdr(capi.library().MatCreate, found)
    return Path(os.fsdecode(found[0] or b"")).resolve()


def _packages(text: str) -> str:
    if not set(text.lower().split(",")) <= {"all", *PACKAGES}:
        raise argparse.ArgumentTypeError(f"it takes all, or some of {','.join(PACKAGES)}, but not {text!r}")
    return text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--folder", type=Path, help="where to keep the loader, which every node must see")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--load-only", action="store_true", help="do not select the solver, as for an inner PC")
    choice.add_argument(
        "--replace",
        nargs="?",
        const="all",
        type=_packages,
        metavar="PACKAGES",
        help="make every LU and Cholesky factorization ours, or those that ask for these, such as mumps,superlu_dist",
    )
    options = parser.parse_args()
    try:
        register()
        library = build_loader(options.folder or Path(info()["kernel_cache"][-1]))
    except (CholsolveError, OSError, subprocess.CalledProcessError) as error:
        parser.exit(1, f"petsc_plugin: error: {error}\n")
    selection = f"-cholsolve_replace {options.replace}" if options.replace else SELECTION
    print("-dll_append", library, *[selection] * (not options.load_only))
