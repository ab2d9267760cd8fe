"""Record what a release promises, so that tests/promises can hold every later one to it.

    git worktree add ../release COMMIT
    .venv-petsc/bin/python scripts/record_release.py ../release

It needs petsc4py, and writes tests/promises/releases/VERSION-COMMIT: saved files and pickles, the public interface, and
the programs in that release's manual. Nothing there is edited afterwards.
"""

import argparse
import inspect
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp

RELEASES = Path(__file__).resolve().parent.parent / "tests/promises/releases"


def model(dtype):
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(4, 4))
    A = sp.kronsum(sp.kronsum(line, line), sp.eye(2) + 0.5 * line.tocsr()[:2, :2])
    twist = 0.1j * (sp.triu(A, 1) - sp.tril(A, -1)) if np.dtype(dtype).kind == "c" else 0 * A
    return sp.csr_array(A + twist + sp.eye(32), dtype=dtype)


def indefinite_cases():
    ties = sp.eye(8, 32) - sp.eye(8, 32, k=24)
    saddle = sp.csr_array(sp.bmat([[model(float), ties.T], [ties, None]]))
    hollow = sp.csr_array(sp.bmat([[None, model(complex)], [model(complex), None]]))
    cases = {
        "saddle": (saddle, {}),
        "saddle-last": (saddle.tocsc(), {"last": [39, 3]}),
        "hollow": (hollow, {}),
        "waves": (model("float32"), {"shift": -6.25}),
        "damped": (sp.csr_array(model(float) - (5 + 0.5j) * sp.eye(32)), {"hermitian": False}),
    }
    return {f"ldl-{name}": (A, {"definite": False, **options}) for name, (A, options) in cases.items()}


def record_objects(cholsolve, folder):
    """All else that users can pickle or save, with the matrices that it stands for."""
    from cholsolve.compat import cholmod

    A, side = model(float), sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(20, 20))
    free = sp.block_diag([A - sp.diags(A @ np.ones(32)), sp.csr_array((1, 1))], format="csr")
    waves = sp.kronsum(side, side, format="csr")
    # Its analysis expects a definite matrix, so the factor has to delay columns.
    delayed = cholsolve.analyze(waves, definite=False).factor(waves, shift=-3.999)
    factors = {"singular": cholsolve.ldl(free), "delayed": delayed}
    for name, factor in factors.items():
        cholsolve.save(folder / f"{name}.cholsolve", factor)
    stepper = cholsolve.Stepper(definite=False, shift=0.5)
    stepper.solve(A, np.ones(32))
    objects = {
        "matrices": {"A": A.toarray(), "free": free.toarray()},
        **factors,
        "stepper": stepper,
        "step": stepper.last_step,
        "inertia": delayed.inertia,
        "slogdet": delayed.slogdet(),
        "gram": cholsolve.Gram(A[:20]),
        "cholmod": cholmod.cholesky(sp.csc_matrix(A)),
    }
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects))


def record_files(cholsolve, folder):
    """Each case has the matrix as it was given, the matrix that was factored, and what the release wrote."""
    cases = {dtype: (model(dtype), {}) for dtype in ("float64", "float32", "complex128", "complex64")}
    cases["lower-coo"] = sp.tril(model(float)), {"triangle": "lower", "last": [7, 2], "shift": 0.5, "check": False}
    cases["csc-serial"] = model(complex).tocsc(), {"ordering": "metis", "method": "mf", "merge": 0.125, "threads": 2}
    cases["chain"] = sp.diags([-1.0, 2.5, -1.0], [-1, 0, 1], shape=(32, 32), format="csr"), {}
    cases = {"kept-order": (model(float), {"ordering": np.arange(32) * 5 % 32, "keep_order": True})} | cases
    cases = indefinite_cases() | cases
    folder.mkdir(parents=True)
    for name, (given, options) in cases.items():
        factor = cholsolve.cholesky(given, **options)
        whole = given + sp.tril(given, -1).T if "triangle" in options else given
        shift, perm = options.get("shift", 0.0), factor.analysis.perm
        np.savez_compressed(folder / f"{name}.npz", A=whole.toarray(), values=given.data, shift=shift, perm=perm)
        for kind, item in (("factor", factor), ("analysis", factor.analysis)):
            cholsolve.save(folder / f"{name}.{kind}", item)
            (folder / f"{name}.{kind}.pickle").write_bytes(pickle.dumps(item))
    try:
        factor.refactor(-given)
    except cholsolve.NotPositiveDefiniteError as error:
        others = {"failed": factor, "error": error, "warning": cholsolve.IllConditionedWarning("weak", 3)}
    others |= {"supernodes": factor.analysis.supernodes, "blocks": factor.analysis.blocks}
    (folder / "others.pickle").write_bytes(pickle.dumps(others))


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed]


def names_in(package):
    """Each public name, with its parameters if it is called, or its base classes if it is an exception."""
    names = {}
    for name in package.__all__:
        item = getattr(package, name)
        if not inspect.isclass(item):
            names[name] = {"parameters": parameters(item)}
        elif issubclass(item, Exception):
            names[name] = {"bases": [base.__name__ for base in item.__mro__]}
        elif package.__name__ == "cholsolve":
            for member, value in inspect.getmembers(item):
                if not member.startswith("_"):
                    names[f"{name}.{member}"] = {"parameters": parameters(value)} if callable(value) else {}
        else:
            names[name] = {}
    return {f"{package.__name__}.{name}": facts for name, facts in names.items()}


def command_lines():
    """Each command's flags, with their choices."""
    from cholsolve.cli.main import _parser

    commands = next(action for action in _parser()._actions if isinstance(action, argparse._SubParsersAction)).choices
    return {
        name: {flag: list(action.choices or ()) for action in parser._actions for flag in action.option_strings}
        for name, parser in commands.items()
    }


def petsc_options():
    """Each option's words, as its error message lists them, or else none."""
    from petsc4py import PETSc

    from petsc_plugin import CholeskyPC, options

    ours = [f"pc_cholsolve_{name}" for name in options.FOR_ANALYZE | options.FOR_FACTOR | options.FOR_STEPS]
    found = {}
    for name in ours + [f"pc_factor_{name}" for name in options.LIKE_PCCHOLESKY]:
        PETSc.Options()[name] = "?"
        try:
            CholeskyPC().setFromOptions(PETSc.PC().create())
        except ValueError as error:
            words = re.search(r"(?:one of| or more or) (.*), not", str(error))
            found[name] = re.split(", | or ", words[1]) if words else []
        del PETSc.Options()[name]
    return found


def record_programs(checkout, folder):
    folder.mkdir()
    for page in [checkout / "README.md", *(checkout / "docs").glob("*.md")]:
        blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
        programs = blocks if page.stem == "petsc" else ["\n".join(blocks)] * bool(blocks)
        for number, program in enumerate(programs, 1):
            (folder / f"{page.stem.lower()}-{number}.py").write_text(program)


def main(checkout):
    sys.path.insert(0, str(checkout))
    import cholsolve
    import petsc_plugin
    from cholsolve.inputs.options import CHOICES

    assert Path(cholsolve.__file__).is_relative_to(checkout)
    commit = subprocess.check_output(["git", "rev-parse", "--short=7", "HEAD"], cwd=checkout, text=True).strip()
    folder = RELEASES / f"{cholsolve.__version__}-{commit}"
    record_files(cholsolve, folder / "saved")
    record_objects(cholsolve, folder / "saved")
    record_programs(checkout, folder / "programs")
    interface = {
        "names": names_in(cholsolve),
        "choices": CHOICES,
        "info": list(cholsolve.info()),
        "commands": command_lines(),
        "plugin": names_in(petsc_plugin),
        "petsc options": petsc_options(),
    }
    parts = (
        f'"{title}": ' + (json.dumps(part) if isinstance(part, list) else "{\n" + one_per_line(part) + "\n}")
        for title, part in interface.items()
    )
    (folder / "interface.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")


def one_per_line(entries):
    return ",\n".join(f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", type=Path)
    main(parser.parse_args().checkout.resolve())
