"""Orthonormal bases for tall blocks of vectors, of which each rank holds some rows."""

import numpy as np

from cholsolve.ranks.team import Team
from cholsolve.records import Floats


def tall_qr(team: Team, block: Floats) -> tuple[Floats, Floats]:
    """This rank's rows of Q, and R. The ranks' triangles are stacked and factored again (Demmel et al., 2012)."""
    own, triangle = np.linalg.qr(block)
    stacked, triangle = np.linalg.qr(np.vstack(triangles := team.share(triangle)))
    first = sum(map(len, triangles[: team.rank]))
    return own @ stacked[first : first + own.shape[1]], triangle


def orthonormal_by_rows(team: Team, basis: Floats) -> Floats:
    """Each row is only combined with itself, so small rows keep their digits. In Householder's Q they would not."""
    for _ in range(3 if basis.shape[1] else 0):
        basis = basis / team.max(abs(basis).max(axis=0, initial=0))
        basis = basis @ np.linalg.inv(tall_qr(team, basis)[1])
    return basis


def without(team: Team, basis: Floats, vectors: Floats) -> Floats:
    """The part that is orthogonal to an orthonormal basis. It avoids BLAS, whose sums depend on its threads."""
    if not basis.shape[1]:
        return vectors
    return vectors - np.einsum("nk,k...->n...", basis, team.sum(np.einsum("nk,n...->k...", basis.conj(), vectors)))
