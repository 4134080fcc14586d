"""What every node hears on each channel, worked out for all of them at once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from fairmesh.interference.mesh import Indexes, Mesh
from fairmesh.model.bitsets import members, to_matrix


@dataclass(slots=True)
class Survey:
    heard: list[int]
    """For each node, the slots in which it hears a link on the channel."""
    hearers: Callable[[int], list[int]]

    def add(self, a: int, b: int, slots: int) -> None:
        heard = self.heard
        for node in {*self.hearers(a), *self.hearers(b)}:
            heard[node] |= slots


def surveys(mesh: Mesh, on_air: Sequence[Mapping[int, int]]) -> dict[int, Survey]:
    """`on_air` has the slots of each node, by channel."""
    count, found = len(mesh.node_ids), {}
    for channel_class in (mesh.interference.channel_classes[number] for number in set(mesh.lane_class)):
        listeners, senders = np.divmod(np.flatnonzero(to_matrix(channel_class.hearing, count)), count)
        # Every node hears itself, so none has an empty run.
        starts = listeners.searchsorted(np.arange(count + 1))
        hearers = cache(partial(_run, senders, starts))
        for channel in members(channel_class.channels):
            heard, shift, left = np.zeros(count, object), 0, list(on_air[channel].values())
            while any(left):
                words = np.zeros(count, np.uint64)
                words[list(on_air[channel])] = np.array([slots & 2**64 - 1 for slots in left], np.uint64)
                heard |= np.bitwise_or.reduceat(words[senders], starts[:-1]).astype(object) << shift
                shift, left = shift + 64, [slots >> 64 for slots in left]
            found[channel] = Survey(heard.tolist(), hearers)
    return found


def _run(nodes: Indexes, starts: Indexes, number: int) -> list[int]:
    return list(nodes[starts[number] : starts[number + 1]].tolist())
