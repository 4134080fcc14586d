"""Modes made to order from the program's prices: by local search while that works, then exactly."""

from typing import ClassVar

from pydantic import PrivateAttr

from fairmesh.interference.mesh import Mesh, Mode
from fairmesh.planning.modes import ModeFinder, Prices, PricingResult
from fairmesh.planning.modes.heaviest_mode import heaviest_mode
from fairmesh.planning.modes.local_search import LocalSearch


class ColumnGeneration(ModeFinder):
    """Makes just the modes that improve the plan, and proves when there are no more. Optimal."""

    guided: ClassVar[bool] = True
    _searches: list[LocalSearch] = PrivateAttr(default_factory=list)

    def initial_modes(self, mesh: Mesh) -> list[Mode]:
        self._searches[:] = [LocalSearch(mesh, seed) for seed in range(2)]
        return []

    def more_modes(self, mesh: Mesh, prices: Prices) -> PricingResult:
        # Degenerate duals put prices on many lanes that no optimum needs, so the promising ones are tried alone first.
        for search, lanes in zip(self._searches, (prices.promising, prices.lane_weight > 0), strict=True):
            if modes := search.heavier_modes(prices, lanes | prices.promising):
                return PricingResult(modes)
        return heaviest_mode(mesh, prices)
