"""Whether an experiment fits a live testbed, and which parts of it only an emulation can carry out."""

from collections.abc import Iterator

from fairmesh.experiment.recipe import Setup
from fairmesh.experiment.reports import LIVE_SOURCES, Status
from fairmesh.formats.files.source import examples, quoted
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Event, NetworkFaults, Scenario, Sensing, TrafficModel
from fairmesh_agent.common.errors import InputError


def check_no_objects(setup: Setup) -> None:
    choosers: list[Policy | Event] = [setup.policy, *setup.scenario.events]
    for chooser in choosers:
        for name, _ in setup.policy.local_plugins.objects:
            if name in (chooser.allocator, chooser.mode_finder):
                raise InputError(
                    f"a live controller runs no code from a script, so not {name!r}; put the class in a file, start "
                    "the controller with --plugin FILE, and give its name here"
                )


def check_nodes_match(scenario: Scenario, status: Status, endpoint: str) -> None:
    ours = {node.id: node.gateway for node in scenario.nodes}
    theirs = {node["id"]: node["gateway"] for node in status["nodes"]}
    differences = {
        "it lacks": [node for node in ours if node not in theirs],
        "it also has": [node for node in theirs if node not in ours and node not in status["unlisted"]],
        "only one of the two has a gateway at": [node for node in ours if theirs.get(node, ours[node]) != ours[node]],
    }
    if found := [f"{how} {_some(nodes)}" for how, nodes in differences.items() if nodes]:
        raise InputError(
            f"the testbed at {endpoint} is not this experiment's mesh: {'; '.join(found)}. Build the experiment "
            "with from_file() on the controller's scenario, or start the controller on what save_scenario() writes"
        )


def limits(setup: Setup, status: Status) -> Iterator[str]:
    yield (
        "a live testbed keeps its own places, channels and radios, and Fairmesh neither makes nor measures traffic "
        "on it: all figures are planned ones"
    )
    scenario = setup.scenario
    events = dict.fromkeys(event.do for event in scenario.events if event.at_s < setup.duration_s)
    emulated_only = {
        "primary users": bool(scenario.primary_users),
        "traffic": any(model != TrafficModel() for node in scenario.nodes for model in (node.up, node.down)),
        "sensing errors": any(node.sensing != Sensing() for node in scenario.nodes),
        "firmware profiles": bool(setup.agents),
        "faults of the control network": scenario.network != NetworkFaults(),
        "plugin files (the controller uses its own)": bool(setup.policy.local_plugins.files),
        **{f"{do} events": do != "policy" for do in events},
    }
    if left_out := [part for part, present in emulated_only.items() if present]:
        yield f"left out, because only an emulation can provide them: {', '.join(left_out)}"
    if unheard := [name for _, names in setup.subscribers if LIVE_SOURCES.isdisjoint(names) for name in names]:
        yield f"a live testbed does not report {', '.join(dict.fromkeys(unheard))}"
    if down := [node["id"] for node in status["nodes"] if not node["up"]]:
        yield f"down at the start: {_some(down)}"
    if status["unlisted"]:
        yield f"the controller has also let in {_some(status['unlisted'])}"


def _some(nodes: list[str]) -> str:
    return examples([quoted(node) for node in nodes])
