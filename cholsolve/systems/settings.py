"""What a system may do with its matrices."""

from dataclasses import dataclass

from cholsolve.inputs.options import FactorOptions


@dataclass(frozen=True)
class Settings:
    factor: FactorOptions
    definite: bool | None = True  # None takes whichever form suits
    hermitian: bool | None = None  # likewise
    may_be_inexact: bool = True  # whether a matrix that is only nearly symmetric is taken
    may_be_unsymmetric: bool = False  # or any square one, by L U
    may_be_symmetric: bool = True  # False takes L U for all
    shift: float = 0.0
    incremental: bool = False
    stepper: bool = False
    refine: int = 0
    shift_type: str = "none"  # of the shifts to try after a failure
    shift_amount: float | None = None
    zero_pivot: float | None = None
