"""Scripts against a controller and agents that are real processes."""

import json

import pytest

import fairmesh as fm
from control.deployment import Deployment, until


class Mine(fm.Allocator):
    def allocate(self, problem):
        problem.maximize(problem.bandwidth["1"])


@pytest.fixture
def testbed(start, tmp_path):
    return Deployment(start, tmp_path, "--mode-finder=greedy-hops", "--slots=20")


def run_on(testbed, experiment):
    return experiment.run(100, testbed.endpoint, key=testbed.keys["admin"])


def test_a_script_follows_a_testbed_and_leaves_it_as_it_was(testbed, tmp_path, capsys):
    found = testbed.status()["policy"]
    experiment, heard = fm.Experiment(fm.from_file(testbed.scenario), mode_finder="greedy-hops"), []
    experiment.set("p", 2)
    experiment.traffic("poisson", 1)
    experiment.on("radio.active", heard.append)
    experiment.at(0.1).node_down("1")
    experiment.at(0.2).swap_policy("raises")
    experiment.at(0.3).swap_policy("mba")
    experiment.at(0.4).call((tmp_path / "taken-2.txt").write_text, "1")
    experiment.on("policy.refused", lambda _: testbed.agents[1].terminate())

    @experiment.on("*")
    def interrupt_once_all_is_heard(record):
        heard.append(record)
        if {"policy.refused", "policy.changed", "channels.changed", "node.lost"} <= {r["event"] for r in heard}:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_on(testbed, experiment)
    last = {record["event"]: record for record in heard}
    assert last["run.start"]["policy"] == found | {"settings": {"p": 2}}
    assert (last["policy.changed"]["allocator"], last["node.lost"]["node"]) == ("mba", "1")
    assert last["policy.changed"]["t"] >= 0.3
    assert (last["channels.changed"]["node"], last["channels.changed"]["lost"]) == ("2", (1,))
    assert testbed.status()["policy"] == found
    notices = capsys.readouterr().err
    for words in ("provide them: node_down events", "does not report radio.active", "my own bug"):
        assert words in notices

    # With the same plugins, only an exact restoration takes a setting away again.
    brief = fm.Experiment(fm.from_file(testbed.scenario), mode_finder="greedy-hops")
    result = brief.run(0.2, testbed.endpoint, key=testbed.keys["admin"], attributes={"p": 2})
    assert testbed.status()["policy"] == found
    result.save(tmp_path / "result.json")
    assert json.loads((tmp_path / "result.json").read_text())["clock"] == "live"
    assert "no router can be measured" in result.notes[-1]
    assert "delivered" not in (tmp_path / "result.json").read_text()


def test_what_does_not_fit_is_refused_before_anything_changes(testbed):
    epoch = until(lambda: testbed.running("lmmba"))["epoch"]
    with pytest.raises(fm.InputError, match=r"it lacks 'n0'.*it also has '0'"):
        run_on(testbed, fm.Experiment(fm.line(3), allocator="mba"))
    other_gateway = fm.Experiment(fm.from_file(testbed.scenario, gateways="2"), allocator="mba")
    with pytest.raises(fm.InputError, match="gateway at '2'"):
        run_on(testbed, other_gateway)
    with_object = fm.Experiment(fm.from_file(testbed.scenario), allocator="mba")
    with_object.at(1).swap_policy(Mine)
    with pytest.raises(fm.InputError, match="--plugin FILE"):
        run_on(testbed, with_object)
    assert testbed.status()["plan"]["epoch"] == epoch
    for allocator, settings, words in (("no-such", None, "unknown allocator"), ("idles", {"pp": 2}, "setting 'pp'")):
        mistaken = fm.Experiment(fm.from_file(testbed.scenario), allocator="mba")
        mistaken.on("run.start", lambda record: pytest.fail("the run started"))
        mistaken.at(50).swap_policy(allocator, settings=settings)
        with pytest.raises(fm.InputError, match=rf"events\[0\].*{words}"):
            run_on(testbed, mistaken)
