"""Which slots are blocked by cells that were planned for another version of the scenario."""

import math
from collections import defaultdict
from collections.abc import Iterable

from fairmesh.interference.model import InterferenceModel, Occupancy, PairLike
from fairmesh.model.scenario import Scenario
from fairmesh_agent.protocol.messages import Grid

_Cells = list[tuple[PairLike, int]]


class _EarlierCells:
    """Cells of an earlier model, as that model judges them. What it cannot judge counts as a conflict."""

    def __init__(self, earlier: InterferenceModel, model: InterferenceModel, cells: _Cells) -> None:
        self._nodes = earlier.index
        self._channels = same_channels(earlier.scenario, model.scenario)
        on_same_channels = [(pair, slots) for pair, slots in cells if pair[2] in self._channels]
        self._occupancy = Occupancy(earlier, on_same_channels)
        self.still_known: _Cells = []
        """The cells that the present model can judge too."""
        self._at_removed_nodes = defaultdict[int, int](int)
        self._on_old_frequencies = 0
        for (a, b, channel), slots in cells:
            if channel not in self._channels:
                self._on_old_frequencies |= slots
            elif a in model.index and b in model.index:
                self.still_known.append(((a, b, channel), slots))
            else:
                self._at_removed_nodes[channel] |= slots

    def blocked_slots(self, a: str, b: str, channel: int) -> int:
        if channel not in self._channels:
            # A new or retuned channel may lie where one of the old ones did.
            return self._on_old_frequencies
        if a in self._nodes and b in self._nodes:
            return self._occupancy.blocked_slots(a, b, channel)
        # Neither model knows whether a new node hears a removed one.
        return self._at_removed_nodes[channel]


class Handover:
    """Like `Occupancy`, for cells that each come with the model that they were planned by.

    A slot is blocked if the cell's own model or the present one sees a conflict, or if neither can tell.
    """

    def __init__(self, model: InterferenceModel, cells: Iterable[tuple[InterferenceModel, PairLike, int]]) -> None:
        by_model = defaultdict[InterferenceModel, _Cells](list)
        for planned_by, pair, slots in cells:
            by_model[planned_by].append((pair, slots))
        present = by_model.pop(model, [])
        self._earlier = [_EarlierCells(earlier, model, its_cells) for earlier, its_cells in by_model.items()]
        self._occupancy = Occupancy(model, present + [cell for one in self._earlier for cell in one.still_known])

    def blocked_slots(self, a: str, b: str, channel: int) -> int:
        slots = self._occupancy.blocked_slots(a, b, channel)
        for earlier in self._earlier:
            slots |= earlier.blocked_slots(a, b, channel)
        return slots


def shared_period(one: Grid, other: Grid) -> int:
    """Slots of two grids overlap, sooner or later, if their numbers agree modulo this."""
    return math.gcd(one.frame_slots, other.frame_slots) if one.slot_us == other.slot_us else 1


def same_channels(old: Scenario, new: Scenario) -> set[int]:
    """The ids of the channels that both versions have, at the same frequency and width."""
    bands = {channel.id: channel.band for channel in old.channels}
    return {channel.id for channel in new.channels if bands.get(channel.id, "absent") == channel.band}
