"""A *colour* is a channel's position in its class. Classes never interfere, so they can share a table's columns."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fairmesh.interference.mesh import Mesh
from fairmesh.model.bitsets import members, to_matrix


class Colours:
    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        channels = [list(members(one.channels)) for one in mesh.interference.channel_classes]
        self.count = max(map(len, channels))
        self.channel_at = np.array([own + [-1] * (self.count - len(own)) for own in channels])
        """The channel of each class and colour, or -1."""
        self.of_channel = np.zeros(mesh.channel_count, np.intp)
        for own in channels:
            self.of_channel[own] = range(len(own))

    def free_for(self, lanes: Sequence[int]) -> NDArray[np.bool_]:
        """Flag, for each of these lanes, the colours that it may use."""
        mesh = self._mesh
        # The extra column is never free, and is the one that -1 picks.
        free = to_matrix([mesh.lane_channels[lane] for lane in lanes], mesh.channel_count + 1)
        return np.take_along_axis(free, self.channel_at[[mesh.lane_class[lane] for lane in lanes]], axis=1)
