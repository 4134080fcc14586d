"""Choose where to draw each node, for both the figures and the dashboard."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from fairmesh.interference.model import InterferenceModel
from fairmesh.model.bitsets import lowest
from fairmesh.model.scenario import Scenario

_Points = NDArray[np.complex128]

_ROUNDS = 60
_MAX_PAIRS = 200_000
"""The limit on node-anchor pairs, which bounds the work in a round."""
_MIN_ANCHORS = 20
_DB_PER_DECADE = 30
"""How much weaker a signal is taken to be at ten times the distance."""
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


class MapLayout(NamedTuple):
    points: dict[str, tuple[float, float]]
    """Positions in metres, or in lengths of the shortest link if all are guessed. y grows northwards."""
    guessed: frozenset[str]
    """The nodes that have no position of their own."""


def lay_out(scenario: Scenario) -> MapLayout:
    """Nodes keep their positions, and the others are placed by their links. The same mesh gives the same layout."""
    nodes = scenario.nodes
    placed = np.array([node.x is not None for node in nodes], dtype=bool)
    points = np.array([complex(node.x or 0, node.y or 0) for node in nodes], dtype=complex)
    if not placed.all():
        graph = _lengths_by_signal(scenario) if scenario.radio else _listed_links(scenario)
        points = _fill_in(graph, points, placed) if placed.any() else _islands(graph)
    return MapLayout(
        {node.id: (round(z.real, 3), round(z.imag, 3)) for node, z in zip(nodes, points.tolist(), strict=True)},
        frozenset(node.id for node in nodes if node.x is None),
    )


def _listed_links(scenario: Scenario) -> Any:
    index = {node.id: number for number, node in enumerate(scenario.nodes)}
    ends = np.array([(index[link.a], index[link.b]) for link in scenario.links or ()], dtype=np.int32).reshape(-1, 2)
    graph = sparse.csr_matrix((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(len(index), len(index)))
    return (graph + graph.T).sign()


def _lengths_by_signal(scenario: Scenario) -> Any:
    """A weak link is long. By hops alone, a room full of nodes that all reach each other would have no shape."""
    model, count = InterferenceModel(scenario), len(scenario.nodes)
    assert model.power
    dbm = np.full((count, count), -np.inf)
    for kind in model.channel_classes:
        received = model.power.received_dbm(scenario.channels[lowest(kind.channels)].id)
        a, b = np.array(list(kind.links), dtype=np.intp).reshape(-1, 2).T
        dbm[a, b] = dbm[b, a] = np.maximum(dbm[a, b], (received[a, b] + received[b, a]) / 2)
    a, b = np.isfinite(dbm).nonzero()
    # No link is shorter than a typical node's strongest, which keeps close neighbours apart.
    strong_dbm = np.median(dbm.max(axis=1)[np.unique(a)]) if len(a) else 0.0
    lengths = 10 ** (np.maximum(strong_dbm - dbm[a, b], 0) / _DB_PER_DECADE)
    return sparse.csr_matrix((lengths, (a, b)), shape=(count, count))


def _fill_in(graph: Any, points: _Points, placed: NDArray[np.bool_]) -> _Points:
    """Put each unplaced node between its neighbours, and islands with no position below the rest."""
    known = points[placed]
    span_m = max(np.ptp(known.real), np.ptp(known.imag)) or 100.0
    step_m = span_m / math.sqrt(len(points)) / 2
    starts = np.flatnonzero(placed)
    hops, _, nearest = csgraph.dijkstra(graph.sign(), indices=starts, min_only=True, return_predecessors=True)
    detached, attached = np.flatnonzero(np.isinf(hops)), np.flatnonzero(np.isfinite(hops) & ~placed)
    points[attached] = points[nearest[attached]]
    neighbours = graph[attached]
    neighbours.data **= -3  # near neighbours pull hardest
    degrees = neighbours @ np.ones(len(points))
    for _ in range(_ROUNDS):
        points[attached] = neighbours @ points / degrees
    # Otherwise a leaf would lie on its parent.
    points[attached] += step_m * np.sqrt(hops[attached]) * _directions(len(attached))
    if len(detached):
        rest = _islands(graph[detached][:, detached]) * step_m
        points[detached] = rest + complex(known.real.min(), known.imag.min() - 2 * step_m - rest.imag.max())
    return points


def _islands(graph: Any) -> _Points:
    """Lay out each island separately, and pack them in rows, largest first."""
    _, labels = csgraph.connected_components(graph)
    islands = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    islands.sort(key=len, reverse=True)
    shapes = [
        _island(graph[members][:, members]) if len(members) > 2 else np.arange(len(members), dtype=complex)
        for members in islands
    ]
    sizes = [(np.ptp(shape.real) + 1, np.ptp(shape.imag) + 1) for shape in shapes]
    row_width = 1.5 * math.sqrt(sum(width * height for width, height in sizes))
    points = np.zeros(len(labels), dtype=complex)
    left = top = row_height = 0.0
    for members, shape, (width, height) in zip(islands, shapes, sizes, strict=True):
        if left and left + width > row_width:
            left, top, row_height = 0.0, top - row_height, 0.0
        points[members] = shape + complex(left - shape.real.min(), top - shape.imag.max())
        left, row_height = left + width, max(row_height, height)
    return points


def _island(graph: Any) -> _Points:
    """Match distances to the lengths of paths, by classical scaling from a few anchors and then stress majorisation."""
    count = graph.shape[0]
    anchors = np.linspace(0, count - 1, min(count, max(_MIN_ANCHORS, _MAX_PAIRS // count))).astype(int)
    hops = csgraph.dijkstra(graph, indices=anchors).T
    squares = hops**2 - (hops**2).mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    x, y = (squares @ np.linalg.eigh(squares.T @ squares)[1][:, :-3:-1]).T
    points: _Points = x + 1j * y
    points = points * hops.max() / 2 / np.abs(points).max() + 0.3 * _directions(count)
    weights = np.where(hops > 0, 1 / np.maximum(hops, 1) ** 2, 0)
    links = graph.tocoo()
    a, b, lengths = links.row, links.col, links.data
    totals = weights.sum(axis=1) + np.bincount(a, lengths**-2, count)
    for _ in range(_ROUNDS):
        targets = points[anchors] + hops * _unit(points[:, None] - points[anchors])
        pull = (weights * targets).sum(axis=1)
        np.add.at(pull, a, (points[b] + lengths * _unit(points[a] - points[b])) / lengths**2)
        points = 0.2 * points + 0.8 * pull / totals
    return points


def _unit(vectors: _Points) -> _Points:
    return np.asarray(vectors / np.maximum(np.abs(vectors), 1e-9), dtype=complex)


def _directions(count: int) -> _Points:
    return np.asarray(np.exp(1j * _GOLDEN_ANGLE * np.arange(count)), dtype=complex)
