"""Schedulers in a running mesh."""

import ast
import re

import pytest

import fairmesh
from control.deployment import Deployment, until
from plugins.test_live import operator_of

EXAMPLES = {"tdma": "round_robin.py", "backpressure": "backpressure.py", "stable-channels": "stable_channels.py"}


@pytest.mark.parametrize("file", EXAMPLES.values())
def test_an_example_is_at_most_40_lines_of_public_api(checkout, file):
    text = (checkout / "examples/policies" / file).read_text()
    assert len(text.splitlines()) <= 40
    nodes = list(ast.walk(ast.parse(text)))
    assert {node.module for node in nodes if isinstance(node, ast.ImportFrom)} <= {"fairmesh", "itertools"}
    assert not [node.attr for node in nodes if isinstance(node, ast.Attribute) and node.attr.startswith("_")]


def test_schedulers_are_previewed_swapped_in_and_rolled_back_on_a_live_controller(start, tmp_path, checkout, fairmesh):
    flags = [word for file in EXAMPLES.values() for word in ("--plugin", checkout / "examples/policies" / file)]
    mesh = Deployment(start, tmp_path, *flags)
    operator = operator_of(mesh)
    assert "Dry run of tdma (heuristic)" in fairmesh("policy", "set", "tdma", "--dry-run", env=mesh.env).stdout
    for name in (*EXAMPLES, "max-weight", "round-robin"):
        operator.set_policy({"allocator": name})
        plan = until(lambda name=name: mesh.running(name))
        assert min(plan["bandwidth_mbps"][router] for router in "12") > 0
    operator.rollback()
    assert until(lambda: mesh.running("max-weight"))["status"] == "heuristic"
    assert not re.search("mode finder.* yes ", fairmesh("policy", "list", env=mesh.env).stdout)
    for words in ("max-weight,every_frames=2", "every_s=5"):
        assert fairmesh("policy", "set", words, env=mesh.env).returncode == 0
    policy = operator.status()["policy"]
    assert (policy["allocator"], int(policy["settings"]["every_frames"]), policy["every_s"]) == ("max-weight", 2, 5)


def delivered_under_max_weight(prepare):
    experiment = fairmesh.Experiment(fairmesh.line(4), fairmesh.channels([12]), allocator="max-weight")
    experiment.set("policy/slots", 40)
    prepare(experiment)
    return {row["node"]: row["up_mbps"] for row in experiment.run(25).routers}


def test_max_weight_gives_the_air_to_the_one_router_that_has_traffic():
    def prepare(experiment):
        experiment.traffic("none")
        experiment.traffic("constant", 3, nodes="n3")

    # An even share of the three hops is 1.8 Mb/s.
    assert delivered_under_max_weight(prepare)["n3"] > 2.5


def test_max_weight_starves_nobody_when_every_queue_is_full():
    assert min(delivered_under_max_weight(lambda experiment: None).values()) > 1.3
