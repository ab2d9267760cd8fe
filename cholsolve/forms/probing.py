"""Finding out how near to singular a factorization is."""

import math
from typing import NamedTuple

import numpy as np

from cholsolve.accuracy.singularity import LARGEST_FALL
from cholsolve.forms.factorization import Factorization
from cholsolve.forms.null_pivots import NullPivots, examined, find_suspects, no_null_pivots, rounding_of
from cholsolve.records import Floats

SECOND_LOOK = 100.0  # a magnification below which the loads cannot have missed much
SUSPECT = 1e-8  # if a solve magnifies rounding errors beyond this, growth could blur the smallest eigenvalues


class Numbers(NamedTuple):
    """A factorization, and what probing it has shown."""

    factorization: Factorization
    nulls: NullPivots
    magnification: float = 0.0  # of random loads, by a solve with the scaled matrix
    is_doubtful: bool = False  # whether it is singular in a direction that no pivot shows
    ceilings: Floats | None = None  # a reciprocal pivot above its own calls for another probe


def probed(factorization: Factorization, old: Numbers | None = None) -> Numbers:
    """`old` is of the last step, if that had the same structure. Unless a pivot has fallen since, it still holds."""
    team, store = factorization.team, factorization.engine.store
    has_pinned = team.any(store.findings["is_pinned"].any())
    is_as_before = old is not None and old.ceilings is not None and (store.reciprocals.real <= old.ceilings).all()
    if not team.any(has_pinned or not is_as_before) and old is not None:
        return old
    if not has_pinned:
        numbers = _measured(no_null_pivots(factorization))
        if numbers.magnification * math.sqrt(factorization.rows.n) * factorization.eps < SUSPECT:
            return numbers._replace(ceilings=(LARGEST_FALL**0.5 * store.reciprocals.real).astype(np.float32))
    suspects = find_suspects(factorization)
    is_familiar = old is not None and old.nulls.suspects.count == suspects.count > 0
    if team.any(not is_familiar or store.findings["is_large"].any()) and not factorization.is_settled:
        factorization.settle()
        suspects = find_suspects(factorization)
    # Matched entries that cancel, as those of redundant constraints do, can take the scale far astray.
    if suspects.count and factorization.is_far and not is_familiar:
        other = find_suspects(
            factorization.again(factorization.is_strict, factorization.engine.dtype, not factorization.is_mild)
        )
        suspects = min(suspects, other, key=lambda each: (each.count, not each.factorization.is_mild))
    return _measured(examined(suspects))


def _measured(nulls: NullPivots) -> Numbers:
    """By inverse iteration, which goes on only while the matrix looks ill-conditioned."""
    factorization, root = nulls.suspects.factorization, math.sqrt(max(nulls.suspects.factorization.rows.n, 1))

    def normalized(x: Floats) -> tuple[Floats, float]:
        return x / (length := math.hypot(*factorization.team.share(np.linalg.norm(x)))), length

    x, length = normalized(nulls.inverse(factorization.random_loads(1)))
    if length / root < SECOND_LOOK:
        return Numbers(factorization, nulls, length / root)
    left, largest = normalized(nulls.left_inverse(x))
    numbers = Numbers(factorization, nulls, max(length, largest) / root)
    if largest * factorization.eps < 1e-5:
        return numbers
    x, largest = normalized(nulls.inverse(left))
    noise = factorization.eps * rounding_of(factorization, abs(left) * factorization.forces(x))[0]
    return numbers._replace(is_doubtful=not noise * largest < 1)
