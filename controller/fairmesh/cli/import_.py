"""`fairmesh import`."""

from fairmesh.cli.display import counted, print_json, safe, stdout, table
from fairmesh.cli.options import AsJson, built_from_flags, load_scenario
from fairmesh.model.scenario import Scenario


@built_from_flags(scenario=load_scenario)
def import_(scenario: Scenario, as_json: AsJson = False) -> None:
    """Show a mesh's file as Fairmesh reads it; with --json, as a scenario."""
    from fairmesh.formats.scenario import scenario_to_dict

    if as_json:
        print_json(scenario_to_dict(scenario), indent=1)
        return
    counts = [
        counted(len(scenario.nodes), "node"),
        counted(sum(node.gateway for node in scenario.nodes), "gateway"),
        counted(len(scenario.channels), "channel"),
        "links by range" if scenario.links is None else counted(len(scenario.links), "listed link"),
        counted(len(scenario.primary_users), "primary user"),
        counted(len(scenario.events), "event"),
    ]
    nodes = table("Node", "Role", numbers=("Radios", "x (m)", "y (m)", "z (m)"))
    for node in scenario.nodes:
        position = ("-" if node.x is None else f"{metres:z.1f}" for metres in (node.x, node.y, node.z))
        nodes.add_row(safe(node.id), "gateway" if node.gateway else "router", str(node.radios), *position)
    console = stdout()
    console.print(safe(f"{scenario.name or 'Scenario'}: {', '.join(counts)}"), style="bold")
    console.print()
    console.print(nodes)
