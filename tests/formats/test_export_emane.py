"""Schedules are read back by EMANE's rules, with none of the exporter's code."""

import json
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree

from fairmesh.formats import read_scenario
from fairmesh.formats.exporters import render
from fairmesh.formats.exporters.view import Export
from fairmesh.model.plan import Cell, Flow, Frame, Ideal, Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.planning.planner import Planner
from fairmesh_agent.common.errors import InputError

NAMES = ["gw", "a --> <b>", "=c\x01"]
CHAIN = Scenario(
    channels=[{"id": 1, "capacity_mbps": 54}, {"id": 2, "capacity_mbps": 5.5}],
    nodes=[
        {"id": NAMES[0], "gateway": True, "hush": {"length_us": 10_000, "every_us": 200_000}},
        {"id": NAMES[1]},
        {"id": NAMES[2], "abilities": [{"rate_mbps": 9}]},
        {"id": "alone"},
    ],
    links=[{"a": NAMES[0], "b": NAMES[1], "capacity_mbps": 24}, {"a": NAMES[1], "b": NAMES[2]}],
)


def planned(scenario, **policy):
    return Planner(scenario).plan(Policy(**policy), scenario.free_channels())


def with_slots(slots):
    frame = Frame({}, (Flow(NAMES[1], "gw", 1.0),), 20_000, 2_000, tuple(slots))
    return Plan("lmmba", "exhaustive", "heuristic", None, 0.0, (), Ideal({}, (), ()), frame, {})


def expanded(numbers):
    spans = [[int(end) for end in span.split(":")] for span in numbers.split(",")]
    return [number for span in spans for number in range(span[0], span[-1] + 1)]


class Schedule:
    def __init__(self, scenario, plan, **options):
        self.notices = []
        files = render(Export(scenario, plan, Path("s.xml"), self.notices.append, **options), "emane")
        self.root = etree.fromstring(files[Path("s.xml")].encode())
        self.map = json.loads(files[Path("s.nems.json")])
        self.structure = {key: int(value) for key, value in self.root.find("structure").items()}
        radios = {entry["nem"]: (entry["node"], entry["radio"]) for entry in self.map["nems"]}
        channels = {entry["frequency_hz"]: entry["id"] for entry in self.map["channels"]}
        assert list(radios) == list(range(1, sum(node.radios for node in scenario.nodes) + 1))

        actions = {}
        for slot in self.root.iter("slot"):
            for nem in expanded(slot.get("nodes")):
                key = (int(slot.getparent().get("index")), int(slot.get("index")), nem)
                assert key not in actions
                (actions[key],) = slot
        frames, slots = range(self.structure["frames"]), range(self.structure["slots"])
        assert actions.keys() == {(frame, slot, nem) for frame in frames for slot in slots for nem in radios}
        kinds = Counter(action.tag for action in actions.values())
        assert kinds["tx"] == kinds["rx"]

        self.frames = [[set() for _ in slots] for _ in frames]
        self.bits, self.rates = Counter(), {}
        for (frame, slot, nem), action in actions.items():
            if action.tag == "tx":
                assert set(action.keys()) == {"frequency", "datarate", "class", "power", "destination"}
                peer, channel = int(action.get("destination")), channels[int(action.get("frequency"))]
                heard = actions[frame, slot, peer]
                assert (heard.tag, heard.get("frequency")) == ("rx", action.get("frequency"))
                self.frames[frame][slot].add((frozenset((radios[nem], radios[peer])), channel))
                self.bits[radios[nem], radios[peer]] += int(action.get("datarate"))
                self.rates[frozenset((radios[nem][0], radios[peer][0])), channel] = int(action.get("datarate"))

    def assert_holds(self, plan):
        slots = [
            {(frozenset(((cell.a, cell.radio_a), (cell.b, cell.radio_b))), cell.channel) for cell in slot}
            for slot in plan.frame.slots
        ]
        assert self.frames
        assert all(frame == slots for frame in self.frames)
        assert (self.structure["slotduration"], self.structure["slotoverhead"]) == (
            plan.frame.slot_us,
            plan.frame.guard_us,
        )


def test_a_schedule_reads_back_as_the_plan_with_its_caps_and_quiet_slots():
    plan = planned(CHAIN, slots=20)
    schedule = Schedule(CHAIN, plan)
    schedule.assert_holds(plan)
    assert plan.frame.quiet
    assert not any(schedule.frames[0][number] for number in plan.frame.quiet)
    near, far = frozenset(NAMES[:2]), frozenset(NAMES[1:])
    caps = {(near, 1): 24_000_000, (far, 1): 9_000_000, (near, 2): 5_500_000, (far, 2): 5_500_000}
    assert schedule.rates.items() <= caps.items()
    assert {(near, 1), (far, 1)} <= schedule.rates.keys()


def test_schedules_are_valid_by_emanes_schema(shared):
    schema = etree.XMLSchema(file=str(shared / "meshes/emane-tdmaschedule.xsd"))
    paper = read_scenario(shared / "cases/paper-5a.json")
    lone = CHAIN.model_copy(update={"nodes": CHAIN.nodes[:1], "links": ()})
    for scenario in (CHAIN, paper, lone):
        plan = planned(scenario, allocator="mmba", mode_finder="greedy-hops")
        schedule = Schedule(scenario, plan)
        schema.assertValid(schedule.root)
        schedule.assert_holds(plan)


@settings(max_examples=40)
@given(
    st.lists(st.none() | st.tuples(st.sampled_from([1, 2]), st.integers(0, 1), st.booleans()), min_size=1, max_size=30),
    st.sampled_from([0.5, 0.05, 0.75, 0.95, 1 / 3]),
)
def test_each_pair_of_radios_sends_both_ways_in_the_shares_asked(turns, upload_share):
    def cell(channel, radio, flipped):
        return Cell(NAMES[1], "gw", channel, radio, 0) if flipped else Cell("gw", NAMES[1], channel, 0, radio)

    plan = with_slots((cell(*turn),) if turn else () for turn in turns)
    schedule = Schedule(CHAIN, plan, upload_share=upload_share)
    schedule.assert_holds(plan)
    assert len(schedule.frames) <= (2 if upload_share == 0.5 else 20)
    for (sender, receiver), bits in schedule.bits.items():
        wanted = upload_share if receiver[0] == "gw" else 1 - upload_share
        assert 0.9 * wanted - 1e-9 <= bits / (bits + schedule.bits[receiver, sender]) < 1


@pytest.mark.parametrize(("turns", "frames"), [(1, 2), (2, 1), (3, 2), (33, 1)])
def test_the_frame_is_repeated_only_where_its_turns_do_not_split(turns, frames):
    assert len(Schedule(CHAIN, with_slots([(Cell("gw", NAMES[1], 1, 0, 0),)] * turns)).frames) == frames


@pytest.mark.parametrize(
    ("first", "second", "hertz", "width_hz", "notice"),
    [
        ((None, None), (None, None), [2400e6, 2440e6], 20e6, "stand-ins"),
        ((None, None), (2400, 5), [2440e6, 2400e6], 5e6, "1 at 2440 MHz"),
        ((433.0625, 0.125), (868.1, 0.125), [433_062_500, 868_100_000], 125e3, ""),
        ((5180, 20), (5230, 40), [5180e6, 5230e6], 20e6, "one width"),
        ((470, None), (476, None), [470e6, 476e6], 6e6, ""),
    ],
)
def test_channels_stay_apart(first, second, hertz, width_hz, notice):
    channels = tuple(
        channel.model_copy(update={"frequency_mhz": mhz, "width_mhz": width_mhz})
        for channel, (mhz, width_mhz) in zip(CHAIN.channels, (first, second), strict=True)
    )
    plan = with_slots((Cell("gw", NAMES[1], channel, 0, 0),) for channel in (1, 2))
    schedule = Schedule(CHAIN.model_copy(update={"channels": channels}), plan)
    assert [channel["frequency_hz"] for channel in schedule.map["channels"]] == hertz
    assert schedule.structure["bandwidth"] == width_hz
    assert [notice in text for text in schedule.notices] == [True] * bool(notice)


@pytest.mark.parametrize(("slots", "fits"), [(2732, True), (2734, False)])
def test_a_schedule_must_fit_one_event(slots, fits):
    # By protobuf itself, 2,700 of these slots take 64,763 bytes, and two more take 48.
    plan = with_slots([(Cell("gw", NAMES[1], 1, 0, 0),)] * slots)
    if fits:
        Schedule(CHAIN, plan).assert_holds(plan)
    else:
        with pytest.raises(InputError, match=r"at most 65,535; plan again with fewer slots, such as --slots 2\d{3}"):
            Schedule(CHAIN, plan)


def test_spare_cells_are_given_up_before_a_schedule_is_refused():
    plan = with_slots([(Cell("gw", NAMES[1], 1, 0, 0),)] * 3000)
    plan = replace(plan, frame=replace(plan.frame, spare=(0, 1) * 1500))
    schedule = Schedule(CHAIN, plan)
    schedule.assert_holds(replace(plan, frame=plan.frame.without_spare()))
    assert any("spare cells are left out" in notice for notice in schedule.notices)


def test_more_slots_than_emane_can_number_are_refused():
    with pytest.raises(InputError, match="65,536 slots, and EMANE takes at most 65,535"):
        Schedule(CHAIN, with_slots([()] * 2**16))
