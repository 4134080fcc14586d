"""A storm's true mesh, and the changing part of it that the controller's scenario file describes."""

import math
from collections.abc import Iterable
from itertools import combinations
from random import Random
from typing import Any, Literal, NamedTuple

from fairmesh.model.scenario import Channel, Link, Node, Scenario, distance_m

RANGE_M = 250
_NODES_PER_GATEWAY = 7


class Edit(NamedTuple):
    do: Literal["remove", "add", "weight", "demand_mbps"]
    subject: str | int | tuple[str, str]
    """A node's id, a channel's id, or the two ends of a link."""
    value: float | None = None


def draw_mesh(random: Random, large: bool) -> Scenario:
    nodes = _draw_nodes(random, large)
    # Few channels, each heard far away, so that two plans seldom fit on the air together.
    reaches = (1.5, 2) if large else (1.5, 2, 3)
    channels = tuple(
        Channel(id=n, capacity_mbps=mbps, range_m=RANGE_M, interference_range_m=random.choice(reaches) * RANGE_M)
        for n, mbps in enumerate(random.choices((11, 36, 54), k=random.choice((1, 2, 2, 2, 3))), start=1)
    )
    if random.random() < 0.65:
        return Scenario(nodes=nodes, channels=channels)
    apart_m = {(a.id, b.id): distance_m(a, b) for a, b in combinations(nodes, 2)}
    return Scenario(
        nodes=nodes,
        channels=tuple(Channel(id=channel.id, capacity_mbps=channel.capacity_mbps) for channel in channels),
        links=tuple(Link(a=a, b=b) for (a, b), metres in apart_m.items() if metres <= RANGE_M),
        hears=tuple(ends for ends, metres in apart_m.items() if RANGE_M < metres <= random.choice(reaches) * RANGE_M),
    )


def _draw_nodes(random: Random, large: bool) -> tuple[Node, ...]:
    count = random.randint(20, 40) if large else random.randint(4, 7)
    places = [(0.0, 0.0)]
    while len(places) < count:
        (x, y), angle = random.choice(places), random.uniform(0, math.tau)
        apart_m = random.uniform(0.5, 0.95) * RANGE_M
        place = (round(x + apart_m * math.cos(angle)), round(y + apart_m * math.sin(angle)))
        # A large mesh is spread out, so that distant links share a channel.
        if not large or all(math.dist(place, other) > 0.8 * RANGE_M for other in places):
            places.append(place)
    gateways = random.sample(range(count), count // _NODES_PER_GATEWAY + 1 if large else random.choice((1, 2)))
    return tuple(
        Node(id=f"n{n}", x=x, y=y, gateway=n in gateways, radios=random.choice((1, 2, 2)))
        for n, (x, y) in enumerate(places)
    )


class ScenarioFile:
    """Every version is valid, and says truly which of its own nodes hear each other. It says nothing of the rest."""

    def __init__(self, mesh: Scenario) -> None:
        self._mesh = mesh
        self._left_out: set[object] = set()
        self._values: dict[object, dict[str, Any]] = {node.id: {} for node in mesh.nodes}
        self.scenario = self._describe()

    def edit(self, edits: Iterable[Edit]) -> None:
        """Make the edits, except any that would remove the last gateway or the last channel."""
        for do, subject, value in edits:
            if do == "add":
                self._left_out.discard(subject)
            elif do == "remove":
                gateways = {node.id for node in self._mesh.nodes if node.gateway}
                channels = {channel.id for channel in self._mesh.channels}
                if {subject} not in (gateways - self._left_out, channels - self._left_out):
                    self._left_out.add(subject)
            else:
                self._values[subject][do] = value
        self.scenario = self._describe()

    def _describe(self) -> Scenario:
        mesh, left_out = self._mesh, self._left_out
        links = [link for link in mesh.links or () if left_out.isdisjoint((link.a, link.b))]
        # The ends of a link that is no longer listed still hear each other.
        unused = [(link.a, link.b) for link in links if (link.a, link.b) in left_out]
        parts = {
            "nodes": tuple(n.model_copy(update=self._values[n.id]) for n in mesh.nodes if n.id not in left_out),
            "channels": tuple(channel for channel in mesh.channels if channel.id not in left_out),
            "links": mesh.links and tuple(link for link in links if (link.a, link.b) not in unused),
            "hears": (*(ends for ends in mesh.hears if left_out.isdisjoint(ends)), *unused),
            "primary_users": (),
        }
        return mesh.model_copy(update=parts)
