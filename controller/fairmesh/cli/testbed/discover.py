"""`fairmesh discover`."""

import json
import sys
import time
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fairmesh.cli.display import counted, print_json, print_notice, stderr, stdout, table
from fairmesh.cli.options import AsJson, built_from_flags
from fairmesh.cli.testbed.controller import Bind, FirstStart, Insecure, Keys, build_settings
from fairmesh.control.settings import ControllerSettings
from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.common.text import printable
from fairmesh_agent.protocol.endpoints import resolve_endpoint

if TYPE_CHECKING:
    from fairmesh.control.discovery.core import Discovery
    from fairmesh.control.discovery.findings import PairMeasurement
    from fairmesh.control.transport.socket import ControlSocket


@built_from_flags(timing=build_settings)
def discover(
    path: Annotated[Path, typer.Argument(metavar="SCENARIO", help="The nodes and channels. It needs no positions.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The scenario to write, as JSON.")],
    timing: ControllerSettings,
    bind: Bind = None,
    keys: Keys = None,
    insecure: Insecure = False,
    first_start: FirstStart = False,
    slot_us: Annotated[int, typer.Option(metavar="US", min=1000, help="The length of a node's turn.")] = 100_000,
    guard_us: Annotated[int, typer.Option(metavar="US", min=1, help="Silence in each turn.")] = 10_000,
    rounds: Annotated[int, typer.Option(metavar="N", min=1, max=1000, help="Turns of a node on a channel.")] = 4,
    wait_s: Annotated[float, typer.Option("--wait", metavar="S", min=0, help="How long to wait for nodes.")] = 30,
    as_json: AsJson = False,
) -> None:
    """Measure a testbed's links, in place of its controller.

    Agents probe in turn on the channels that they find free. Writes the scenario with its links and hears.
    """
    from fairmesh.control.discovery.core import Discovery, DiscoverySettings
    from fairmesh.control.discovery.findings import measured
    from fairmesh.control.transport.keyring import Keyring
    from fairmesh.control.transport.socket import ControlSocket
    from fairmesh.formats import read_scenario
    from fairmesh.formats.files.output import write_whole
    from fairmesh.formats.scenario import scenario_to_dict
    from fairmesh.model.policy import Policy
    from fairmesh_agent.runtime.shell import new_boot_id

    timing.check_fits(Policy().changed({"slot_us": slot_us, "guard_us": guard_us}))
    scenario = read_scenario(path, links_unknown=True, on_notice=print_notice)
    keyring = Keyring(keys) if keys else None
    with (
        write_whole(output) as file,  # first, so that a bad path is told before the wait
        closing(ControlSocket(resolve_endpoint(bind), len(scenario.nodes), keyring, insecure, lambda _: None)) as port,
    ):
        print(f"Waiting for {counted(len(scenario.nodes), 'agent')} at {port.endpoint}", file=sys.stderr, flush=True)
        settings = DiscoverySettings(slot_us, guard_us, rounds, wait_s, first_start)
        discovery = Discovery(scenario, settings, timing, new_boot_id(), time.monotonic())
        _run(discovery, port, len(scenario.channels))
        pairs = discovery.findings.pairs(scenario)
        unmeasured = [node.id for node in scenario.nodes if not discovery.findings.took_part(node.id)]
        for node in unmeasured:
            print_notice(f"node {node!r} gets no link and is taken to hear all: {discovery.excuse(node)}")
        if not any(found.channels for found in pairs):
            raise FairmeshError("no two nodes probed on one channel, so nothing was measured or written")
        json.dump(scenario_to_dict(measured(scenario, pairs)), file, indent=1)
        file.write("\n")
    if as_json:
        print_json({"version": 1, "pairs": [found._asdict() | {"verdict": found.verdict} for found in pairs]})
    else:
        _show(pairs, output)


def _run(discovery: "Discovery", port: "ControlSocket", channel_count: int) -> None:
    from rich.progress import Progress

    from fairmesh.control.discovery.shell import DiscoveryShell
    from fairmesh_agent.runtime.loop import run_shells, stop_signals

    with (
        stop_signals() as stopped,
        Progress(console=stderr(), transient=True, disable=not sys.stderr.isatty()) as progress,
    ):
        task = progress.add_task("", total=channel_count)

        def is_over() -> bool:
            doing = (
                f"{counted(len(discovery.roster.live), 'agent')}, {counted(discovery.channels_done, 'channel')} done"
            )
            progress.update(task, description=doing, completed=discovery.channels_done)
            return discovery.done or stopped()

        run_shells([DiscoveryShell(discovery, port)], is_over)
    if not discovery.done:
        raise KeyboardInterrupt


def _show(pairs: list["PairMeasurement"], output: Path) -> None:
    rows = table("Node A", "Node B", "Found", numbers=("A to B", "B to A", "Channels tried"))
    for found in pairs:
        if found.heard:
            figures = f"{found.a_to_b:.0%}", f"{found.b_to_a:.0%}", str(len(found.channels))
            rows.add_row(printable(found.a), printable(found.b), found.verdict, *figures)
    stdout().print(rows)
    stdout().print(printable(f"Wrote {output}, with {counted(sum(found.is_link for found in pairs), 'link')}."))
