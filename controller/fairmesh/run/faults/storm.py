"""Draws a storm from a seed: a mesh, its settings, and every fault."""

from collections.abc import Iterator
from dataclasses import dataclass
from random import Random
from typing import Any, NamedTuple

from fairmesh.emulation.random_streams import random_stream
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import NetworkFaults, Node, PrimaryUser, Scenario
from fairmesh.run.faults.mesh import RANGE_M, Edit, draw_mesh, draw_summed_power_mesh

STORM_S = 10.0
HUNG_ALLOCATOR = "hung"
"""The trial of a policy with this allocator never ends by itself."""

_LARGE_EVERY = 20
_LARGE_FRAME_FACTOR = 3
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
    """The whole true mesh."""
    first_edits: tuple[Edit, ...]
    """How the first controller's scenario differs from it."""
    policy: Policy
    lease_s: float
    hold_off_s: float
    faults: tuple[Fault, ...]
    last_stall_s: float
    """How long a write takes once the mesh has recovered, when nothing else could end a lease. 0 for no such write."""

    @property
    def is_large(self) -> bool:
        return _is_large(self.scenario)


def draw_storm(seed: int, summed_power: bool = False) -> Storm:
    random = random_stream(seed, "storm")
    lease_s = random.choice((1.0, 1.0, 1.5, 3.0))
    mesh = (draw_summed_power_mesh if summed_power else draw_mesh)(
        random, large=seed % _LARGE_EVERY == _LARGE_EVERY - 1
    )
    users = tuple(_draw_user(random, mesh.nodes, len(mesh.channels)) for _ in range(random.randint(1, 2)))
    network = NetworkFaults(
        loss=0.2,
        delay_s=random.choice((0, 0.002, 0.02)),
        jitter_s=random.choice((0.0002, 0.001)),
        clock_offset_s=random.choice((1, 1000)),
        clock_drift_ppm=random.choice((20, 100, 500)),
    )
    spare = random.choice(mesh.nodes).id
    faults = [fault for _ in range(random.randint(7, 13)) for fault in _draw_episode(random, mesh, spare, lease_s)]
    if random.random() < 0.5:
        faults += _draw_unheard_removal(random, mesh, spare, lease_s)
    if summed_power:
        faults += [fault for _ in range(3) for fault in _draw_unheard_change(random, mesh, lease_s)]
    return Storm(
        mesh.model_copy(update={"name": f"seed-{seed}", "primary_users": users, "network": network}),
        (Edit("remove", spare),) if random.random() < 0.6 else (),
        Policy(slots=_draw_slots(random, mesh), slot_us=random.choice(_SLOTS_US)),
        lease_s,
        hold_off_s=random.choice((0.2, 1.0)),
        faults=tuple(sorted((fault for fault in faults if fault.at_s < STORM_S), key=lambda fault: fault.at_s)),
        last_stall_s=random.uniform(1.5, 3) * lease_s if random.random() < 0.2 else 0.0,
    )


def _is_large(mesh: Scenario) -> bool:
    return len(mesh.nodes) >= 20


def _draw_slots(random: Random, mesh: Scenario) -> int:
    return random.choice(_FRAME_SLOTS) * (_LARGE_FRAME_FACTOR if _is_large(mesh) else 1)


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
    reach_m = random.choice((0.4, 1, 2)) * RANGE_M
    return PrimaryUser(x=near.x or 0, y=near.y or 0, channel=channel, range_m=reach_m, active_s=tuple(spans))


def _draw_swap(random: Random, mesh: Scenario, at_s: float) -> Fault:
    choices = {"allocator": _ALLOCATORS, "slots": (_draw_slots(random, mesh),), "slot_us": _SLOTS_US}
    key = random.choice(("allocator", "allocator", "allocator", "slots", "slot_us"))
    return Fault(at_s, "policy", {key: random.choice(choices[key])})


def _draw_reloads(random: Random, mesh: Scenario, node: str, spare: str, at_s: float, for_s: float) -> Iterator[Fault]:
    """Draw an edit of the scenario, and mostly its undoing. A replacement puts the spare node in another's stead."""
    kind = random.choices(("node", "replacement", "channel", "link", "share"), (2, 3, 2, 3 if mesh.links else 0, 2))[0]
    edits = [Edit("remove", node)]
    if kind == "replacement":
        edits.insert(0, Edit("add", spare))
    elif kind == "channel":
        edits = [Edit("remove", random.choice(mesh.channels).id)]
    elif kind == "link":
        link = random.choice(mesh.links or ())
        edits = [Edit("remove", (link.a, link.b))]
    elif kind == "share":
        weight, demand_mbps = random.choice((0.5, 1.0, 3.0)), random.choice((None, 0.5, 4.0))
        edits = [random.choice((Edit("weight", node, weight), Edit("demand_mbps", node, demand_mbps)))]
    yield Fault(at_s, "reload", {"edits": edits, "by_signal": random.random() < 0.3})
    if kind != "share" and random.random() < 0.85:
        undoing = [Edit("add" if edit.do == "remove" else "remove", edit.subject) for edit in reversed(edits)]
        yield Fault(at_s + for_s, "reload", {"edits": undoing, "by_signal": random.random() < 0.3})


def _draw_unheard_removal(random: Random, mesh: Scenario, spare: str, lease_s: float) -> Iterator[Fault]:
    """Replace a node that cannot be told, so that it goes on sending in cells that the scenario cannot judge."""
    at_s, node = random.uniform(1, STORM_S / 2), random.choice([node.id for node in mesh.nodes if node.id != spare])
    yield Fault(at_s - 0.01, "partition", {"node": node, "way": random.choice(("down", "both"))})
    yield Fault(at_s, "reload", {"edits": [Edit("add", spare), Edit("remove", node)], "by_signal": False})
    yield Fault(at_s + lease_s, "heal", {"node": node})
    yield Fault(at_s + random.uniform(0.5, 2) * lease_s, "reload", {"edits": [Edit("add", node)], "by_signal": False})


def _draw_unheard_change(random: Random, mesh: Scenario, lease_s: float) -> Iterator[Fault]:
    """Change the plan or its rates while a node cannot be told, so that old cells stay on the air beside new ones."""
    at_s, node = random.uniform(1, STORM_S), random.choice(mesh.nodes).id
    yield Fault(at_s - 0.01, "partition", {"node": node, "way": random.choice(("down", "both"))})
    yield Fault(at_s + random.uniform(0.4, 1) * lease_s, "heal", {"node": node})
    if random.random() < 0.5:
        yield _draw_swap(random, mesh, at_s)
    else:
        db = random.choice((0, 1, 3))
        edits = [Edit("noise_dbm", "radio", db), Edit("margin_db", "radio", db)]
        edit = Edit("dbm", "signals", 2 * db) if mesh.signals and random.random() < 0.6 else random.choice(edits)
        yield Fault(at_s, "reload", {"edits": [edit], "by_signal": False})


def _draw_episode(random: Random, mesh: Scenario, spare: str, lease_s: float) -> Iterator[Fault]:
    """Draw a fault and its end, often near a change of plan or a reload, since that is when a fault can do harm."""
    from_s = random.uniform(0.5, STORM_S)
    until_s = from_s + random.choice((0.01, 0.1, 0.4, 0.8, 1.3)) * random.uniform(0.7, 1) * lease_s
    node = random.choice(mesh.nodes).id
    weights = {"swap": 2, "partition": 3, "reboot": 2, "twin": 1, "controller": 2, "disk": 1.5, "hang": 1}
    kind = random.choices(list(weights), list(weights.values()))[0]
    if kind == "swap" or random.random() < 0.5:
        yield _draw_swap(random, mesh, from_s + random.uniform(-0.3, 0.3))
    if random.random() < 0.35:
        at_s = random.choice((from_s, from_s, until_s)) + random.uniform(-0.05, 0.3)
        yield from _draw_reloads(random, mesh, node, spare, at_s, random.choice((0.02, 0.2, 0.6, 1.5)) * lease_s)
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
        yield _draw_crash(random, from_s, until_s - from_s)
    elif kind == "disk":
        fails = random.random() < 0.35
        write_s = random.choice((0, 0, 0.5) if fails else (0.1, 0.5, 1.2, 3)) * lease_s
        mended_s = until_s + lease_s
        yield Fault(from_s - 0.3, "disk_trouble", {"write_s": write_s, "fails": fails})
        yield _draw_swap(random, mesh, from_s)
        yield Fault(mended_s, "disk_mended", {})
        if random.random() < 0.5:
            yield _draw_crash(random, random.uniform(from_s, mended_s), until_s - from_s)
    elif kind == "hang":
        yield Fault(from_s, "policy", {"allocator": HUNG_ALLOCATOR})
        if (draw := random.random()) < 0.7:
            yield _draw_swap(random, mesh, until_s) if draw < 0.4 else Fault(until_s, "policy_cancel", {})


def _draw_crash(random: Random, at_s: float, for_s: float) -> Fault:
    moment = random.choice(("at_once", "before_write", "during_write", "after_write", "amid_sends"))
    loses = random.choice(("nothing", "nothing", "nothing", "clock", "store"))
    # A new clock may be near enough to the old one for stale times to look right.
    clock_offset_s = random.uniform(0, random.choice((0.05, 2, 1000)))
    details = {"moment": moment, "loses": loses, "for_s": for_s, "clock_offset_s": clock_offset_s}
    return Fault(at_s, "controller_crash", details)
