"""The `import`, `export` and `schema` commands."""

import json
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from fairmesh.cli.options import AsJson, built_from_flags, import_mesh
from fairmesh.formats.files.output import write_together, write_whole
from fairmesh.model.plan import Plan
from fairmesh.model.scenario import Origin, Scenario
from fairmesh.results.display import counted, print_json, print_notice, stdout, table
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.text import listed, printable

if TYPE_CHECKING:
    from fairmesh.formats.importing.account import ImportAccount

_STANDARD_OUTPUT = Path("-")
_RUN_PLANS = {"emane": "EMANE", "ns3": "ns-3"}
_NODES_SHOWN = 40
_ISLANDS_SHOWN = 15


@built_from_flags(imported=import_mesh)
def import_(
    imported: Any,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write the scenario, as JSON.")
    ] = None,
    account_path: Annotated[
        Path | None, typer.Option("--account", metavar="FILE", help="Write the import report, as JSON.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Read a mesh's files, and report what was kept, merged or skipped. --json or -o gives the scenario."""
    from fairmesh.formats.scenario import scenario_to_dict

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
    which = "the largest of" if len(joined) > _ISLANDS_SHOWN else "of"
    parts = [f"{len(joined)} ({which} {listed(joined[:_ISLANDS_SHOWN], _ISLANDS_SHOWN)} nodes)"] if joined else []
    if alone := len(islands) - len(joined):
        parts.append(f"{counted(alone, 'node')} with no radio link")
    return " and ".join(parts)


def export(
    path: Annotated[
        Path,
        typer.Argument(metavar="PLAN", help="A plan from `fairmesh plan --json`, or a mesh (not for emane or ns3)."),
    ],
    format_name: Annotated[
        Literal["emane", "ns3", "netjson", "geojson", "graphml", "csv"],
        typer.Option("--format", case_sensitive=False, help="emane and csv write a second file beside the first."),
    ],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="PATH", help="The file, or - for stdout.")],
    scenario_path: Annotated[
        Path | None, typer.Option("--scenario", metavar="FILE", help="Use this mesh instead of the plan's own.")
    ] = None,
    gateways: Annotated[
        list[str] | None, typer.Option("--gateway", metavar="ID", help="Make this node of a mesh a gateway.")
    ] = None,
    origin: Annotated[
        str | None, typer.Option(metavar="LAT,LON", help="The position of x = y = 0, in degrees.")
    ] = None,
    upload_share: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE", help="The share of a link's time for uplink.", show_default="0.5 for emane, 1 for ns3"
        ),
    ] = None,
    power_dbm: Annotated[int, typer.Option(metavar="DBM", min=-100, max=100, help="For emane: transmit power.")] = 20,
    air_path: Annotated[
        Path | None,
        typer.Option("--air", metavar="FILE", help="For ns3: a scenario whose radio and signals the air follows."),
    ] = None,
) -> None:
    """Write a plan and its mesh for EMANE or ns-3, or as NetJSON, GeoJSON, GraphML or CSV."""
    from fairmesh.formats import read_scenario
    from fairmesh.formats.exporters import Export, render

    max_share = 1 if format_name == "ns3" else 0.95
    if upload_share is not None and not 0.05 <= upload_share <= max_share:
        raise InputError(f"--upload-share must be from 0.05 to {max_share}, not {upload_share:g}")
    if air_path and format_name != "ns3":
        raise InputError(f"--air is for --format ns3; {format_name} has no place for it")
    new_origin = {} if origin is None else {"origin": _parse_origin(origin)}
    notices: list[str] = []
    scenario, plan = _read_plan_or_mesh(path, scenario_path, gateways or [], notices)
    if plan is None and (tool := _RUN_PLANS.get(format_name)):
        raise InputError(f"{path}: is a mesh, and {tool} needs a plan; make one with `fairmesh plan --json`")
    air = read_scenario(air_path, on_notice=notices.append) if air_path else None
    job = Export(scenario.model_copy(update=new_origin), plan, output, notices.append, upload_share, power_dbm, air)
    try:
        files = render(job, format_name)
    except InputError as error:
        if format_name != "ns3":
            raise
        raise InputError(f"{path}{f' on {air_path}' if air_path else ''}: {error}") from None
    if output != _STANDARD_OUTPUT:
        write_together(files, inputs=[path, scenario_path or path, air_path or path])
        print(printable(f"Wrote {' and '.join(map(str, files))}"), file=sys.stderr)
    elif len(files) == 1:
        sys.stdout.buffer.write(files[output].encode())
    else:
        raise InputError(f"--format {format_name} writes two files, so -o must name a file")
    print_notice(*notices)


def schema(
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="PATH", help="The file, or - for stdout.")
    ] = _STANDARD_OUTPUT,
) -> None:
    """Print the JSON Schema of scenarios, for an editor."""
    from fairmesh.formats.scenario import scenario_schema

    if output == _STANDARD_OUTPUT:
        print_json(scenario_schema(), indent=1)
    else:
        write_together({output: json.dumps(scenario_schema(), indent=1) + "\n"})


def _read_plan_or_mesh(
    path: Path, scenario_path: Path | None, gateways: list[str], notices: list[str]
) -> tuple[Scenario, Plan | None]:
    from fairmesh.formats import read_scenario
    from fairmesh.formats.plan import read_if_plan
    from fairmesh.verify.plans import plan_faults

    if (found := read_if_plan(path, on_notice=notices.append)) is None:
        if scenario_path:
            raise InputError(f"{path}: is no plan, and --scenario names the mesh of a plan")
        return read_scenario(path, gateways=gateways, on_notice=notices.append), None
    plan, scenario = found
    if scenario_path:
        scenario = read_scenario(scenario_path, gateways=gateways, on_notice=notices.append)
    elif scenario is None:
        raise InputError(f"{path}: does not carry its scenario; name that with --scenario FILE")
    elif unknown := set(gateways) - {node.id for node in scenario.nodes if node.gateway}:
        raise InputError(f"{path}: --gateway: {min(unknown)!r} is no gateway of this plan; plan again with it")
    if faults := plan_faults(scenario, plan, scenario.free_channels()):
        raise InputError(f"{path}: is no valid plan for {scenario_path or 'its scenario'}: {faults[0]}")
    return scenario, plan


def _parse_origin(text: str) -> Origin:
    try:
        lat, lon = map(float, text.split(","))
        return Origin(lat=lat, lon=lon)
    except ValueError:
        raise InputError(
            f"--origin must be a latitude (-90 to 90) and a longitude (-180 to 180), as in 42.36,-71.09, not {text!r}"
        ) from None
