"""`fairmesh import`."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fairmesh.cli.display import counted, print_json, stdout, table
from fairmesh.cli.options import AsJson, built_from_flags, import_mesh
from fairmesh.model.scenario import Scenario
from fairmesh_agent.common.text import printable

if TYPE_CHECKING:
    from fairmesh.formats.importing.account import ImportAccount

_NODES_SHOWN = 40
_ISLANDS_SHOWN = 15


@built_from_flags(imported=import_mesh)
def import_(
    imported: Any,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write the scenario, as JSON.")
    ] = None,
    account_path: Annotated[
        Path | None, typer.Option("--account", metavar="FILE", help="Write the account, as JSON.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Read a mesh's files and account for all in them; with --json or -o, give the scenario."""
    from contextlib import ExitStack

    from fairmesh.formats.files.output import write_whole
    from fairmesh.formats.scenario import scenario_to_dict
    from fairmesh_agent.common.errors import InputError

    scenario, account = imported.scenario, imported.account()
    taken = {Path(file).resolve() for file in account.formats}
    with ExitStack() as files:
        for path, content in ((output, lambda: scenario_to_dict(scenario)), (account_path, account.to_dict)):
            if path:
                if path.resolve() in taken:
                    raise InputError(f"{path}: is one of this import's other files, and would be lost; name a new one")
                taken.add(path.resolve())
                files.enter_context(write_whole(path)).write(json.dumps(content(), indent=1) + "\n")
    if as_json:
        print_json(scenario_to_dict(scenario), indent=1)
    else:
        _print_scenario(scenario)
    for line in _account_lines(account):
        print(printable(line), file=sys.stderr if as_json else sys.stdout)


def _print_scenario(scenario: Scenario) -> None:
    counts = [
        counted(len(scenario.nodes), "node"),
        counted(sum(node.gateway for node in scenario.nodes), "gateway"),
        counted(len(scenario.channels), "channel"),
        "links by range" if scenario.links is None else counted(len(scenario.links), "listed link"),
        counted(len(scenario.primary_users), "primary user"),
        counted(len(scenario.events), "event"),
    ]
    nodes = table("Node", "Role", numbers=("Radios", "x (m)", "y (m)", "z (m)"))
    for node in scenario.nodes[:_NODES_SHOWN]:
        position = ("-" if node.x is None else f"{metres:z.1f}" for metres in (node.x, node.y, node.z))
        nodes.add_row(printable(node.id), "gateway" if node.gateway else "router", str(node.radios), *position)
    console = stdout()
    console.print(printable(f"{scenario.name or 'Scenario'}: {', '.join(counts)}"), style="bold")
    console.print()
    console.print(nodes)
    if len(scenario.nodes) > _NODES_SHOWN:
        console.print(f"and {len(scenario.nodes) - _NODES_SHOWN} more, which --json lists")
    console.print()


def _account_lines(account: "ImportAccount") -> Iterator[str]:
    for file, title in account.formats.items():
        yield f"Read {file} as {title}"
        remarks = [remark for remark in account.remarks if remark.file == file]
        for action in ("skipped", "merged", "assumed"):
            yield from (f"  {remark}" for remark in remarks if remark.action == action)
    yield f"Nodes: {account.nodes}"
    if account.links.listed:
        weak = f"; {account.interference_only} of those kept only interfere" if account.interference_only else ""
        yield f"Links: {account.links}{weak}"
    yield f"Islands: {_sizes(account.islands)}"
    if account.islands_without_gateway:
        yield f"Islands with no gateway, for which --gateway auto picks one: {_sizes(account.islands_without_gateway)}"


def _sizes(islands: list[int]) -> str:
    joined = [size for size in islands if size > 1]
    shown = ", ".join(map(str, joined[:_ISLANDS_SHOWN])) + (", ..." if len(joined) > _ISLANDS_SHOWN else "")
    parts = [f"{len(joined)} (of {shown} nodes)"] if joined else []
    if alone := len(islands) - len(joined):
        parts.append(f"{counted(alone, 'node')} with no radio link")
    return " and ".join(parts)
