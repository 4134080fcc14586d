"""A storm's true mesh, and the changing part of it that the controller's scenario file describes."""

import math
from collections.abc import Iterable, Iterator
from itertools import combinations, permutations
from random import Random
from typing import Any, Literal, NamedTuple

from fairmesh.model.scenario import Channel, Link, Node, Scenario, distance_m
from fairmesh.model.signals import PathLoss, RadioModel, Signal

RANGE_M = 250
_NODES_PER_GATEWAY = 7
_NOISE_DBM = -94.0
_NO_LINK_DBM = _NOISE_DBM + 7
_REFERENCE_DB = 20.0
_SHADOWING_DB = 3


class Edit(NamedTuple):
    do: Literal["remove", "add", "weight", "demand_mbps", "noise_dbm", "margin_db", "dbm"]
    subject: str | int | tuple[str, str]
    """A node's id, a channel's id, the two ends of a link, "radio" or "signals"."""
    value: float | None = None
    """For the radio and the signals, it is how many dB the file adds to the truth."""


def draw_mesh(random: Random, large: bool) -> Scenario:
    nodes = _draw_nodes(random, random.randint(20, 40) if large else random.randint(4, 7), large)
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


def draw_summed_power_mesh(random: Random, large: bool) -> Scenario:
    """Draw a mesh whose links share a channel at lower rates, so that a mix of plans seldom has power to spare."""
    nodes = _draw_nodes(random, 20 if large else random.randint(6, 8), spread=True)
    count = random.choice((1, 1, 2))
    channels = tuple(Channel(id=n + 1, capacity_mbps=random.choice((20, 54, 54))) for n in range(count))
    exponent, edge_dbm = random.choice((3.5, 4, 4.5)), _NOISE_DBM + random.choice((14, 20, 26))

    def dbm_at(metres: float) -> float:
        return round(edge_dbm - 10 * exponent * math.log10(metres / RANGE_M), 1)

    sensed_dbm = random.choice((None, None, dbm_at(1.2 * RANGE_M)))
    radio = RadioModel.model_validate({"noise_dbm": _NOISE_DBM, "rates": "802.11a", "carrier_sense_dbm": sensed_dbm})
    if random.random() < 0.5:
        loss = PathLoss(exponent=exponent, reference_db=_REFERENCE_DB)
        radio = radio.model_copy(update={"power_dbm": round(dbm_at(1) + _REFERENCE_DB, 1), "path_loss": loss})
        return Scenario(nodes=nodes, channels=channels, radio=radio)
    signals = tuple(
        Signal(sender=a.id, receiver=b.id, dbm=round(dbm_at(distance_m(a, b)) + shadow_db, 1), channel=channel)
        for channel in (None, *range(2, count + 1))
        for a, b in permutations(nodes, 2)
        for shadow_db in [random.uniform(-_SHADOWING_DB, _SHADOWING_DB)]
    )
    return Scenario(nodes=nodes, channels=channels, radio=radio, signals=signals)


def _draw_nodes(random: Random, count: int, spread: bool) -> tuple[Node, ...]:
    places = [(0.0, 0.0)]
    while len(places) < count:
        (x, y), angle = random.choice(places), random.uniform(0, math.tau)
        apart_m = random.uniform(0.5, 0.95) * RANGE_M
        place = (round(x + apart_m * math.cos(angle)), round(y + apart_m * math.sin(angle)))
        # In a mesh that is spread out, distant links share a channel.
        if not spread or all(math.dist(place, other) > 0.8 * RANGE_M for other in places):
            places.append(place)
    gateways = random.sample(range(count), count // _NODES_PER_GATEWAY + 1 if spread else random.choice((1, 2)))
    return tuple(
        Node(id=f"n{n}", x=x, y=y, gateway=n in gateways, radios=random.choice((1, 2, 2)))
        for n, (x, y) in enumerate(places)
    )


class ScenarioFile:
    """Every version is valid, and says truly which of its own nodes hear each other. It says nothing of the rest.

    Under summed power it may overstate the noise, the margin or the signals that are too faint for a link, so that
    plans differ in their rates and all hold.
    """

    def __init__(self, mesh: Scenario) -> None:
        self._mesh = mesh
        self._left_out: set[object] = set()
        self._values: dict[object, dict[str, Any]] = {node.id: {} for node in mesh.nodes}
        self._values.update(radio={}, signals={"dbm": 0})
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
        parts: dict[str, object] = {
            "nodes": tuple(n.model_copy(update=self._values[n.id]) for n in mesh.nodes if n.id not in left_out),
            "channels": tuple(channel for channel in mesh.channels if channel.id not in left_out),
            "links": mesh.links and tuple(link for link in links if (link.a, link.b) not in unused),
            "hears": (*(ends for ends in mesh.hears if left_out.isdisjoint(ends)), *unused),
            "signals": tuple(self._signals()),
            "primary_users": (),
        }
        if radio := mesh.radio:
            overstated = {key: getattr(radio, key) + db for key, db in self._values["radio"].items()}
            parts["radio"] = radio.model_copy(update=overstated)
        return mesh.model_copy(update=parts)

    def _signals(self) -> Iterator[Signal]:
        for signal in self._mesh.signals:
            if self._left_out.isdisjoint((signal.sender, signal.receiver, signal.channel)):
                dbm = signal.dbm + self._values["signals"]["dbm"]
                yield signal.model_copy(update={"dbm": dbm}) if dbm < _NO_LINK_DBM else signal
