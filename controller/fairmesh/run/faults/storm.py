"""Draws a storm from a seed: a mesh, its settings, and every fault."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from random import Random
from typing import Any, NamedTuple

from fairmesh.emulation.random_streams import random_stream
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Channel, NetworkFaults, Node, PrimaryUser, Scenario

STORM_S = 10.0

_RANGE_M = 250
_ALLOCATORS = ("lmmba", "mmba", "mba")
_FRAME_SLOTS = (6, 8, 9, 12)
_SLOTS_US = (20_000, 25_000, 30_000, 50_000)


class Fault(NamedTuple):
    at_s: float
    do: str
    details: dict[str, Any]


@dataclass(frozen=True)
class Storm:
    scenario: Scenario
    policy: Policy
    lease_s: float
    hold_off_s: float
    faults: tuple[Fault, ...]


def draw_storm(seed: int) -> Storm:
    random = random_stream(seed, "storm")
    lease_s = random.choice((1.0, 1.0, 1.5, 3.0))
    nodes = _draw_nodes(random)
    # Few channels, each heard across most of the mesh, so that two plans seldom fit on the air together.
    channels = tuple(
        Channel(id=n, capacity_mbps=mbps, range_m=_RANGE_M, interference_range_m=random.choice((1.5, 2, 3)) * _RANGE_M)
        for n, mbps in enumerate(random.choices((11, 36, 54), k=random.choice((1, 2, 2, 2, 3))), start=1)
    )
    scenario = Scenario(
        name=f"seed-{seed}",
        nodes=nodes,
        channels=channels,
        primary_users=tuple(_draw_user(random, nodes, len(channels)) for _ in range(random.randint(1, 2))),
        network=NetworkFaults(
            loss=0.2,
            delay_s=random.choice((0, 0.002, 0.02)),
            jitter_s=random.choice((0.0002, 0.001)),
            clock_offset_s=random.choice((1, 1000)),
            clock_drift_ppm=random.choice((20, 100, 500)),
        ),
    )
    faults = [fault for _ in range(random.randint(6, 12)) for fault in _draw_episode(random, nodes, lease_s)]
    return Storm(
        scenario,
        Policy(slots=random.choice(_FRAME_SLOTS), slot_us=random.choice(_SLOTS_US)),
        lease_s,
        hold_off_s=random.choice((0.2, 1.0)),
        faults=tuple(sorted((fault for fault in faults if fault.at_s < STORM_S), key=lambda fault: fault.at_s)),
    )


def _draw_nodes(random: Random) -> tuple[Node, ...]:
    places = [(0.0, 0.0)]
    for _ in range(random.randint(3, 5)):
        (x, y), angle = random.choice(places), random.uniform(0, math.tau)
        apart_m = random.uniform(0.5, 0.95) * _RANGE_M
        places.append((round(x + apart_m * math.cos(angle)), round(y + apart_m * math.sin(angle))))
    gateways = random.sample(range(len(places)), random.choice((1, 1, 2)))
    return tuple(
        Node(id=f"n{n}", x=x, y=y, gateway=n in gateways, radios=random.choice((1, 2, 2)))
        for n, (x, y) in enumerate(places)
    )


def _draw_user(random: Random, nodes: tuple[Node, ...], channel_count: int) -> PrimaryUser:
    """Draw a primary user. The last channel is never taken for good, so that there is a plan to return to."""
    near, channel, from_s = random.choice(nodes), random.randint(1, channel_count), random.uniform(0.5, STORM_S - 1)
    spans = []
    for _ in range(random.choice((1, 1, 6))):
        until_s = min(from_s + random.choice((0.01, 0.15, 0.5, 1.5)), STORM_S)
        spans.append((from_s, until_s))
        if (from_s := until_s + random.choice((0.02, 0.3, 1.1))) >= STORM_S:
            break
    if channel < channel_count and random.random() < 0.5:
        spans[-1] = (spans[-1][0], 1e6)
    reach_m = random.choice((0.4, 1, 2)) * _RANGE_M
    return PrimaryUser(x=near.x or 0, y=near.y or 0, channel=channel, range_m=reach_m, active_s=tuple(spans))


def _draw_swap(random: Random, at_s: float) -> Fault:
    choices = {"allocator": _ALLOCATORS, "slots": _FRAME_SLOTS, "slot_us": _SLOTS_US}
    key = random.choice(("allocator", "allocator", "allocator", "slots", "slot_us"))
    return Fault(at_s, "policy", {key: random.choice(choices[key])})


def _draw_episode(random: Random, nodes: tuple[Node, ...], lease_s: float) -> Iterator[Fault]:
    """Draw a fault and its end, often near a change of plan, since that is when a fault can do harm."""
    from_s = random.uniform(0.5, STORM_S)
    until_s = from_s + random.choice((0.01, 0.1, 0.4, 0.8, 1.3)) * random.uniform(0.7, 1) * lease_s
    node = random.choice(nodes).id
    kind = random.choices(("swap", "partition", "reboot", "twin", "controller"), (2, 3, 2, 1, 2))[0]
    if kind == "swap" or random.random() < 0.5:
        yield _draw_swap(random, from_s + random.uniform(-0.3, 0.3))
    if kind == "twin":
        yield Fault(from_s, "twin_up", {"node": node})
        # A twin, a second agent with the same id, takes over only while the first is not heard.
        until_s += lease_s
        yield Fault(until_s + random.uniform(-1, 1) * lease_s, "twin_down", {"node": node})
    if kind == "partition" or (kind == "twin" and random.random() < 0.7):
        yield Fault(from_s, "partition", {"node": node, "way": random.choice(("up", "down", "both"))})
        yield Fault(until_s, "heal", {"node": node})
    elif kind == "reboot":
        yield Fault(from_s, "node_down", {"node": node})
        yield Fault(until_s, "node_up", {"node": node})
    elif kind == "controller":
        moment = random.choice(("at_once", "before_write", "after_write", "amid_sends"))
        loses = random.choice(("nothing", "nothing", "nothing", "clock", "store"))
        # A new clock may be near enough to the old one for stale times to look right.
        clock_offset_s = random.uniform(0, random.choice((0.05, 2, 1000)))
        details = {"moment": moment, "loses": loses, "for_s": until_s - from_s, "clock_offset_s": clock_offset_s}
        yield Fault(from_s, "controller_crash", details)
