"""Under summed power: one sound plan is broken in one way at a time, and random plans go before the outside judge."""

import random
import runpy
from itertools import combinations, permutations

import pytest

from fairmesh.formats.scenario import scenario_to_dict
from fairmesh.model.plan import Cell, Flow, Frame, Ideal, Pair, Plan, Route, TimeShare
from fairmesh.model.scenario import Scenario
from fairmesh.verify.plans import plan_faults

RATES = [{"mbps": 6, "sinr_db": 5}, {"mbps": 24, "sinr_db": 15}, {"mbps": 54, "sinr_db": 25}]
STRONG = [("a", "A", -60), ("b", "B", -60), ("c", "C", -60)]


def three_links(signals=(), radio=(), capacity_mbps=54, a=(), **fields):
    """Either of b-B and c-C leaves a-A 29.6 dB, and both leave it 26.8 dB. 54 Mb/s needs 28 dB."""
    heard = [*STRONG, ("b", "a", -90), ("B", "a", -91), ("C", "a", -90), *signals]
    nodes = [{"id": name, "gateway": name.isupper()} | dict(a if name == "a" else ()) for name in "aAbBcC"]
    return Scenario(
        channels=[{"id": number, "capacity_mbps": capacity_mbps} for number in (1, 2)],
        nodes=nodes,
        radio={"noise_dbm": -100, "rates": RATES, **dict(radio)},
        signals=[dict(zip(("from", "to", "dbm", "channel"), entry, strict=False)) for entry in heard],
        **fields,
    )


def plan_of(*cells, sent_mbps=(), unreachable=()):
    sent_mbps = {name: 0.0 for name in "abc" if name not in unreachable} | dict(sent_mbps)
    flows = tuple(Flow(name, name.upper(), mbps) for name, mbps in sent_mbps.items() if mbps)
    pairs = tuple(Pair(*cell[:3]) if cell.mbps is None else Pair(*cell[:3]).at(cell.mbps) for cell in cells)
    ideal, frame = Ideal(sent_mbps, flows, (TimeShare(1, pairs),)), Frame(sent_mbps, flows, 1000, 0, (cells,))
    routes = {flow.source: (Route(flow[:2], flow.mbps),) for flow in flows}
    return Plan("mmba", "by hand", "heuristic", None, 0, unreachable, ideal, frame, routes)


def faults(scenario, plan):
    return plan_faults(scenario, plan, scenario.free_channels())


A, B, C = (Cell(name, name.upper(), 1, 0, 0) for name in "abc")
TWO = plan_of(A.at(54), B.at(54), sent_mbps={"a": 54, "b": 54})


def test_a_link_is_disturbed_only_by_the_louder_end_of_each_other_link_on_its_channel():
    assert faults(three_links(), TWO) == []
    assert faults(three_links(), plan_of(A.at(54), C.at(54))) == []
    assert faults(three_links(), plan_of(A.at(24), B.at(54), C.at(54))) == []
    assert faults(three_links(), plan_of(A.at(54), B.at(54), C._replace(channel=2).at(54))) == []


LINKS = [{"a": "a", "b": "A", "capacity_mbps": 20}, {"a": "b", "b": "B"}]


@pytest.mark.parametrize(
    ("scenario", "plan", "fault"),
    [
        (three_links(), plan_of(A.at(54), B.at(54), C.at(54)), "at 54 Mb/s, but its SINR at a is 26.78 dB"),
        (three_links([("B", "A", -85)]), TWO, "margin of 3 dB allows 24 Mb/s; b-B disturbs it most"),
        (three_links([("A", "a", -80, 1)]), TWO, "a-A on channel 1 at 54 Mb/s, but its SINR at a is 9.59 dB"),
        (three_links([("A", "a", -93)]), TWO, "a-A on channel 1, but its signal is too weak for any rate"),
        (three_links(radio={"margin_db": 5}), TWO, "margin of 5 dB allows 24 Mb/s"),
        (three_links(radio={"carrier_sense_dbm": -90}), TWO, "b receives a at -90.00 dBm, which is carrier_sense_dbm"),
        (three_links(hears=[("B", "A")]), TWO, "and b-B, which interfere: hears lists A and B"),
        (three_links([("a", "B", -60)]), plan_of(A.at(6), Cell("a", "B", 1, 1, 0).at(6)), "they share a"),
        (three_links(capacity_mbps=30), TWO, "at 54 Mb/s, but the channel's capacity_mbps is 30"),
        (three_links(links=LINKS), TWO, "at 54 Mb/s, but the link's capacity_mbps is 20"),
        (three_links(links=LINKS[1:]), TWO, "a-A on channel 1, but there is no such link"),
        (three_links(a={"abilities": [{"rates_mbps": [6, 24]}]}), TWO, "a can send there only at 6, 24 Mb/s"),
        (three_links(a={"abilities": [{"rate_mbps": 20}]}), TWO, "carries 54.0000 Mb/s but has time for 20.0000"),
        (three_links(), plan_of(A.at(24), sent_mbps={"a": 25}), "carries 25.0000 Mb/s but has time for 24.0000"),
        (three_links(), plan_of(A), "a-A on channel 1 with no mbps"),
        (three_links(), plan_of(A.at(0)), "a rate must be above 0"),
        (three_links(), plan_of(A.at(float("nan"))), "a rate must be above 0"),
        (three_links(links=LINKS).model_copy(update={"radio": None}), TWO, "the scenario has no radio"),
    ],
)
def test_a_refusal_names_the_cell_and_the_rule_in_both_parts(scenario, plan, fault):
    assert {one.split(":")[0] for one in faults(scenario, plan) if fault in one} == {"ideal", "frame"}


def test_a_rate_needs_a_radio_of_its_own_that_has_it():
    scenario = three_links(a={"abilities": [{"rates_mbps": [6]}, {}]})
    assert faults(scenario, plan_of(A._replace(radio_a=1).at(54))) == []
    assert faults(scenario, plan_of(A.at(54))) == [
        "frame: slot 0 has a-A on channel 1 at 54 Mb/s, but a can send there only at 6 Mb/s"
    ]
    both = plan_of(A._replace(radio_a=1).at(54), Cell("a", "A", 2, 0, 1).at(54))
    assert any(fault.startswith("ideal: mode 0 needs channels [1, 2] at once") for fault in faults(scenario, both))


def test_a_router_is_unreachable_only_if_it_has_no_rate_that_it_can_send_at():
    plan, faint = plan_of(unreachable=("a",)), [("A", "a", -90)]
    assert faults(three_links(faint), plan) == [
        "a is listed as unreachable but has a usable link to a node that is not"
    ]
    quiet = [("A", "a", -90), ("a", "b", -99), ("a", "B", -99), ("a", "C", -99)]
    assert faults(three_links(quiet, a={"abilities": [{"rates_mbps": [24]}]}), plan) == []


def random_mesh(draw):
    names = "aAbBcCDE"
    radio = {"noise_dbm": -94, "rates": "802.11a", "margin_db": draw.choice([0, 3])}
    radio["carrier_sense_dbm"] = draw.choice([None, None, -85])
    if draw.random() < 0.7:
        radio |= {"power_dbm": 16, "path_loss": {"exponent": 3.5, "reference_db": draw.choice([None, 40])}}
    corner = {name: (draw.uniform(0, 400), draw.uniform(0, 400)) for name in names[::2]}
    places = [[axis + draw.uniform(0, 30) for axis in corner[names[number // 2 * 2]]] for number in range(len(names))]
    near = [set(names[number : number + 2]) for number in range(0, len(names), 2)]
    signals = [
        {
            "from": u,
            "to": v,
            "channel": on,
            "dbm": draw.uniform(-85, -55) if {u, v} in near else draw.uniform(-110, -80),
        }
        for u, v in permutations(names, 2)
        for on in (None, 1, 2)
        if draw.random() < 0.2
    ]
    links = [{"a": a, "b": b, "capacity_mbps": draw.choice([None, 20])} for a, b in combinations(names, 2)]
    return Scenario(
        channels=[{"id": n, "capacity_mbps": draw.choice([30, 54]), "frequency_mhz": 2500 * n} for n in (1, 2)],
        nodes=[{"id": n, "x": x, "y": y, "gateway": n.isupper()} for n, (x, y) in zip(names, places, strict=True)],
        radio=radio,
        signals=signals,
        hears=draw.sample(list(combinations(names, 2)), draw.choice([0, 0, 2])),
        links=draw.choice([None, draw.sample(links, 25)]),
    )


def test_the_outside_judge_agrees_on_random_and_sabotaged_plans(shared):
    judge, verdicts = runpy.run_path(str(shared / "check.py")), []
    for seed in range(400):
        draw = random.Random(seed)
        scenario = random_mesh(draw)
        mesh = judge["Mesh"](scenario_to_dict(scenario))
        links = [
            {"a": a, "b": b, "channel": draw.choice([1, 1, 2])} for a, b in draw.sample(["aA", "bB", "cC", "DE"], 3)
        ]
        sound = [Cell(**link, radio_a=0, radio_b=0).at(mesh.rate(link, links) or 6) for link in links]
        sent_mbps = {cell.a: cell.mbps for cell in sound if cell.a.islower()}
        first, *rest = sound
        for cells in (
            sound,
            [first.at(first.mbps + 1), *rest],
            [first.at(first.mbps - 1), *rest],
            [first._replace(channel=3 - first.channel), *rest],
            [Cell(*first[:5]), *rest],
            [*sound, Cell(*draw.sample("aAbBcCDE", 2), draw.choice([1, 2]), 1, 1).at(6)],
        ):
            plan = plan_of(*cells, sent_mbps=sent_mbps)
            ours, theirs = faults(scenario, plan), list(judge["plan_faults"](mesh, plan.to_dict()))
            assert bool(ours) == bool(theirs), (seed, ours, theirs)
            verdicts.append(bool(ours))
    assert min(verdicts.count(True), verdicts.count(False)) > 200
