import json

import pytest

from fairmesh.formats.attributes import apply_attributes, list_attributes, parse_assignments
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Channel, Event, Link, Node, PrimaryUser, Scenario
from fairmesh_agent.common.errors import InputError

IDS = ("gw", "roof-1", "roof-2", "a/b", "odd[1]", "odd1")
MESH = Scenario(
    channels=[Channel(id=number, capacity_mbps=10, range_m=100, interference_range_m=200) for number in (6, 11)],
    nodes=[Node(id=name, x=50 * n, y=0, gateway=n == 0, demand_mbps=5) for n, name in enumerate(IDS)],
    links=[Link(a="gw", b="roof-1")],
    primary_users=[PrimaryUser(x=0, y=0, channel=6), PrimaryUser(x=0, y=0, channel=11, id="tv")],
    events=[Event(at_s=1, do="node_down", node="roof-1")],
)


def applied(*assignments):
    return apply_attributes(MESH, Policy(), parse_assignments(assignments))


@pytest.mark.parametrize(
    ("which", "chosen"),
    [("*", IDS), ("roof-*", IDS[1:3]), ("roof-2", ["roof-2"]), ("a/b", ["a/b"]), ("odd[1]", ["odd[1]"])],
)
def test_a_path_reaches_the_nodes_it_names_and_no_others(which, chosen):
    scenario, _ = applied(f"nodes/{which}/radios=3")
    assert {node.id: node.radios for node in scenario.nodes} == {name: 3 if name in chosen else 2 for name in IDS}


def test_text_becomes_the_attributes_type():
    scenario, policy = applied(
        "nodes/gw/channels=6,11",
        "nodes/gw/demand_mbps=none",
        "nodes/gw/up/kind=none",
        "/channels/11/capacity-mbps=2.5",
        "primary_users/tv/active_s=[[1, 2]]",
        "primary_users/0/range_m=7",
        "network/loss=0.1",
        "policy/slot-us=5000",
        "p=2",
    )
    gateway, users = scenario.nodes[0], scenario.primary_users
    assert (gateway.channels, gateway.demand_mbps, gateway.up.kind) == ((6, 11), None, "none")
    assert (scenario.channels[1].capacity_mbps, scenario.network.loss) == (2.5, 0.1)
    assert (users[0].range_m, users[1].active_s) == (7, ((1, 2),))
    assert (policy.slot_us, policy.settings) == (5000, {"p": "2"})


def test_the_last_word_wins():
    scenario, _ = applied("nodes/*/radios=3", "nodes/gw/radios=4", "nodes/*/radios=5")
    assert {node.radios for node in scenario.nodes} == {5}


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("nodes/*/radio=3", "did you mean 'radios'"),
        ("nodes/*/demand=3", "did you mean 'demand_mbps'"),
        ("node/*/radios=3", r"did you mean 'nodes/\*/radios'"),
        ("nodes/radios=3", r"such as nodes/\*/radios"),
        ("nodes/roof-3/radios=3", "none of the nodes matches 'roof-3'; did you mean"),
        ("nodes/*/radios=many", r"nodes/\*/radios=many: must be a valid integer"),
        ("nodes/*/radios=0", "greater than or equal to 1"),
        ("nodes/*/x=nan", "finite"),
        ("nodes/*/id=x", "has no attribute 'id'"),
        ("nodes/gw/channels=1", "there is no channel 1"),
        ("nodes/gw/gateway=no", "no node is a gateway"),
        ("nodes/*/up/kind=poisson", "mbps.*is missing"),
        ("policy/slots=0", "slots=0"),
    ],
)
def test_a_mistake_is_named(assignment, message):
    with pytest.raises(InputError, match=message):
        applied(assignment)


def test_every_listed_attribute_is_described_and_checked():
    for attribute in list_attributes():
        assert attribute.help, attribute.path
        with pytest.raises(InputError) as refusal:
            apply_attributes(MESH, Policy(), {attribute.path: object()})
        assert "attribute" not in str(refusal.value)


def test_commands_take_paths_beside_plugin_settings(fairmesh, checkout):
    flags = ["--mode-finder=greedy-hops", "--set", "p=2", "--set", "nodes/*/demand_mbps=0.5", "--json"]
    plan = json.loads(fairmesh("plan", checkout / "examples/first_mesh.toml", *flags).stdout)
    assert list(plan["ideal"]["bandwidth_mbps"].values()) == pytest.approx([0.5] * 5)
    done = fairmesh("emulate", checkout / "examples/first_mesh.toml", "--duration=1", "--set", "nodes/n9/radios=1")
    assert (done.returncode, done.stdout) == (2, "")
    assert "none of the nodes matches 'n9'" in done.stderr


def test_attributes_and_trace_sources_can_be_discovered(fairmesh):
    assert "integer >= 1, <= 64" in fairmesh("attributes", "radios").stdout
    sources = json.loads(fairmesh("trace-sources", "--json").stdout)["trace_sources"]
    live = {source["name"]: source["live"] for source in sources}
    assert (live["plan.active"], live["radio.active"]) == (True, False)
