"""The `discover` command."""

import json
import sys
from contextlib import closing, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from pydantic import ValidationError

from fairmesh.cli.options import AsJson, built_from_flags
from fairmesh.cli.testbed.controller import Bind, FirstStart, Insecure, Keys, build_settings
from fairmesh.control.settings import ControllerSettings
from fairmesh.model.policy import Policy
from fairmesh.model.signals import RadioModel
from fairmesh.results.display import counted, print_json, print_notice, stderr, stdout, table
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.common.text import printable
from fairmesh_agent.protocol.endpoints import resolve_endpoint
from fairmesh_agent.runtime.slew import steady_s

if TYPE_CHECKING:
    from fairmesh.control.discovery.core import Discovery
    from fairmesh.control.discovery.findings import PairMeasurement
    from fairmesh.control.transport.socket import ControlSocket

_FLAGS = {"rates": "--rates", "noise_dbm": "--noise", "margin_db": "--margin", "carrier_sense_dbm": "--carrier-sense"}


def _build_radio(
    rates: Annotated[
        str | None, typer.Option(metavar="NAME", help="The rate table. Default: the one that fits the channels.")
    ] = None,
    noise_dbm: Annotated[
        float | None, typer.Option("--noise", metavar="DBM", help="The noise. Default: from the channels' width.")
    ] = None,
    margin_db: Annotated[
        float | None, typer.Option("--margin", metavar="DB", help="The SINR that plans keep to spare. Default: 3.")
    ] = None,
    carrier_sense_dbm: Annotated[
        float | None,
        typer.Option("--carrier-sense", metavar="DBM", help="Where radios defer to others. Default: -82 for Wi-Fi."),
    ] = None,
) -> dict[str, Any]:
    """The fields of `radio` that the user has chosen."""
    given = {"rates": rates, "noise_dbm": noise_dbm, "margin_db": margin_db, "carrier_sense_dbm": carrier_sense_dbm}
    choices = {field: value for field, value in given.items() if value is not None}
    try:
        RadioModel.model_validate({"noise_dbm": 0, "rates": "802.11a"} | choices)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{_FLAGS[str(first['loc'][0])]}: {first['msg'].removeprefix('Value error, ')}") from None
    return choices


@built_from_flags(timing=build_settings, radio=_build_radio)
def discover(
    path: Annotated[Path, typer.Argument(metavar="SCENARIO", help="The nodes and channels. It needs no positions.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The scenario to write, as JSON.")],
    timing: ControllerSettings,
    radio: dict[str, Any],
    bind: Bind = None,
    keys: Keys = None,
    insecure: Insecure = False,
    first_start: FirstStart = False,
    slot_us: Annotated[int, typer.Option(metavar="US", min=1000, help="The length of a probing slot.")] = 100_000,
    guard_us: Annotated[int, typer.Option(metavar="US", min=1, help="The guard time in each slot.")] = 10_000,
    rounds: Annotated[int, typer.Option(metavar="N", min=1, max=1000, help="Probing slots per node and channel.")] = 4,
    wait_s: Annotated[float, typer.Option("--wait", metavar="S", min=0, help="How long to wait for nodes.")] = 30,
    faint_dbm: Annotated[
        float | None,
        typer.Option(
            "--faint",
            metavar="DBM",
            help="What pairs that decode no probe receive of each other. Default: just too little to decode.",
        ),
    ] = None,
    no_signals: Annotated[
        bool, typer.Option("--no-signals", help="Write only links and hears, even if drivers report strength.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Measure a testbed's links, in place of its controller.

    Agents probe in turn on the channels that they find free. Writes the scenario with `links` and `hears` filled in,
    and with `radio` and `signals` if their drivers report the strength of what they receive.
    """
    from fairmesh.control.discovery.core import Discovery, DiscoverySettings
    from fairmesh.control.discovery.findings import measured
    from fairmesh.control.discovery.strengths import Survey, surveyed
    from fairmesh.control.transport.keyring import Keyring
    from fairmesh.control.transport.socket import ControlSocket
    from fairmesh.formats import read_scenario
    from fairmesh.formats.files.output import write_whole
    from fairmesh.formats.scenario import scenario_to_dict
    from fairmesh_agent.runtime.shell import new_boot_id

    flags = ", ".join([*(_FLAGS[field] for field in radio), *["--faint"] * (faint_dbm is not None)])
    if no_signals and flags:
        raise InputError(f"{flags} cannot go with --no-signals")
    if faint_dbm is not None and not -200 <= faint_dbm <= 100:
        raise InputError("--faint takes from -200 to 100 dBm")
    timing.check_fits(Policy().changed({"slot_us": slot_us, "guard_us": guard_us}))
    scenario = read_scenario(path, links_unknown=True, on_notice=print_notice)
    keyring = Keyring(keys) if keys else None
    with (
        write_whole(output) as file,  # first, so that a bad path fails before the wait
        closing(
            ControlSocket(resolve_endpoint(bind), len(scenario.nodes), keyring, insecure, lambda _: None)
        ) as socket,
    ):
        print(f"Waiting for {counted(len(scenario.nodes), 'agent')} at {socket.endpoint}", file=sys.stderr, flush=True)
        settings = DiscoverySettings(slot_us, guard_us, rounds, wait_s, first_start)
        discovery = Discovery(scenario, settings, timing, new_boot_id(), steady_s())
        _run_discovery(discovery, socket, len(scenario.channels))
        pairs = discovery.findings.pairs(scenario)
        unmeasured = [node.id for node in scenario.nodes if not discovery.findings.took_part(node.id)]
        for node in unmeasured:
            print_notice(f"node {node!r} gets no link and is taken to hear all: {discovery.excuse(node)}")
        if not any(found.channels for found in pairs):
            raise FairmeshError("no two nodes probed on one channel, so nothing was measured or written")
        if no_signals:
            survey = Survey(measured(scenario, pairs), [])
        else:
            survey = surveyed(scenario, discovery.findings, pairs, radio, faint_dbm)
        if flags and survey.faint_dbm is None:
            print_notice(f"no driver reported a strength, so no signals are written and {flags} had no effect")
        for note in survey.notes:
            print_notice(note)
        json.dump(scenario_to_dict(survey.scenario), file, indent=1)
        file.write("\n")
    with redirect_stdout(sys.__stdout__):  # no lease depends on the result, so it waits for its reader
        if as_json:
            rows = [found._asdict() | {"verdict": found.verdict} for found in pairs]
            print_json({"version": 1, "pairs": rows, "faint_dbm": survey.faint_dbm, "notes": survey.notes})
        else:
            _print_pairs(pairs, output, survey.faint_dbm is not None)
        sys.stdout.flush()


def _run_discovery(discovery: "Discovery", socket: "ControlSocket", channel_count: int) -> None:
    from rich.progress import Progress

    from fairmesh.control.discovery.shell import DiscoveryShell
    from fairmesh_agent.runtime.loop import run_shells, stop_signals

    with (
        stop_signals(lambda: print_notice("SIGHUP is ignored, and discovery goes on; Ctrl-C stops it")) as stopped,
        Progress(console=stderr(), transient=True, disable=not sys.stderr.isatty()) as progress,
    ):
        task = progress.add_task("", total=channel_count)

        def is_finished() -> bool:
            agents, done = counted(len(discovery.roster.live), "agent"), discovery.channels_done
            progress.update(task, description=f"{agents}, {counted(done, 'channel')} done", completed=done)
            return discovery.done or stopped()

        run_shells([DiscoveryShell(discovery, socket)], is_finished)
    if not discovery.done:
        raise KeyboardInterrupt


def _print_pairs(pairs: list["PairMeasurement"], output: Path, has_signals: bool) -> None:
    strengths = ("dBm at B", "dBm at A") if has_signals else ()
    rows = table("Node A", "Node B", "Found", numbers=("A to B", "B to A", "Channels tried", *strengths))
    for found in pairs:
        if found.heard:
            figures = f"{found.a_to_b:.0%}", f"{found.b_to_a:.0%}", str(len(found.channels))
            ways = (found.a_to_b_dbm, found.b_to_a_dbm) if has_signals else ()
            levels = (f"{min(way.values()):.0f}" if way else "-" for way in ways)
            rows.add_row(printable(found.a), printable(found.b), found.verdict, *figures, *levels)
    stdout().print(rows)
    stdout().print(printable(f"Wrote {output}, with {counted(sum(found.is_link for found in pairs), 'link')}."))
    if has_signals:
        stdout().print("It has `signals`, which replace most of `hears`; --no-signals writes it without them.")
