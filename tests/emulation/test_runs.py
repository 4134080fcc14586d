import math

import pytest

from fairmesh.emulation.fluid.sources import ConstantRate
from fairmesh.model.policy import Policy
from fairmesh.model.random_mesh import paper_scenario
from fairmesh.run.emulation import Emulation
from fairmesh.run.testbed import NodeOverrides
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.drivers import RadioDriver
from fairmesh_agent.hardware.sensors import Reading, Sensor

QUICK = Policy(slots=20)


def run(scenario, duration_s, policy=QUICK, **options):
    emulation, records = Emulation(scenario, policy, duration_s, **options), []
    emulation.trace.subscribe(records.append)
    return emulation.run(), records


def named(records, event, **fields):
    return [record for record in records if record["event"] == event and fields.items() <= record.items()]


def shares_of_plan(result):
    planned = result.reported.plan.frame.bandwidth_mbps
    return {node: result.window.mbps[node] / mbps for node, mbps in planned.items() if mbps > 1e-9}


@pytest.fixture
def village(example):
    return example("demo.toml", events=[], primary_users=[])


class Mistuned(RadioDriver):
    """Radio 0 always lands on one channel."""

    def __init__(self, radios, channel):
        self._radios, self._channel = radios, channel

    def activate(self, radio, channel, peer, start_s, until_s):
        self._radios.activate(radio, channel if radio else self._channel, peer, start_s, until_s)

    def silence(self, radio):
        self._radios.silence(radio)


class Deaf(Sensor):
    def read(self, channels, now_s):
        return Reading(channels, now_s)


@pytest.mark.parametrize(("kind", "allocator"), [(1, "lmmba"), (5, "mmba"), (6, "mba")])
def test_every_node_of_a_random_mesh_gets_its_frame_bandwidth(kind, allocator):
    result, _ = run(paper_scenario(kind, seed=1), 30, Policy(allocator=allocator))
    assert min(shares_of_plan(result).values()) >= 0.95
    assert (result.collisions, result.longest_exposure_s) == (0, 0)
    delivered_mbit = sum(result.mean_mbps.values()) * 30
    assert result.sent_mbit == pytest.approx(delivered_mbit + result.dropped_mbit + result.queued_mbit)


def test_mistuning_one_radio_makes_delivery_fall_and_its_collisions_are_counted(village):
    policy, overrides = Policy(slots=20, adapt=False), NodeOverrides(radios={"library": lambda one: Mistuned(one, 2)})
    healthy, _ = run(village, 6, policy)
    mistuned, records = run(village, 6, policy, overrides=overrides)
    assert mistuned.reported.plan.frame == healthy.reported.plan.frame
    assert sum(mistuned.window.mbps.values()) < 0.8 * sum(healthy.window.mbps.values())
    assert mistuned.collisions == len(named(records, "radio.collision")) > healthy.collisions == 0


def test_radios_leave_a_primary_users_channel_and_the_mesh_recovers(example):
    result, records = run(example("demo.toml", events=[]), 12)
    before, during, after = (sum(period.window.mbps.values()) for period in result.periods if period.window)
    assert 0 < during < 0.8 * min(before, after)
    assert min(shares_of_plan(result).values()) >= 0.95
    assert result.longest_exposure_s < 0.03
    assert not [r for r in named(records, "radio.active", node="library", channel=1) if 2.54 < r["t"] < 5]


def test_a_deaf_sensor_gives_exposure(example):
    scenario = example("demo.toml", events=[])
    result, records = run(
        scenario, 7, overrides=NodeOverrides(sensors={node.id: lambda _: Deaf() for node in scenario.nodes})
    )
    assert result.longest_exposure_s == pytest.approx(5 - 2.51, abs=0.1)
    assert named(records, "plan.active")[-1]["t"] < 2.5, "the controller must know of primary users only from reports"


def test_demands_and_uplinks_hold(example):
    result, _ = run(example("office.json"), 10)
    assert min(shares_of_plan(result).values()) >= 0.95
    assert result.mean_mbps["kitchen"] <= 1.5
    assert result.window.mbps["kitchen"] <= 1.5 * 1.01  # a backlog may be draining
    assert sum(result.window.mbps.values()) <= 30 + 1e-6


def test_a_node_can_have_a_source_of_its_own(village):
    result, _ = run(village, 8, overrides=NodeOverrides(sources={"mill": ConstantRate(0.5)}))
    assert result.window.mbps["mill"] == pytest.approx(0.5, rel=0.01)  # a backlog may be draining


@pytest.mark.parametrize("seed", range(3))
def test_faults_silence_whom_they_should_and_nothing_collides(example, seed):
    result, records = run(example("faults.toml"), 45, seed=seed)

    def active(node, from_s, until_s):
        return any(from_s < r["until"] and r["t"] < until_s for r in named(records, "radio.active", node=node))

    assert not active("north", 6, 12)
    assert active("north", 13, 14)
    assert active("south", 18, 19), "a lease outlasts the control link"
    assert not active("south", 21.1, 24)
    assert not active("gate", 33.1, 35)
    assert result.collisions == 0
    assert min(shares_of_plan(result).values()) >= 0.95
    assert [(period.window.disturbed) for period in result.periods[-2:]] == [True, False]
    epochs = [record["epoch"] for record in named(records, "plan.active")]
    assert epochs == sorted(set(epochs))


@pytest.mark.long
def test_every_fault_works_on_the_real_clock_too(example):
    events = [
        {"at_s": 1.5, "do": "node_down", "node": "north"},
        {"at_s": 1.5, "do": "controller_down"},
        {"at_s": 1.5, "do": "controller_up"},
        {"at_s": 2, "do": "partition", "node": "south"},
        {"at_s": 2.5, "do": "node_up", "node": "north"},
        {"at_s": 3, "do": "heal", "node": "south"},
        {"at_s": 3, "do": "policy", "allocator": "mmba"},
    ]
    roomy = Policy(slots=6, slot_us=100_000, guard_us=30_000)
    result, records = run(example("faults.toml", events=events), 20, roomy, clock="real")
    assert result.periods[-1].plan.allocator == "mmba"
    assert min(result.mean_mbps.values()) > 0
    assert result.collisions == 0
    north_s = [record["t"] for record in named(records, "radio.active", node="north")]
    assert max(north_s) > 3
    assert not [at_s for at_s in north_s if 2 < at_s < 2.5]


def test_the_figures_are_those_of_the_last_plan_that_lasted_a_frame(example):
    scenario = example("demo.toml", primary_users=[], events=[{"at_s": 9, "do": "policy", "allocator": "mba"}])
    result, _ = run(scenario, 10, Policy())
    assert result.periods[-1].plan.allocator == "mba"
    assert result.to_dict()["allocator"] == "lmmba"
    assert result.window.until_s - result.window.from_s == pytest.approx(2 * result.window.frames)
    assert any("less than a frame" in note for note in result.notes)


@pytest.mark.parametrize(("duration_s", "note"), [(0.01, "no plan took effect"), (1, "mean of the whole run")])
def test_a_run_too_short_for_a_frame_gives_its_mean_and_says_so(village, duration_s, note):
    result, _ = run(village, duration_s, Policy())
    assert result.to_dict()["delivered_mbps"] == result.mean_mbps
    assert note in result.notes[0]


def test_agents_that_cannot_trust_their_clocks_are_reported(example):
    result, _ = run(example("faults.toml", events=[], network={"jitter_s": 0.2}), 5)
    assert result.collisions == 0
    assert any("uncertainty exceeds the guard time" in note for note in result.notes)


@pytest.mark.parametrize(("slew_ppm", "share"), [(5000, 0.98), (83_333, 0.9)])
def test_slewed_clocks_cost_little_traffic_and_no_radio_leaves_its_slot(example, slew_ppm, share):
    network = {"clock_offset_s": 99, "clock_slew_ppm": slew_ppm}
    result, records = run(example("faults.toml", events=[], network=network), 12)
    assert result.collisions == 0
    assert min(shares_of_plan(result).values()) > share
    assert {one["t"] // 0.02 == one["until"] // 0.02 for one in named(records, "radio.active")} == {True}


def test_a_policy_event_with_no_controller_is_reported_and_the_run_goes_on(example):
    events = [{"at_s": 1, "do": "controller_down"}, {"at_s": 2, "do": "policy", "allocator": "mba"}]
    result, _ = run(example("demo.toml", events=events), 3)
    assert result.periods[-1].plan.allocator == "lmmba"
    assert any("the controller was down" in note for note in result.notes)


@pytest.mark.parametrize("clock", ["virtual", "real"])
def test_a_run_that_cannot_be_planned_ends_with_the_planners_error(clock):
    with pytest.raises(InputError, match="exhaustive"):
        run(paper_scenario(3, seed=1), 1000, Policy(mode_finder="exhaustive"), clock=clock)


@pytest.mark.parametrize("duration_s", [0, -1, math.nan, math.inf])
def test_a_senseless_duration_is_refused(village, duration_s):
    with pytest.raises(InputError, match="duration"):
        Emulation(village, QUICK, duration_s)


@pytest.mark.parametrize("slots", [50, 99, 100, 101, 128])
def test_the_demos_primary_user_catches_radios_whatever_the_frame(example, slots):
    result, records = run(example("demo.toml"), 11, Policy(slots=slots))
    assert named(records, "primary_user.exposure")[0]["radios"] >= 2
    plan = result.periods[0].plan
    assert all(any(cell.channel == 1 for cell in slot) for slot in plan.frame.slots)
    assert named(records, "plan.active", allocator="mba")[-1]["total_mbps"] > 1.2 * sum(
        plan.frame.bandwidth_mbps.values()
    )
