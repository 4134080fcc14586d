"""List the sets of lanes that can share a channel, where conflicts are pairwise."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from fairmesh.interference.mesh import Indexes, Mesh
from fairmesh.model.bitsets import members


class Region(NamedTuple):
    """A connected piece of one class's conflict graph. Each region has all of the class's channels to itself."""

    channels: list[list[int]]
    """The channels, in groups that are free for the same lanes of the region."""
    sets: list[Indexes]
    """For each size from one up, a row of lanes for every independent set."""
    usable: NDArray[np.bool_]
    """By set, in that order, and by group of channels: whether the channels are free for all of the set's lanes."""


def regions(mesh: Mesh, max_sets: int) -> list[Region] | None:
    """List every independent set, or return None if there are too many."""
    found = []
    for piece, conflicts in _pieces(mesh):
        groups: dict[tuple[int, ...], list[int]] = {}
        free = [mesh.lane_channels[lane] for lane in piece.tolist()]
        for channel in members(mesh.interference.channel_classes[mesh.lane_class[piece[0]]].channels):
            groups.setdefault(tuple(channels >> channel & 1 for channels in free), []).append(channel)
        is_free = np.array(list(groups), bool).T
        may_follow = np.triu(~conflicts, 1)
        sets, usable, may_join = [piece[:, None]], [is_free], may_follow
        while count := int(np.count_nonzero(may_join)):
            if (max_sets := max_sets - count) < 0:
                return None
            smaller, added = np.nonzero(may_join)
            sets.append(np.column_stack([sets[-1][smaller], piece[added]]))
            usable.append(usable[-1][smaller] & is_free[added])
            may_join = may_join[smaller] & may_follow[added]
        found.append(Region(list(groups.values()), sets, np.concatenate(usable)))
    return found


def _pieces(mesh: Mesh) -> Iterator[tuple[Indexes, NDArray[np.bool_]]]:
    classes = np.array(mesh.lane_class)
    for channel_class in np.unique(classes):
        alike = np.flatnonzero(classes == channel_class)
        conflicts = mesh.conflict_matrix(alike.tolist())
        count, labels = connected_components(conflicts, directed=False)
        for inside in labels == np.arange(count)[:, None]:
            yield alike[inside], conflicts[np.ix_(inside, inside)]
