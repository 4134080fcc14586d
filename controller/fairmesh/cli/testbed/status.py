"""The `status` command."""

from pathlib import Path
from typing import Annotated, Any

import typer

from fairmesh.cli.options import AsJson, OperatorKey
from fairmesh.cli.testbed.measured import channel_ranges, print_alarms, print_links, print_routers
from fairmesh.control.operators.status_text import condition_of, warnings_of
from fairmesh.model.plan import method_name
from fairmesh.results.display import counted, print_json, print_notice, stdout, table
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.common.text import listed, printable
from fairmesh_agent.protocol.endpoints import ENDPOINT_HELP

Endpoint = Annotated[str | None, typer.Option("--controller", metavar="ENDPOINT", help=ENDPOINT_HELP)]

_MAX_ROWS = 100
_MAX_LINKS = 20
_MAX_ALARMS = 10


def status(
    endpoint: Endpoint = None,
    key: OperatorKey = None,
    every_node: Annotated[bool, typer.Option("--all", help="List every node, link, channel and alarm.")] = False,
    scenario_path: Annotated[
        Path | None,
        typer.Option("--save-scenario", metavar="FILE", help="Also write the scenario with what was measured."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show a running mesh: its alarms, nodes and plan, and what routers and links deliver."""
    from fairmesh.control.operators.client import Operator

    operator = Operator(endpoint, key=key)
    state = operator.status()
    if scenario_path:
        if scenario_path.suffix.lower() == ".toml":
            raise InputError(f"{scenario_path}: the scenario is written as JSON; name a .json file")
        if "measured" not in state:
            raise FairmeshError(f"the controller at {operator.endpoint} is too old to measure links; upgrade it")
        _save_scenario(operator.measured_scenario()["scenario"], scenario_path)
    if as_json:
        print_json(state)
        return
    up = sum(node["up"] for node in state["nodes"])
    stdout().print(printable(f"{state['scenario'] or 'Mesh'}: {up} of {len(state['nodes'])} nodes up"))
    print_alarms(state, None if every_node else _MAX_ALARMS)
    stdout().print()
    nodes = table("Node", "State", "Free channels", numbers=("Epoch", "Cells", "Clock ± ms"))
    shown = state["nodes"]
    if not every_node and len(shown) > _MAX_ROWS:
        shown = [node for node in shown if condition_of(node, state["plan"]) != "up"][:_MAX_ROWS]
    for node in shown:
        uncertainty_s, is_unmeasured = node["clock_uncertainty_s"], node["up"] and node.get("measured") is False
        nodes.add_row(
            printable(node["id"]) + (" (gateway)" if node["gateway"] else ""),
            printable(condition_of(node, state["plan"])) + (" (unmeasured)" if is_unmeasured else ""),
            channel_ranges(node["free_channels"]) or "-",
            str(node["epoch"] or "-"),
            str(node["cells"]),
            "-" if uncertainty_s is None else f"{uncertainty_s * 1000:.2f}",
        )
    if shown:
        stdout().print(nodes)
    if len(shown) < len(state["nodes"]):
        stdout().print(
            f"{len(state['nodes']) - len(shown)} nodes are not listed; those in trouble come first, --all lists all"
        )
    _print_radios([node for node in shown if node["radios"] is not None])
    stdout().print()
    print_plan_in_force(state, every_node)
    print_links(state, None if every_node else _MAX_LINKS)
    if alarms := state.get("alarms"):
        # The first lines have scrolled away by now.
        names = ", ".join(sorted({alarm["name"] for alarm in alarms}))
        stdout().print(
            "\n" + printable(f"{counted(len(alarms), 'alarm')}, listed at the top: {names}"), style="bold red"
        )


def _save_scenario(document: dict[str, Any], path: Path) -> None:
    from fairmesh.formats.files.output import write_whole
    from fairmesh.formats.measured import measured_scenario_file

    with write_whole(path) as file:
        file.write(measured_scenario_file(document))
    links = counted(len(document.get("measured_links", ())), "link")
    print_notice(f"wrote {path}, with {'the present signals, and ' * ('radio' in document)}new deliveries for {links}")


def _print_radios(nodes: list[dict[str, Any]]) -> None:
    if not nodes:
        return
    radios = table("Node", "Radio", "State", "Channels", numbers=("Retune ms", "Slot ≥ ms", "Mb/s"))
    remarks = []
    for node in nodes:
        for number, radio in enumerate(node["radios"]):
            radios.add_row(
                printable(node["id"]),
                str(number),
                printable(radio["fault"] or "in service"),
                channel_ranges(radio["channels"]) or "-",
                f"{radio['retune_us'] / 1000:g}",
                f"{radio['min_slot_us'] / 1000:g}",
                _rates(radio),
            )
        if (count := len(node["radios"])) != node["listed_radios"]:
            remarks.append(f"{node['id']} has {counted(count, 'radio')}, not the scenario's {node['listed_radios']}")
        if node["overruns"]:
            remarks.append(f"{node['id']} has overrun {counted(node['overruns'], 'slot')}")
    stdout().print()
    stdout().print(radios)
    for remark in remarks:
        stdout().print(printable(remark))


def _rates(radio: dict[str, Any]) -> str:
    """Its usual rate, and the range of those that it can switch between."""
    usual = "-" if radio["rate_mbps"] is None else f"{radio['rate_mbps']:g}"
    rates_mbps = radio.get("rates_mbps") or ()
    return f"{usual} ({min(rates_mbps):g}-{max(rates_mbps):g})" if len(rates_mbps) > 1 else usual


def print_plan_in_force(state: dict[str, Any], every_node: bool = False) -> None:
    lines = []
    if plan := state["plan"]:
        lines.append(
            f"Plan in force: epoch {plan['epoch']}, {method_name(plan['allocator'], plan['mode_finder'])} "
            f"({plan['status']}), "
            f"{plan['slots']} slots of {plan['slot_us'] / 1000:g} ms"
        )
        quiet = f"; {plan['quiet_share']:.0%} of the slots are quiet, for sensing" if plan["quiet_share"] else ""
        lines.append(f"The guard time is {plan['guard_us'] / 1000:g} ms{quiet}")
        lines += [f"Note: {note}" for note in plan["notes"]]
        if plan["unreachable"]:
            lines.append(f"Unreachable: {listed(plan['unreachable'])}")
    else:
        lines.append(f"No plan is in force yet; the policy is {state['policy']['allocator']}")
    if state["policy"].get("adapt") is False:
        lines.append("Plans ignore what links are measured to deliver (adapt=false)")
    if state["policy"].get("follow_demand"):
        lines.append("Plans follow what routers are measured to offer (follow_demand=true)")
    if every_s := state["policy"].get("every_s"):
        lines.append(f"A plan is made every {every_s:g} s (every_s)")
    lines += warnings_of(state)
    if state["planning"]:
        lines.append("A new plan is being worked out")
    stdout().print("\n".join(map(printable, lines)))
    if plan and plan["bandwidth_mbps"]:
        stdout().print()
        print_routers(state, None if every_node else _MAX_ROWS)
