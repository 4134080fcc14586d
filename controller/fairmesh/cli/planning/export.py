"""`fairmesh export` and `fairmesh schema`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from fairmesh.cli.display import print_json, print_notice
from fairmesh.model.plan import Plan
from fairmesh.model.scenario import Origin, Scenario
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.text import printable

_STANDARD_OUTPUT = Path("-")


def export(
    path: Annotated[
        Path, typer.Argument(metavar="PLAN", help="What `fairmesh plan --json` wrote; or, but for emane, a mesh.")
    ],
    format_name: Annotated[
        Literal["emane", "netjson", "geojson", "graphml", "csv"],
        typer.Option("--format", case_sensitive=False, help="emane and csv write a second file beside the first."),
    ],
    output: Annotated[Path, typer.Option("-o", "--output", metavar="PATH", help="The file, or - for stdout.")],
    scenario_path: Annotated[
        Path | None, typer.Option("--scenario", metavar="FILE", help="The plan's mesh, in place of the one it carries.")
    ] = None,
    gateways: Annotated[
        list[str] | None, typer.Option("--gateway", metavar="ID", help="Make this node of a mesh's file a gateway.")
    ] = None,
    origin: Annotated[
        str | None, typer.Option(metavar="LAT,LON", help="Where on Earth x = y = 0 lies, in degrees.")
    ] = None,
    upload_share: Annotated[
        float, typer.Option(metavar="SHARE", help="For emane: the part of a link's slots that lead to the gateways.")
    ] = 0.5,
    power_dbm: Annotated[int, typer.Option(metavar="DBM", min=-100, max=100, help="For emane: transmit power.")] = 20,
) -> None:
    """Write a plan and its mesh for EMANE, or as NetJSON, GeoJSON, GraphML or CSV."""
    from fairmesh.formats.exporters import Export, render
    from fairmesh.formats.files.output import write_together

    if not 0.05 <= upload_share <= 0.95:
        raise InputError(f"--upload-share must be from 0.05 to 0.95, not {upload_share:g}")
    new_origin = {} if origin is None else {"origin": _parse_origin(origin)}
    notices: list[str] = []
    scenario, plan = _read(path, scenario_path, gateways or [], notices)
    if plan is None and format_name == "emane":
        raise InputError(f"{path}: is a mesh, and EMANE needs a plan; make one with `fairmesh plan --json`")
    job = Export(scenario.model_copy(update=new_origin), plan, output, notices.append, upload_share, power_dbm)
    files = render(job, format_name)
    if output != _STANDARD_OUTPUT:
        write_together(files, inputs=[path, scenario_path or path])
        print(printable(f"Wrote {' and '.join(map(str, files))}"), file=sys.stderr)
    elif len(files) == 1:
        sys.stdout.buffer.write(files[output].encode())
    else:
        raise InputError(f"--format {format_name} writes two files, so -o must name a file")
    for text in notices:
        print_notice(text)


def schema(
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="PATH", help="The file, or - for stdout.")
    ] = _STANDARD_OUTPUT,
) -> None:
    """Print the JSON Schema of scenarios, for an editor."""
    from fairmesh.formats.files.output import write_together
    from fairmesh.formats.schema import scenario_schema

    if output == _STANDARD_OUTPUT:
        print_json(scenario_schema(), indent=1)
    else:
        write_together({output: json.dumps(scenario_schema(), indent=1) + "\n"})


def _read(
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
    elif strangers := set(gateways) - {node.id for node in scenario.nodes if node.gateway}:
        raise InputError(f"{path}: --gateway: {min(strangers)!r} is no gateway of this plan; plan again with it")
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
