"""Traffic models, sensing errors, random primary users, moves, random streams and results over time."""

import asyncio
import itertools
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from fairmesh.emulation.fluid.sources import default_sources
from fairmesh.emulation.medium import ErringSensor
from fairmesh.emulation.spectrum import spectrum_by_node
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario, Sensing
from fairmesh.results.trace import TRACE_SOURCES
from fairmesh.run.emulation import Emulation
from fairmesh_agent.common.errors import InputError

POLICY = Policy(slots=10)
POISSON = {"kind": "poisson", "mbps": 1}
ON_OFF = {"kind": "on_off", "mbps": 2, "mean_on_s": 0.1, "mean_off_s": 0.3}
RANDOM_USER = {"x": 0, "y": 0, "channel": 1, "mean_on_s": 0.5, "mean_off_s": 1.5}


def line(routers="ab", every=None, channels=3, **fields):
    """The gateway g and the routers in a row, each in reach of the next alone."""
    nodes = [{"id": node, "x": 100 * (n + 1), "y": 0, **(every or {})} for n, node in enumerate(routers)]
    return Scenario(
        channels=[
            {"id": n + 1, "capacity_mbps": 10, "range_m": 110, "interference_range_m": 220} for n in range(channels)
        ],
        nodes=[{"id": "g", "x": 0, "y": 0, "gateway": True}, *nodes],
        **fields,
    )


def eventful(routers="ab"):
    return line(
        routers,
        {"up": POISSON, "down": ON_OFF, "sensing": {"miss": 0.1, "false_alarm": 0.05}},
        primary_users=[RANDOM_USER],
        network={"loss": 0.05, "jitter_s": 0.0002, "clock_offset_s": 1},
        events=[
            {"at_s": 1, "do": "policy", "allocator": "mmba"},
            {"at_s": 3, "do": "move", "node": "b", "x": 0, "y": 90},
        ],
    )


def run(scenario, duration_s, policy=POLICY, **options):
    emulation, records = Emulation(scenario, policy, duration_s, series=True, **options), []
    emulation.trace.subscribe(records.append)
    return emulation.run(), records


def rows(table, after_s=0, **wanted):
    return [row for row in table if row["t"] > after_s and wanted.items() <= row.items()]


def mean(table, field):
    return sum(row[field] for row in table) / len(table)


@pytest.mark.parametrize(("model", "mbps"), [({"mbps": 3}, 3), (POISSON, 1), (ON_OFF, 0.5), ({"kind": "none"}, 0)])
def test_a_source_keeps_its_mean_rate_however_often_it_is_asked(model, mbps):
    often, once = (default_sources(line("a", {"up": model}), 5)["a"] for _ in range(2))
    offered_mbit = sum(often.offer_mbit(n / 7, (n + 1) / 7) for n in range(7000))
    assert offered_mbit == pytest.approx(once.offer_mbit(0, 1000))
    assert offered_mbit / 1000 == pytest.approx(mbps, rel=0.08)


def test_poisson_counts_vary_as_much_as_their_mean():
    source = default_sources(line("a", {"up": POISSON}))["a"]
    counts = [source.offer_mbit(n / 10, (n + 1) / 10) / 0.012 for n in range(3000)]
    assert sum((count - 25 / 3) ** 2 for count in counts) / 3000 == pytest.approx(25 / 3, rel=0.1)


def test_saturating_traffic_up_and_down_halves_each_routers_share():
    result, _ = run(line(every={"down": {"kind": "saturating"}}), 8)
    for (node, planned), direction in itertools.product(result.to_dict()["planned_mbps"].items(), ("up", "down")):
        late = rows(result.nodes, 4, node=node, direction=direction)
        assert mean(late, "throughput_mbps") == pytest.approx(planned / 2, rel=0.05)
    assert all(row["throughput_mbps"] > 0 for row in rows(result.links, 4, node="a", peer="b"))


def test_traffic_down_alone_gets_the_whole_share():
    result, _ = run(line(every={"up": {"kind": "none"}, "down": {"kind": "saturating"}}), 6)
    late = rows(result.nodes, 3, node="b", direction="down")
    assert mean(late, "throughput_mbps") == pytest.approx(result.to_dict()["planned_mbps"]["b"], rel=0.05)


def test_every_megabit_offered_is_delivered_lost_or_queued_and_the_rows_add_up():
    result, _ = run(eventful(), 9.1)
    assert len(result.totals) == 4
    for total in result.totals:
        accounted_mbit = total["throughput_mbps"] * 9.1 + total["lost_mbit"] + total["queue_mbit"]
        assert accounted_mbit == pytest.approx(total["offered_mbps"] * 9.1, abs=1e-4)
        node_rows = rows(result.nodes, node=total["node"], direction=total["direction"])
        delivered_mbit = sum(row["throughput_mbps"] * row["interval_s"] for row in node_rows)
        assert 0 < delivered_mbit == pytest.approx(total["throughput_mbps"] * 9.1, abs=1e-4)


def test_an_overloaded_router_loses_the_excess_and_its_delay_obeys_littles_law():
    result, _ = run(line("a", {"up": {"mbps": 36}, "radios": 1}), 6)
    for row in rows(result.nodes, 5) + rows(result.links, 5, node="a"):
        assert (row["throughput_mbps"], row["loss"]) == pytest.approx((9, 0.75), rel=0.02)
        assert row["delay_s"] == pytest.approx(row["queue_mbit"] / row["throughput_mbps"], rel=0.06)


def test_light_traffic_waits_for_its_turn_and_no_longer():
    result, _ = run(line("a", {"up": {"mbps": 0.1}}), 3)
    assert all(row["loss"] == 0 and 0.005 < row["delay_s"] <= 0.02 for row in rows(result.nodes, 2))


def test_a_sensor_errs_as_often_as_declared():
    spectrum = spectrum_by_node(line(primary_users=[{"x": 0, "y": 0, "channel": 1}]))["a"]
    times_s = itertools.count(0.5)
    sensor = ErringSensor(spectrum, lambda: next(times_s), Sensing(miss=0.2, false_alarm=0.1), 0, "a")
    readings = [sensor.read(frozenset({1, 2}), 0).free for _ in range(4000)]
    assert sum(1 in free for free in readings) / 4000 == pytest.approx(0.2, abs=0.02)
    assert sum(2 not in free for free in readings) / 4000 == pytest.approx(0.1, abs=0.02)


def test_misses_show_as_exposure():
    user = {"x": 150, "y": 0, "channel": 1, "range_m": 60, "active_s": [[1, 3]]}
    accurate, deaf = (run(line(every={"sensing": {"miss": m}}, channels=1, primary_users=[user]), 3)[0] for m in (0, 1))
    assert accurate.longest_exposure_s < 0.1
    assert deaf.longest_exposure_s > 1.5


@pytest.mark.parametrize("times", [RANDOM_USER, {"active_s": [[0.5, 1]], "repeat_s": 2}])
def test_a_primary_user_is_on_for_its_share_of_the_time(times):
    spectrum = spectrum_by_node(line(primary_users=[{"x": 0, "y": 0, "channel": 1} | times]))["a"]
    assert sum(1 not in spectrum.free(n / 8) for n in range(24_000)) / 24_000 == pytest.approx(0.25, abs=0.02)


def test_the_trace_and_the_sensors_agree_on_a_random_primary_user():
    _, records = run(line(primary_users=[RANDOM_USER]), 10, seed=3)
    spectrum = spectrum_by_node(line(primary_users=[RANDOM_USER]), 3)["a"]
    changes = [record for record in records if record["event"] in ("primary_user.arrive", "primary_user.leave")]
    assert len(changes) > 3
    for record in changes:
        assert (1 in spectrum.free(record["t"] + 1e-6)) == (record["event"] == "primary_user.leave")


@pytest.mark.parametrize("moves", [[(2, 0, 90)], [(2, 900, 0), (2.5, 50, 50)], [(1, 900, 0), (6, 0, 90)]])
def test_a_moved_node_is_served_at_its_new_place_and_nothing_collides(moves):
    events = [{"at_s": at_s, "do": "move", "node": "e", "x": x, "y": y} for at_s, x, y in moves]
    result, _ = run(line("abcde", channels=1, events=events), 14, policy=Policy(slots=20))
    assert result.collisions == 0
    assert mean(rows(result.links, 13, node="e", peer="g"), "throughput_mbps") > 0
    assert mean(rows(result.nodes, 13, node="d"), "throughput_mbps") > 0


def test_a_node_that_moves_beside_a_primary_user_keeps_off_its_channel_and_a_policy_swap_survives():
    events = [{"at_s": 1, "do": "policy", "allocator": "mmba"}, {"at_s": 1, "do": "move", "node": "b", "x": 0, "y": 90}]
    result, records = run(line(events=events, primary_users=[{"x": 0, "y": 99, "channel": 1, "range_m": 20}]), 7)
    assert {record["channel"] for record in rows(records, 1, event="radio.active", node="b")} <= {2, 3}
    assert result.window.mbps["b"] > 0
    assert (result.longest_exposure_s, result.reported.plan.allocator) == (0, "mmba")


def test_adding_a_node_and_a_primary_user_leaves_the_others_draws_alone():
    def draws(scenario, **options):
        result, records = run(scenario, 5, **options)
        offered = [row["offered_mbps"] for row in rows(result.nodes, node="a")]
        return offered, [record["t"] for record in rows(records, event="primary_user.arrive", channel=1)]

    small, large = eventful(), eventful("abc")
    other = large.primary_users[0].model_copy(update={"channel": 2})
    large = large.model_copy(update={"nodes": large.nodes[::-1], "primary_users": (other, *large.primary_users)})
    offered, arrivals = draws(small)
    assert draws(large) == (pytest.approx(offered), arrivals)
    for options in ({"run": 1}, {"seed": 1}):
        other_offered, other_arrivals = draws(small, **options)
        assert other_offered != pytest.approx(offered)
        assert other_arrivals != arrivals


def test_a_slow_machine_changes_nothing_unless_the_time_limit_is_kept_and_then_the_result_says_so(monkeypatch):
    policy = Policy(slots=10, time_limit_s=1)
    result, records = run(eventful(), 2, policy)
    readings_s = itertools.count(step=0.01)
    monkeypatch.setattr(time, "perf_counter", lambda: next(readings_s))
    assert run(eventful(), 2, policy)[1] == records
    assert result.repeatable
    hurried, _ = run(eventful(), 2, Policy(slots=10, time_limit_s=0.1), keep_time_limit=True)
    assert not hurried.repeatable
    assert any("time limit" in note for note in hurried.notes)


def test_the_files_are_the_same_whatever_the_hash_seed(tmp_path):
    (tmp_path / "s.json").write_text(eventful("abc").model_dump_json(exclude_none=True))
    for name in "12":
        command = f"emulate s.json --clock virtual --duration 8 --seed 4 --run 2 --trace t{name} --results r{name}"
        main = [sys.executable, "-c", "from fairmesh.cli import main; main()", *command.split()]
        subprocess.run(main, cwd=tmp_path, env=os.environ | {"PYTHONHASHSEED": name}, check=True, timeout=120)
    for kind in "tr":
        assert (tmp_path / f"{kind}1").read_bytes() == (tmp_path / f"{kind}2").read_bytes()
    saved = json.loads((tmp_path / "r1").read_text())
    assert (saved["seed"], saved["run"], Scenario(**saved["scenario"])) == (4, 2, eventful("abc"))
    assert [row["t"] for row in rows(saved["nodes"], node="a", direction="up")] == [2, 4, 6, 8]


def test_records_have_the_declared_fields_and_listening_changes_no_figure():
    result, records = run(eventful(), 8)
    for record in records:
        fields, declared = record.keys() - {"t", "event"}, set(TRACE_SOURCES[record["event"]].fields)
        assert fields <= declared if record["event"] == "scenario.event" else fields == declared
    quiet = Emulation(eventful(), POLICY, 8).run()
    assert (quiet.to_dict(), quiet.nodes) == (result.to_dict(), ())
    with pytest.raises(InputError, match=r"did you mean 'plan\.active'"):
        Emulation(eventful(), POLICY, 8).trace.subscribe(print, "plan.activ")


def test_emulations_share_nothing_and_run_in_threads_and_inside_an_event_loop(capsys):
    async def in_a_loop():
        return Emulation(line(), Policy(slots=4, slot_us=100_000, guard_us=40_000), 4, "real").run()

    with ThreadPoolExecutor() as pool:
        real = pool.submit(asyncio.run, in_a_loop())
        one, other = pool.map(lambda _: run(eventful(), 4)[1], range(2))
    assert one == other
    assert min(real.result().mean_mbps.values()) > 0
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        (line(every={"up": {"kind": "poisson"}}), r"up\.mbps \(node 'a'\): is missing"),
        (line(primary_users=[RANDOM_USER | {"mean_off_s": None}]), "needs both"),
        (line(primary_users=[RANDOM_USER | {"active_s": [[0, 1]]}]), "cannot be given with"),
        (line(primary_users=[{"x": 0, "y": 0, "channel": 1, "active_s": [[0, 3]], "repeat_s": 2}]), "after repeat_s"),
        (line(events=[{"at_s": 1, "do": "move", "node": "a", "x": 1}]), "needs 'node', 'x' and 'y'"),
        (line(events=[{"at_s": 1, "do": "heal", "node": "a", "x": 1}]), "has no meaning"),
    ],
)
def test_a_part_that_contradicts_itself_is_refused(scenario, cause):
    with pytest.raises(InputError, match=cause):
        Emulation(scenario, POLICY, 1)


def test_an_interval_can_be_ended_early():
    emulation = Emulation(line(), POLICY, 2, series=True, interval_s=1)
    emulation.end_interval_at(0.4)
    assert sorted({row["t"] for row in emulation.run().nodes}) == [0.4, 1, 2]
