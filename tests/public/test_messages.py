"""A conversation between the first release's controller and its agents, replayed to each side of this release.

A line of `messages.jsonl` is a message `up` to the controller or `down` from it, in hex, or a radio that was `tuned`.
"""

import json
from pathlib import Path

import msgpack
import pytest

from fairmesh.control.actions import PlanningJob, Send
from fairmesh.control.core import ControllerCore
from fairmesh.formats import read_scenario
from fairmesh.model.policy import Policy
from fairmesh.planning.execution.executor import Executor
from fairmesh_agent import Hush, RadioDriver, Reading, Sensor
from fairmesh_agent.runtime.core import AgentCore

SAMPLES = Path(__file__).parent / "version-1"
LINES = [json.loads(line) for line in (SAMPLES / "messages.jsonl").read_text().splitlines()]
BOOTS = {"roof": 1, "shed": 2, "well": 3}
DURATION_MS = 700


def recorded(kind, node=None, at_s=None):
    lines = [line for line in LINES if kind in line and node in (None, line["node"]) and at_s in (None, line["t"])]
    return [(line["node"], line[kind] if kind == "tuned" else bytes.fromhex(line[kind])) for line in lines]


def fields(messages):
    """Each type of message with each field that it has filled, and the kind of value."""
    documents = [msgpack.unpackb(data) for _, data in messages]
    return {(one["type"], key, type(value)) for one in documents for key, value in one.items() if value is not None}


class Node(Sensor, RadioDriver):
    def __init__(self, name):
        self.name, self.tuned = name, []
        self.hush = Hush(10_000, 400_000) if name == "well" else None

    def read(self, channels, now_s):
        return Reading(channels, now_s)

    def activate(self, radio, channel, peer, start_s, until_s):
        self.tuned.append((self.name, [radio, channel, peer, round(start_s, 6), round(until_s, 6)]))

    def silence(self, radio):
        pass


@pytest.mark.parametrize("name", BOOTS)
def test_an_agent_follows_the_released_controller_as_the_released_agent_did(name):
    node, sent = Node(name), []
    agent = AgentCore(name, BOOTS[name], node, node, 0.0, forwards=True)
    for now_s in (ms / 1000 for ms in range(DURATION_MS)):
        for _, data in recorded("down", name, now_s):
            sent += agent.receive(data, now_s)
        if now_s >= agent.next_deadline_s:
            sent += agent.tick(now_s)
    assert node.tuned == recorded("tuned", name) != []
    assert fields((name, data) for data in sent) >= fields(recorded("up", name))


def test_the_controller_serves_released_agents_and_operators_with_every_field_that_they_know():
    scenario, sent = read_scenario(SAMPLES / "scenario.toml"), []
    core = ControllerCore(scenario, Policy(slots=4), 7, 0.0, timebase=9, first=True)

    def carry_out(actions, now_s):
        for action in actions:
            if isinstance(action, Send):
                sent.append(action)
            elif isinstance(action, PlanningJob):
                carry_out(core.plan_ready(action.id, Executor(scenario).plan(action.request), now_s), now_s)

    for now_s in (ms / 1000 for ms in range(DURATION_MS)):
        for node, data in recorded("up", at_s=now_s):
            carry_out(core.receive(node.encode(), data, now_s), now_s)
        if now_s >= core.next_deadline_s:
            carry_out(core.tick(now_s), now_s)
    assert fields(sent) >= fields(recorded("down"))
    assert {kind for kind, _, _ in fields(sent)} == {"lease", "schedule", "reply", "refusal"}
    assert core.plan.allocator == "mba"
    assert all(node["up"] and node["cells"] for node in core.status(now_s)["nodes"][:2])
