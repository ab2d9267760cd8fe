"""Making a singular matrix definite, when its null space is known.

Stiffening as many unknowns as it has null vectors does that. For a right-hand side in its range those unknowns come
out zero, so the solution also solves the matrix itself.
"""

import numpy as np

from cholsolve.accuracy.bases import orthonormal_by_rows, tall_qr
from cholsolve.inputs.rows import Rows
from cholsolve.ranks.team import Team
from cholsolve.records import Floats, Ints
from cholsolve.runtime.libraries import prepare_import

NULL_EXPONENT = 0.625  # a vector that A shrinks to this power of its accuracy counts as null


def pinned(rows: Rows, values: Floats, vectors: Floats, accuracy: float) -> tuple[Floats, Floats]:
    """The stiffened values, and an orthonormal basis of those vectors that A sends to zero, to its `accuracy`.

    All this is judged with A scaled to a unit diagonal, so that a stiff part or a penalty does not set the scale.
    """
    team, diagonal = rows.team, abs(values[rows.diagonal])
    roots = np.sqrt(np.where(diagonal != 0, diagonal, 1))[:, None]
    scaled = _span(team, roots * _span(team, vectors))
    forces = rows.as_csr(values) @ rows.halo.widened(scaled / roots) / roots
    _, strengths, directions = np.linalg.svd(tall_qr(team, forces)[1])
    scaled = scaled @ directions[strengths <= accuracy**NULL_EXPONENT].conj().T
    if not scaled.shape[1]:
        return values, scaled
    offers = team.share(scaled[candidates := _most_independent(scaled)])
    chosen = _most_independent(np.vstack(offers)) - sum(map(len, offers[: team.rank]))
    own = candidates[chosen[(chosen >= 0) & (chosen < len(candidates))]]
    values = values.copy()
    values[rows.diagonal[own]] += roots[own, 0] ** 2
    return values, orthonormal_by_rows(team, scaled / roots)


def _span(team: Team, vectors: Floats) -> Floats:
    """An orthonormal basis, for vectors that need not be independent."""
    basis, triangle = tall_qr(team, vectors)
    directions, lengths, _ = np.linalg.svd(triangle, full_matrices=False)
    return basis @ directions[:, lengths > lengths.max(initial=0) * np.finfo(float).eps * team.sum(len(vectors))]


def _most_independent(block: Floats) -> Ints:
    """As many rows as it has columns."""
    prepare_import("scipy.linalg")
    from scipy.linalg import qr

    return qr(block.T, mode="r", pivoting=True)[1][: block.shape[1]] if len(block) else np.empty(0, int)
