"""Interference as seen from the nodes, in arrays. In a large mesh there are far fewer nodes than pairs of lanes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fairmesh.interference.colours import Colours
from fairmesh.interference.mesh import Floats, Indexes, Mesh
from fairmesh.model.bitsets import to_flags, to_matrix


class Neighbourhoods:
    """A *station* is a node on one channel class, numbered `class * node_count + node`.

    One more station, `nowhere`, hears nothing.
    """

    def __init__(self, mesh: Mesh) -> None:
        classes = mesh.interference.channel_classes
        count = self.node_count = len(mesh.node_ids)
        self.nowhere = len(classes) * count
        self.colours = Colours(mesh)
        lane_class = np.array(mesh.lane_class, np.intp)
        self.lane_stations = lane_class[:, None] * count + np.column_stack([mesh.lane_a, mesh.lane_b])
        self.lane_colours = self.colours.free_for(range(mesh.lane_count))
        """Flags, by lane, the colours that are free."""
        self._hearing = [heard for one in classes for heard in one.hearing]
        width = (count + 7) // 8
        packed = b"".join(heard.to_bytes(width, "little") for heard in self._hearing)
        self._bits = np.frombuffer(packed, np.uint8).reshape(-1, width)
        distinct = {id(one.hearing): one.hearing for one in classes}
        matrices = {key: sparse.csr_array(to_matrix(hearing, count)) for key, hearing in distinct.items()}
        self._heard = [matrices[id(one.hearing)] for one in classes]

    def disturbed_by(self, a: int, b: int) -> Indexes:
        """Return the stations that hear either end of a lane."""
        return np.flatnonzero(to_flags(self._hearing[a] | self._hearing[b], self.node_count)) + a - a % self.node_count

    def conflict(self, ones: Indexes, others: Indexes) -> NDArray[np.bool_]:
        """Flag where two lanes could not share a colour. Each row has a lane's two stations."""
        nodes = (others % self.node_count)[:, None, :]
        heard = self._bits[ones[:, :, None], nodes >> 3] >> (nodes & 7) & 1
        return np.asarray(heard.any(axis=(1, 2)) & (ones[:, 0] // self.node_count == others[:, 0] // self.node_count))

    def busy_cliques(self, airtime: Floats, rng: np.random.Generator) -> Any:
        """Draw sets of stations that all hear each other, the busy ones first. All lanes that touch one conflict.

        Returns a sparse matrix of stations by cliques. It covers the stations that hear enough to fill a colour.
        """
        cliques, count = [], self.node_count
        for number, heard in enumerate(self._heard):
            own, hearing = airtime[number * count :][:count], self._hearing[number * count :][:count]
            weight = own * rng.uniform(0.3, 1, count)
            is_done = heard @ own < 1
            for seed in np.argsort(-weight, kind="stable").tolist():
                if is_done[seed]:
                    continue
                near = heard.indices[heard.indptr[seed] : heard.indptr[seed + 1]]
                clique, candidates = [], hearing[seed]
                for node in near[np.argsort(-weight[near] * rng.uniform(0.3, 1, len(near)), kind="stable")].tolist():
                    if candidates >> node & 1:
                        clique.append(node)
                        candidates &= hearing[node]
                is_done[clique] = True
                cliques.append([node + number * count for node in clique])
        stations = [station for clique in cliques for station in clique]
        entries = np.ones(len(stations), np.float32), stations, np.cumsum([0, *map(len, cliques)])
        return sparse.csc_array(entries, shape=(self.nowhere + 1, len(cliques))).tocsr()


def lanes_in(cliques: Any, stations: Indexes) -> Any:
    """Return a sparse matrix of lanes by cliques. `stations` has each lane's two."""
    touching = cliques[stations[:, 0]] + cliques[stations[:, 1]]
    touching.data[:] = 1
    return touching
