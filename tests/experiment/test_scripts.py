import asyncio
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import fairmesh as fm


class OnlyNear(fm.Allocator):
    mbps: float = 1

    def allocate(self, problem):
        problem.require(problem.bandwidth["n1"] <= self.mbps)
        problem.maximize(problem.bandwidth["n1"])


def follow(experiment, source):
    records = []
    experiment.on(source, records.append)
    return records


def saved(tmp_path, placement, **draws):
    fm.Experiment(placement).save_scenario(tmp_path / "mesh.json", **draws)
    return json.loads((tmp_path / "mesh.json").read_text())


def test_the_api_is_imported_only_when_it_is_used():
    script = "import sys, fairmesh.cli; print(sorted({'numpy', 'fairmesh.experiment'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
    renamed = {"Offer": "PricingResult"}
    assert all(getattr(fm, name).__name__ == renamed.get(name, name) for name in fm.__all__)


def test_placements(tmp_path):
    nodes = saved(tmp_path, fm.grid(2, 3, spacing_m=10, gateways=["n1", "n5"]))["nodes"]
    assert [(node["x"], node["y"]) for node in nodes] == [(0, 0), (10, 0), (20, 0), (0, 10), (10, 10), (20, 10)]
    assert [node["id"] for node in nodes if node["gateway"]] == ["n1", "n5"]
    paper = saved(tmp_path, fm.paper_scenario(4), run=1)
    assert [len(paper[part]) for part in ("nodes", "channels", "primary_users")] == [40, 24, 12]
    assert saved(tmp_path, fm.from_file(tmp_path / "mesh.json")) == paper != saved(tmp_path, fm.paper_scenario(4))


@pytest.mark.parametrize("within_m", [None, 150])
def test_one_more_node_moves_no_other_and_another_seed_or_run_moves_all(tmp_path, within_m):
    def places(count, **draws):
        nodes = saved(tmp_path, fm.random_mesh(count, width_m=900, within_m=within_m), **draws)["nodes"]
        return [(node["x"], node["y"]) for node in nodes]

    assert places(9, seed=3)[:8] == places(8, seed=3)
    assert len({*places(8, seed=3), *places(8, seed=3, run=1), *places(8, seed=4)}) == 24


def test_events_happen_at_their_times(small):
    experiment, calls = small(), []
    plans, events = follow(experiment, "plan.active"), follow(experiment, "scenario.event")
    experiment.at(1).node_down("n2")
    experiment.at(5).node_up("n2")
    experiment.at(7).move("n2", 5000, 0)
    experiment.at(12).swap_policy(OnlyNear(mbps=3))
    experiment.at(6).call(lambda label: calls.append((label, len(events))), "six")
    experiment.at(99).call(calls.append, "too late")
    result = experiment.run(14)
    assert [(event["t"], event["do"]) for event in events] == [
        (1, "node_down"),
        (5, "node_up"),
        (7, "move"),
        (12, "policy"),
    ]
    assert calls == [("six", 2)]
    assert (plans[-1]["allocator"], plans[-1]["unreachable"]) == ("only-near", ["n2"])
    assert [row["node"] for row in result.routers] == ["n1", "n2"]
    assert result.routers[0]["planned_mbps"] == pytest.approx(3, rel=0.15)


def test_traffic_reaches_the_records_the_table_and_the_file(small, tmp_path):
    experiment = small()
    experiment.traffic("constant", 1)
    experiment.traffic("constant", 0.5, direction="down", nodes="n2")
    result = experiment.run(4, seed=5, run=2, interval_s=1, trace=tmp_path / "trace.jsonl")
    last = pd.DataFrame(result.nodes).query("t == 4").set_index(["node", "direction"])["throughput_mbps"]
    assert last.to_dict() == pytest.approx({("n1", "up"): 1, ("n2", "up"): 1, ("n2", "down"): 0.5}, rel=0.1)
    assert {"node", "peer", "delay_s", "loss", "queue_mbit"} <= set(pd.DataFrame(result.links))
    assert "Mean down Mb/s" in str(result)
    result.save(tmp_path / "result.json")
    document = json.loads((tmp_path / "result.json").read_text())
    assert (document["seed"], document["run"], document["policy"]["slots"]) == (5, 2, 10)
    assert (document["nodes"], document["plans"]) == (result.nodes, result.plans)
    assert json.loads((tmp_path / "trace.jsonl").read_text().splitlines()[-1])["event"] == "run.end"


def test_a_recorded_primary_user_and_a_profiles_hold_off(small, tmp_path):
    (tmp_path / "busy.csv").write_text("start_s,end_s\n1,2\n")
    (tmp_path / "wary.toml").write_text("version = 1\n[agent]\nhold_off_s = 2.5\n")
    experiment = small()
    experiment.primary_user(0, 0, channel=1, recording=tmp_path / "busy.csv")
    experiment.radios(1, profile=tmp_path / "wary.toml", nodes="n2")
    changes = follow(experiment, "channels.*")
    result = experiment.run(6)
    regained_s = {change["node"]: change["t"] for change in changes if change["gained"]}
    assert regained_s == pytest.approx({"n0": 3, "n1": 3, "n2": 4.5}, abs=0.2)
    assert [node.get("radios", 2) for node in result.setup["scenario"]["nodes"]] == [2, 2, 1]


def test_false_alarms_strike_only_the_nodes_named(small):
    experiment = small()
    experiment.sensing(false_alarm=0.3, nodes=["n1"])
    changes = follow(experiment, "channels.changed")
    experiment.run(8)
    assert {change["node"] for change in changes} == {"n1"}


def test_experiments_share_nothing_in_threads_or_inside_each_other(small):
    def noisy():
        experiment = small(fm.random_mesh(3, width_m=200))
        experiment.traffic("poisson", 2)
        experiment.primary_user(0, 0, channel=1, mean_on_s=0.5, mean_off_s=0.5)
        return experiment

    outer, inner = noisy(), []
    alone = outer.run(2, seed=1).nodes
    assert outer.run(2, seed=1, attributes={"nodes/*/up/mbps": 1}).nodes != alone
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda each: each.run(2, seed=1).nodes, [outer, noisy()])) == [alone, alone]
    outer.at(1).call(lambda: inner.append(noisy().run(2, seed=1).nodes))
    assert [outer.run(2, seed=1).nodes] == inner == [alone]


def test_a_running_event_loop_is_no_obstacle_and_nothing_is_printed(small, capfd):
    async def both():
        return [small().run(1.5, backend) for backend in ("virtual", "loopback")]

    assert [result.setup["clock"] for result in asyncio.run(both())] == ["virtual", "real"]
    assert capfd.readouterr() == ("", "")


def test_a_callbacks_exception_ends_the_run_and_leaves_no_file(small, tmp_path):
    experiment = small()
    experiment.on("plan.active", lambda plan: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        experiment.run(2, trace=tmp_path / "trace.jsonl")
    assert not list(tmp_path.iterdir())


def test_flags_override_the_script(small, capsys):
    experiment = small()
    experiment.radios(1)
    setup = experiment.main(9, seed=1, argv=["--duration=1", "--run=2", "--set", "nodes/n1/radios=3"]).setup
    assert (setup["duration_s"], setup["seed"], setup["run"]) == (1, 1, 2)
    assert [node["radios"] for node in setup["scenario"]["nodes"]] == [1, 3, 1]
    with pytest.raises(SystemExit, match="2"):
        experiment.main(1, argv=["--set", "nodes/*/radio=3"])
    assert capsys.readouterr().err.startswith("error: nodes/*/radio=3: ")


def test_a_node_id_cannot_steer_the_terminal(small, tmp_path):
    (tmp_path / "nodes.json").write_text(
        json.dumps({"nodes": [{"id": "g", "x": 0, "y": 0}, {"id": "\x1b[2J", "x": 9, "y": 0}]})
    )
    assert r"\x1b[2J" in str(small(fm.from_file(tmp_path / "nodes.json", gateways="g")).run(1))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda e: fm.grid(0, 3), "rows must be a whole number"),
        (lambda e: fm.grid(10**4, 10**4), "to 20,000"),
        (lambda e: fm.line(3, gateways="n7"), "matches 'n7'"),
        (lambda e: fm.paper_scenario(9), "from 1 to 8"),
        (lambda e: fm.channels([54, -1]), "capacity_mbps=-1"),
        (lambda e: fm.channels(3), "a list of capacities"),
        (lambda e: fm.Experiment("mesh.toml"), "needs a placement"),
        (lambda e: fm.Experiment(fm.line(2), [54]), "must be Channel objects"),
        (lambda e: e.primary_user(0, 0, channel=9), "there is no channel 9"),
        (lambda e: e.primary_user(0, 0, channel=1, mean_on_s=1), "needs both"),
        (lambda e: e.radios(profile="nope"), "no such file or shipped profile"),
        (lambda e: e.radios(True), "valid integer"),
        (lambda e: e.sensing(miss=2), "less than or equal to 1"),
        (lambda e: e.traffic("poison", 1), "'poisson'"),
        (lambda e: e.traffic("poisson"), "needs mbps"),
        (lambda e: e.traffic("constant", 1, direction="sideways"), "no direction"),
        (lambda e: e.set("policy/slots", 0), "slots=0"),
        (lambda e: e.at(-1), "from 0 on"),
        (lambda e: e.at(1).node_down("n9"), "there is no node 'n9'"),
        (lambda e: e.at(1).swap_policy(), "needs 'allocator' or 'mode_finder'"),
        (lambda e: e.at(1).swap_policy(len), "no Allocator"),
        (lambda e: e.on("plan.activ"), "did you mean 'plan.active'"),
        (lambda e: e.run(1, "virtul"), "virtual, loopback, netns or an endpoint"),
        (lambda e: e.run(0), "duration_s must be"),
        (lambda e: e.run(1, attributes={"slotz": 3}), "did you mean 'slots'"),
    ],
)
def test_a_mistake_is_raised_by_the_line_that_makes_it_and_changes_nothing(small, tmp_path, mistake, message):
    experiment = small()
    with pytest.raises(fm.InputError, match=message):
        mistake(experiment)
    experiment.save_scenario(tmp_path / "after.json")
    small().save_scenario(tmp_path / "before.json")
    assert (tmp_path / "after.json").read_text() == (tmp_path / "before.json").read_text()


def test_a_script_makes_a_link_lossy():
    experiment = fm.Experiment(fm.line(2), fm.channels([10]))
    experiment.set("adapt", False)
    experiment.at(2).link("n0", "n1", 0.5)
    with pytest.raises(fm.InputError, match="n7"):
        experiment.at(2).link("n0", "n7", 0.5)
    delivery = {row["t"] // 1: row["delivery"] for row in experiment.run(6, interval_s=1).links}
    assert (delivery[1], delivery[5]) == (1, pytest.approx(0.5, abs=0.15))
