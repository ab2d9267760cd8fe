"""Reading a command's files. The second, of loads or masses, has flags of its own, such as --rhs-decimal."""

from argparse import Namespace

import numpy as np
import scipy.sparse as sp

from cholsolve.errors import InputError, Message, Remedy, held_warnings, warn_caller
from cholsolve.io.matrices import read_file
from cholsolve.io.request import Labelled, Marks, Request
from cholsolve.records import Floats


def read_first(options: Namespace) -> Labelled:
    symmetry = options.symmetry or (None if options.hermitian else "symmetric")
    may_be_unsymmetric = options.form in ("lu", "auto") and not options.triangle
    request = Request(options.name, options.decimal, options.scalar, symmetry, may_be_unsymmetric)
    try:
        return read_file(options.matrix, request)
    except InputError as error:
        message, kind = Message.of(error), "rhs" if "rhs" in options else "mass"
        shared = [name for remedy in message.remedies for name in remedy.options if name in ("decimal", "scalar")]
        if not (shared and getattr(options, kind, None)):
            raise
        note = Remedy(f"It also holds for the second file, unless you give --{kind}-{shared[0]}")
        raise InputError(message.advising(note)) from None


def read_rhs(options: Namespace, first: Labelled) -> Floats:
    decimal, scalar = options.rhs_decimal or options.decimal, options.rhs_scalar or options.scalar
    request = Request(options.rhs_name, decimal, scalar, rows=first.matrix.shape[0], labels=first.labels)
    return _read_second(options, "rhs", request, first).matrix.toarray()


def read_mass(options: Namespace, first: Labelled) -> sp.csr_array:
    """A file by node and degree of freedom leaves out the unknowns that have no mass."""
    decimal, scalar = options.mass_decimal or options.decimal, options.mass_scalar or options.scalar
    request = Request(options.mass_name, decimal, scalar, options.mass_symmetry or options.symmetry)
    second = _read_second(options, "mass", request, first)
    M, own, labels = second.matrix, second.labels, first.labels
    if labels is None or own is None:
        return M
    row_of = {(node, dof): row for row, (node, dof) in enumerate(labels.tolist())}
    try:
        rows, entries = np.array([row_of[node, dof] for node, dof in own.tolist()]), M.tocoo()
    except KeyError as error:
        lacking = "node {}, degree of freedom {}".format(*error.args[0])
        raise InputError(f"the stiffness matrix lacks {lacking}, which has a mass") from None
    return sp.csr_array((entries.data, (rows[entries.row], rows[entries.col])), shape=(len(labels),) * 2)


def _read_second(options: Namespace, kind: str, request: Request, first: Labelled) -> Labelled:
    path = getattr(options, kind) or options.matrix
    try:
        with held_warnings() as doubts:
            second = read_file(path, request)
    except InputError as error:
        raise InputError(_with_flags_of(kind, error)) from None
    for doubt in doubts:
        warn_caller(type(doubt)(_with_flags_of(kind, doubt)))
    if not getattr(options, f"{kind}_decimal") and {first.marks, second.marks} == {Marks.COMMAS, Marks.THOUSANDS}:
        raise InputError(
            f"{options.matrix if first.marks == Marks.THOUSANDS else path} has no comma, so a number such as 2.000 "
            "may have a decimal point or thousands: give each file its own mark, with --decimal for the first and "
            f"--{kind}-decimal for the second"
        )
    return second


def _with_flags_of(kind: str, problem: Exception) -> Message:
    message = Message.of(problem)
    remedies = (
        Remedy(remedy.advice, **{f"{kind}-{name}": value for name, value in remedy.options.items()})
        for remedy in message.remedies
    )
    return Message(message.cause, *remedies)
