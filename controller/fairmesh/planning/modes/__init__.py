"""Mode finders supply the sets of links that can be on the air together."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict

from fairmesh.interference.mesh import Floats, Mesh, Mode
from fairmesh.planning.deadline import Deadline
from fairmesh_agent.common.plugins import Registry


@dataclass(frozen=True)
class Prices:
    """The duals of a solved program. A mode improves it if its pairs together weigh more than `time_price`."""

    lane_weight: Floats
    """The weight of any pair of each lane: its link's price per Mb/s times its capacity."""
    time_price: float
    """The weight that a mode must exceed."""
    deadline: Deadline
    solver: str
    modes_in_use: Sequence[Mode]
    """The modes that have time in the solution."""
    promising: NDArray[np.bool_]
    """Flags the lanes that an optimum probably uses."""


class PricingResult(NamedTuple):
    """What a mode finder found for one set of prices."""

    modes: Sequence[Mode] = ()
    """The modes to add to the program."""
    heaviest: float = math.inf
    """A proven upper bound on the weight of any mode of the mesh. It lets a plan be called `optimal`."""


Offer = PricingResult
"""The name of `PricingResult` in release 0.1.0."""


class ModeFinder(BaseModel, ABC):
    """Base class of plugins that supply modes: sorted tuples of a `Mesh`'s pairs that can be on the air together.

    Its pydantic fields are its settings. One object serves from plan to plan, so it may keep private state.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    complete: ClassVar[bool] = False
    """Whether `initial_modes` gives every mode that could matter."""
    guided: ClassVar[bool] = False
    """Whether to solve the relaxed program first, for a ceiling, for first modes and for early plans."""
    sums_power: ClassVar[bool] = False
    """Whether its modes allow for summed power. If not, the planner splits them, and `complete` proves nothing."""

    @abstractmethod
    def initial_modes(self, mesh: Mesh) -> Iterable[Mode]:
        """Supply the modes to start from.

        Args:
            mesh: The mesh to plan for.

        Returns:
            The modes. If they are yielded one by one, a time limit can cut the search short.
        """

    def more_modes(self, mesh: Mesh, prices: Prices) -> PricingResult:
        """Supply modes that would improve the last solution. It is called after each solve until none is new.

        Args:
            mesh: The mesh to plan for.
            prices: The last solution's duals.

        Returns:
            The modes found; by default, none.
        """
        return PricingResult()


MODE_FINDERS = Registry[ModeFinder]("fairmesh.mode_finders", "mode finder", ModeFinder)
