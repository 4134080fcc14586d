"""A virtual run that skips what cannot change gives what one that works through every slot gives."""

from collections import defaultdict
from random import Random

import pytest

from fairmesh.emulation.medium import MediumSensor
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.run.emulation import Emulation
from fairmesh_agent.runtime.timetable import Revision

DURATION_S = 9.0
ROUTERS = [f"n{number}" for number in range(1, 7)]


def grid_mesh(random):
    """Three columns of nodes, close enough for several routes to the gateway."""
    nodes = [
        {"id": f"n{n}", "x": n % 3 * 170 + random.uniform(0, 20), "y": n // 3 * 170 + random.uniform(0, 20)}
        for n in range(7)
    ]
    nodes[0]["gateway"] = True
    channels = [{"id": c, "capacity_mbps": 11, "range_m": 280, "interference_range_m": 500} for c in range(1, 5)]
    return {"name": "grid", "channels": channels, "nodes": nodes, "events": [], "primary_users": []}


def moment_s(random):
    """On a slot's boundary, at a window's end, or anywhere."""
    return round(random.uniform(2, 4), 1) + random.choice((0, -0.001, random.uniform(0, 0.1)))


def outage(start, end):
    def add(mesh, random):
        at_s, node = moment_s(random), {} if "controller" in start else {"node": random.choice(ROUTERS)}
        mesh["events"] += [{"at_s": at_s, "do": start, **node}, {"at_s": at_s + 3.5, "do": end, **node}]

    return add


def event(**fields):
    return lambda mesh, random: mesh["events"].append({"at_s": moment_s(random), **fields})


def routers(**fields):
    def change(mesh, random):
        for node in random.sample(mesh["nodes"][1:], 3):
            node.update(fields)

    return change


def primary_user(mesh, random):
    at_s = moment_s(random)
    mesh["primary_users"] += [{"x": 0, "y": 0, "channel": random.randint(1, 4), "active_s": [[at_s, at_s + 2]]}]


def summed_power(mesh, _):
    rates = [{"mbps": 6, "sinr_db": 5}, {"mbps": 11, "sinr_db": 12}]
    path_loss = {"exponent": 3, "reference_db": 30}
    mesh["radio"] = {"power_dbm": 20, "noise_dbm": -94, "path_loss": path_loss, "rates": rates}
    for channel in mesh["channels"]:
        channel |= {"frequency_mhz": 880 + 20 * channel["id"], "width_mhz": 20}


TWISTS = {
    "nothing": lambda *_: None,
    "node down": outage("node_down", "node_up"),
    "partition": outage("partition", "heal"),
    "leases end": outage("controller_down", "controller_up"),
    "new policy": event(do="policy", allocator="mba"),
    "move": event(do="move", node="n4", x=120, y=120),
    "lossy link": event(do="link", a="n0", b="n1", delivery=0.7),
    "primary user": primary_user,
    "demands": routers(demand_mbps=0.4),
    "overload": routers(up={"mbps": 9}),
    "sized queues": routers(queue_mbit=0.5),
    "bursts": routers(up={"kind": "on_off", "mbps": 3}),
    "traffic down": routers(down={"kind": "poisson", "mbps": 1}),
    "uplink": lambda mesh, _: mesh["nodes"][0].update(uplink_mbps=8),
    "bad control network": lambda mesh, _: mesh.update(network={"loss": 0.3, "delay_s": 0.0037, "clock_offset_s": 5}),
    "summed power": summed_power,
}


def outcome(mesh, policy, skip, **options):
    emulation = Emulation(Scenario.model_validate(mesh), policy, DURATION_S, skip=skip, **options)
    records = defaultdict(list)
    # Agents that act at one instant have no order among themselves.
    emulation.trace.subscribe(lambda record: records[record["event"], str(record.get("node"))].append(record))
    result = emulation.run()
    figures = result.to_dict() | {"totals": result.totals}
    return {"records": dict(records), "figures": figures}, emulation.skipper.skipped_s if emulation.skipper else 0


def assert_same(ours, theirs, place=()):
    if isinstance(ours, dict):
        assert ours.keys() == theirs.keys(), place
        for key in ours.keys() - {"solve_s"}:
            assert_same(ours[key], theirs[key], (*place, key))
    elif isinstance(ours, list | tuple):
        assert len(ours) == len(theirs), place
        for number, pair in enumerate(zip(ours, theirs, strict=True)):
            assert_same(*pair, (*place, number))
    elif ours != theirs:
        # The controller rounds what it has measured to six decimals.
        assert ours == pytest.approx(theirs, abs=1e-5 if "mesh.measured" in str(place) else 1e-7), place


def compare(mesh, policy, **options):
    (skipping, skipped_s), (thorough, _) = (outcome(mesh, policy, skip, **options) for skip in (True, False))
    assert_same(skipping, thorough)
    return skipping["figures"], skipped_s


def twisted(names, seed):
    random = Random(f"{names} {seed}")
    mesh = grid_mesh(random)
    for name in names:
        TWISTS[name](mesh, random)
    return mesh, Policy(slots=random.choice((12, 17, 25)), slot_us=random.choice((20_000, 20_000, 45_000)))


@pytest.mark.parametrize("twist", TWISTS)
def test_skipping_changes_no_figure_and_no_line_of_the_trace(twist):
    _, skipped_s = compare(*twisted([twist], seed=0))
    assert skipped_s > 1


@pytest.mark.parametrize("seed", range(12))
def test_a_frame_with_empty_slots_repeats_whole(seed):
    random = Random(seed)
    mesh, _ = twisted([random.choice(["nothing", "primary user", "new policy", "move"])], seed)
    for node in mesh["nodes"][1:]:
        node["demand_mbps"] = 0.2
    _, skipped_s = compare(mesh, Policy(slots=random.choice([23, 31, 48]), save_energy=True))
    assert skipped_s > 1


def test_a_recorded_air_is_played_into_a_repeating_frame():
    changes = [(at_s, "n0", "n1", None, delivery) for at_s, delivery in ((2.345, 0.9), (2.5, 1.0), (6.0, 0.95))]
    _, skipped_s = compare(*twisted([], seed=0), air=changes)
    assert skipped_s > 1


def test_nothing_is_skipped_while_clocks_drift():
    mesh, policy = twisted([], seed=0)
    assert outcome(mesh | {"network": {"clock_drift_ppm": 50}}, policy, skip=True)[1] == 0


def mistune(patch, from_s):
    cells = Revision.cells

    def all_on_one_channel(revision, start_us, end_us):
        right = cells(revision, start_us, end_us)
        return tuple(cell._replace(channel=1) for cell in right) if start_us >= from_s * 1e6 else right

    patch.setattr(Revision, "cells", all_on_one_channel)


def test_every_collision_of_a_broken_agent_is_counted(monkeypatch):
    mistune(monkeypatch, from_s=0)
    figures, _ = compare(*twisted([], seed=0))
    assert figures["collisions"] > 100


def test_an_agent_that_breaks_in_its_sleep_is_caught_when_it_next_reads_its_counters(monkeypatch):
    mistune(monkeypatch, from_s=4.1)
    found, skipped_s = outcome(*twisted([], seed=0), skip=True)
    assert skipped_s > 1
    assert 4.1 <= found["records"]["radio.collision", "None"][0]["t"] < 5.1


def test_a_deaf_agent_is_exposed_for_as_long_as_without_skipping(monkeypatch):
    monkeypatch.setattr(MediumSensor, "read", lambda _, channels, now_s: (channels, now_s))
    mesh, policy = twisted([], seed=0)
    mesh["primary_users"] = [{"x": 0, "y": 0, "channel": channel, "active_s": [[3.1, 5]]} for channel in range(1, 5)]
    figures, skipped_s = compare(mesh, policy)
    assert skipped_s > 1
    assert figures["longest_exposure_s"] > 1
