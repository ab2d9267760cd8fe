"""The binary interface of the PETSc that is running, from its own headers. It changes from release to release."""

import ctypes
import re
from functools import cache
from pathlib import Path

import numpy as np
import petsc4py
from petsc4py import PETSc

from cholsolve import CholsolveError
from petsc_plugin.bindings import capi

SCALARS = {"PetscLogDouble": np.dtype(float), "PetscReal": np.dtype(PETSc.RealType)}


class UnknownPetscError(CholsolveError):
    def __init__(self, cause: str) -> None:
        super().__init__(
            f"the solver type cholsolve cannot vouch for this PETSc: {cause}. "
            "-pc_type python -pc_python_type petsc_plugin.CholeskyPC needs no headers"
        )


def petsc_folders() -> list[Path]:
    config = petsc4py.get_config()
    return [Path(config["PETSC_DIR"], config["PETSC_ARCH"] or ""), Path(config["PETSC_DIR"])]


@cache
def _header(name: str) -> str:
    """Its text, without comments."""
    for folder in petsc_folders():
        if (path := folder / "include" / name).is_file():
            return re.sub(r"/\*.*?\*/|//[^\n]*", "", path.read_text(errors="replace"), flags=re.DOTALL)
    raise UnknownPetscError(
        f"there is no include/{name} in {folder}. Install its headers, which on Debian are in libpetsc-real-dev, "
        "libpetsc-complex-dev or libpetsc64-real-dev"
    )


def require_matching_headers() -> None:
    if not capi.is_available():
        raise UnknownPetscError("its C routines cannot be reached through petsc4py")
    parts = (
        re.search(rf"PETSC_VERSION_{part}\s+(\d+)", _header("petscversion.h"))
        for part in ("MAJOR", "MINOR", "SUBMINOR")
    )
    if (version := tuple(int(part[1]) for part in parts if part)) != PETSc.Sys.getVersion():
        raise UnknownPetscError(f"its headers are of version {version}, and its library of {PETSc.Sys.getVersion()}")


def _members(keyword: str, name: str) -> str:
    if not (match := re.search(rf"typedef {keyword}\s*\{{([^{{}}]*)\}}\s*{name};", _header("petscmat.h"))):
        raise UnknownPetscError(f"petscmat.h does not define {name}")
    return match[1]


@cache
def enum(name: str) -> dict[str, int]:
    """The values of an enumeration in petscmat.h."""
    values, following = {}, 0
    for member in filter(str.strip, _members("enum", name).split(",")):
        if not (match := re.fullmatch(r"\s*(\w+)\s*(?:=\s*(-?\d+)\s*)?", member)):
            raise UnknownPetscError(f"{name} has the member {member.strip()!r}, which is not a plain number")
        values[match[1]] = int(match[2]) if match[2] else following
        following = values[match[1]] + 1
    return values


@cache
def struct_type(name: str) -> np.dtype[np.void]:
    """The floating-point fields with which a structure in petscmat.h begins."""
    fields = []
    for kind, names in re.findall(r"(\S+)\s+([^;]*);", _members("struct", name)):
        if kind not in SCALARS or not re.fullmatch(r"[\w\s,]+", names):
            break
        fields += [(field.strip(), SCALARS[kind]) for field in names.split(",")]
    return np.dtype(fields, align=True)


def struct_at(name: str, address: int) -> np.ndarray[tuple[int], np.dtype[np.void]]:
    """A view of such a structure, as an array of one record."""
    kind = struct_type(name)
    return np.frombuffer(memoryview((ctypes.c_char * kind.itemsize).from_address(address)), kind)
