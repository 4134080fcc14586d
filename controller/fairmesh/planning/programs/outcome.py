"""What comes of a solve, whichever solver ran."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairmesh_agent.common.errors import FairmeshError

Floats = NDArray[np.float64]


class NoSolution(FairmeshError):
    """The constraints cannot all hold, or nothing limits the objective."""

    def __init__(self, verdict: str) -> None:
        super().__init__(f"the linear program has no solution ({verdict})")


class Solution(NamedTuple):
    objective: float
    ceiling: float
    """No solution is better than this; above `objective` only for an integer program that was stopped early."""
    values: Floats
    duals: Floats
    """For each row, what the objective gains as the row's bound rises by one."""
