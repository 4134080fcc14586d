"""What every node hears on each channel, worked out for all of them at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fairmesh.interference.mesh import Mesh
from fairmesh.model.bitsets import members, to_matrix


@dataclass(slots=True)
class Survey:
    heard: list[int]
    """For each node, the slots in which it hears a link on the channel."""
    later_senders: int = 0
    """The nodes that have gained a cell since."""


def surveys(mesh: Mesh, on_air: Sequence[Mapping[int, int]]) -> dict[int, Survey]:
    """`on_air` has the slots of each node, by channel."""
    count, found = len(mesh.node_ids), {}
    for channel_class in mesh.interference.channel_classes:
        if not (channels := [channel for channel in members(channel_class.channels) if on_air[channel]]):
            continue
        listeners, senders = np.divmod(np.flatnonzero(to_matrix(channel_class.hearing, count)), count)
        # Every node hears itself, so none has an empty run.
        starts = listeners.searchsorted(np.arange(count))
        for channel in channels:
            heard, shift, left = np.zeros(count, object), 0, list(on_air[channel].values())
            while any(left):
                words = np.zeros(count, np.uint64)
                words[list(on_air[channel])] = np.array([slots & 2**64 - 1 for slots in left], np.uint64)
                heard |= np.bitwise_or.reduceat(words[senders], starts).astype(object) << shift
                shift, left = shift + 64, [slots >> 64 for slots in left]
            found[channel] = Survey(heard.tolist())
    return found
