"""Mode finders: where the sets of links that can run at once come from."""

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
    """What any pair of each lane weighs: its link's price times its capacity."""
    time_price: float
    deadline: Deadline
    solver: str
    modes_in_use: Sequence[Mode]
    promising: NDArray[np.bool_]
    """Flags the lanes that an optimum probably uses."""


class PricingResult(NamedTuple):
    modes: Sequence[Mode] = ()
    heaviest: float = math.inf
    """A proven ceiling on the weight of any mode of the mesh. It is what makes a plan `optimal`."""


Offer = PricingResult
"""The name of `PricingResult` in release 0.1.0."""


class ModeFinder(BaseModel, ABC):
    """Its fields are its settings. One object serves a mesh from plan to plan, so it may remember."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    complete: ClassVar[bool] = False
    """Whether `initial_modes` gives every mode that could matter."""
    guided: ClassVar[bool] = False
    """Whether to solve the relaxed program first, for a ceiling, for first modes and for early plans."""

    @abstractmethod
    def initial_modes(self, mesh: Mesh) -> Iterable[Mode]:
        """The modes to start from. Yield them one by one, and a time limit can cut the search short."""

    def more_modes(self, mesh: Mesh, prices: Prices) -> PricingResult:
        """Called after each solve, until it offers nothing new."""
        return PricingResult()


MODE_FINDERS = Registry[ModeFinder]("fairmesh.mode_finders", "mode finder", ModeFinder)
