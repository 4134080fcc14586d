"""Check the radios between two nodes, by TRANSMITTING in both directions on allowed channels that are free.

Stop both agents. Run this on one node with --listen, and on the other with --connect.
"""

import argparse
import json
import math
import os
import re
import secrets
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path

import zmq

from fairmesh_agent.cli import options
from fairmesh_agent.cli.doctor import print_finding
from fairmesh_agent.common.errors import INTERRUPTED_EXIT_CODE, FairmeshError, InputError, cause_of
from fairmesh_agent.common.logs import configure_logging
from fairmesh_agent.common.text import printable
from fairmesh_agent.hardware.doctor.pair.check import PairCheck, Side
from fairmesh_agent.hardware.doctor.pair.machine import describe, private_texts
from fairmesh_agent.hardware.doctor.pair.measured import HEADING, measured_profile
from fairmesh_agent.hardware.doctor.pair.messages import SocketWire, Trial
from fairmesh_agent.hardware.doctor.pair.station import Station
from fairmesh_agent.hardware.doctor.pair.verdicts import is_sure
from fairmesh_agent.hardware.drivers import FrameDriver
from fairmesh_agent.hardware.profile import Profile
from fairmesh_agent.protocol.endpoints import resolve_endpoint
from fairmesh_agent.runtime.loop import stop_signals
from fairmesh_agent.runtime.slew import read_clocks

REPORT_VERSION = 1
_MAX_NOTE_CHARS = 500
_COLUMNS = ("from", "to", "MHz", "asked Mb/s", "true Mb/s", "arrived", "latency us", "late", "dBm", "")


def main(argv: list[str]) -> int:
    arguments = _parser().parse_args(argv)
    configure_logging("error")
    node, endpoint = arguments.node, resolve_endpoint(arguments.listen or arguments.connect)
    profile = options.profile_of(arguments, node)
    profile.require_radios_and_sensors()
    for part in profile.radios:
        profile.require_allow_list(part)
    if not any(issubclass(part.kind(), FrameDriver) for part in profile.radios):
        raise InputError(f"the check needs a FrameDriver, and the profile's {profile.radios[0].name} only tunes radios")
    if not (bands := options.channels(arguments, profile)):
        raise InputError("there is no channel to try; name some with --channels, inside --allow-mhz")
    output = arguments.output or Path(f"measured-{re.sub(r'[^A-Za-z0-9_-]', '_', node)[:64]}.toml")
    _require_writable(output, profile)
    side = Side(describe(node, profile, arguments.note), private=private_texts(profile))
    with stop_signals() as stopped, ExitStack() as stack:
        wire = stack.enter_context(closing(SocketWire(endpoint, listens=bool(arguments.listen))))
        station = _open_station(profile, stack)
        clock = profile.open_system_clock()
        wall = clock.read(time.monotonic()) if clock else None
        check = PairCheck(
            station,
            side,
            bands,
            leads=bool(arguments.listen),
            token=secrets.randbits(32),
            trains=arguments.trains,
            wait_s=arguments.wait,
            wall_offset_s=time.time() - time.monotonic(),
            wall_error_s=wall.error_s if wall else None,
            tell=_tell,
        )
        _tell(f"This check transmits; Ctrl-C stops it. Waiting for the other node at {wire.endpoint}")
        poller = zmq.Poller()
        for socket in (wire.socket, *station.bank.sockets()):
            poller.register(socket, zmq.POLLIN)
        with closing(check.run(wire)) as steps:
            for due_s in steps:
                if stopped():
                    return INTERRUPTED_EXIT_CODE
                if (wait_s := due_s - time.monotonic()) >= 0.001:
                    poller.poll(math.floor(wait_s * 1000))
                else:  # finer than a poll's time-out
                    time.sleep(max(wait_s, 0))
        date = time.strftime("%Y-%m-%d", time.gmtime())
        text = measured_profile(check, output.parent, date) if check.finished else None
    (_print_json if arguments.json else _print_text)(check, date)
    if text:
        output.write_text(text, encoding="utf-8")
    said = (
        f"Wrote {output}. Use it with --profile {output}" if text else "No profile was written: nothing was measured."
    )
    _tell(said)
    return 0 if check.healthy else 1


def _tell(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="fairmesh-agent pair", description=__doc__)
    parser.add_argument("--node", metavar="ID", type=options.node_id, required=True, help="This node's id.")
    ends = parser.add_mutually_exclusive_group(required=True)
    ends.add_argument("--listen", metavar="HOST:PORT", help="Wait for the other node here, on the control network.")
    ends.add_argument("--connect", metavar="HOST:PORT", help="Where the other node listens.")
    options.add_profile_flags(parser)
    options.add_survey_flags(parser, wait_s=60)
    trains = "Trains of frames for each size, rate and channel (12). More give finer figures."
    parser.add_argument("--trains", metavar="N", type=_trains, default=12, help=trains)
    note = "Words for the report, such as the radio's model, its antenna and the distance."
    parser.add_argument("--note", metavar="TEXT", type=_note, default="", help=note)
    output = "Where to write the measured profile. Default: measured-ID.toml."
    parser.add_argument("-o", "--output", metavar="FILE", type=Path, help=output)
    options.add_json_flag(parser)
    return parser


def _trains(text: str) -> int:
    if not (text.isdecimal() and 3 <= int(text) <= 1000):
        raise argparse.ArgumentTypeError(f"expected a whole number from 3 to 1000, not {text!r}")
    return int(text)


def _note(text: str) -> str:
    if len(text) > _MAX_NOTE_CHARS:
        raise argparse.ArgumentTypeError(f"a note has at most {_MAX_NOTE_CHARS} characters")
    return printable(text)


def _require_writable(output: Path, profile: Profile) -> None:
    """Say so before anything is sent. Only a profile from an earlier check is replaced."""
    if output.resolve() in [path.resolve() for path in profile.files]:
        raise InputError(f"{output} is one of the profiles that it would extend; name another file with -o")
    if not (output.parent.is_dir() and os.access(output if output.exists() else output.parent, os.W_OK)):
        raise InputError(f"{output} cannot be written; name another file with -o")
    if output.is_dir():
        raise InputError(f"{output} is a folder; name a file with -o")
    if output.is_file():
        with output.open("rb") as file:
            if file.read(len(HEADING)) not in (b"", HEADING.encode()):
                raise InputError(f"{output} was not written by this check, and is left alone; name another with -o")


def _open_station(profile: Profile, stack: ExitStack) -> Station:
    try:
        station = Station(profile, profile.open_drivers(stack), profile.open_sensors(stack), time.monotonic, _slew_s)
        station.bank.sockets()
    except InputError:
        raise
    except Exception as error:  # drivers and sensors are plugins
        raise FairmeshError(f"{cause_of(error)}; `fairmesh-agent doctor` says what to fix") from None
    return station


def _slew_s() -> float:
    monotonic_s, steady_s = read_clocks()
    return steady_s - monotonic_s


def _trials(check: PairCheck) -> Iterator[tuple[str, str, Trial]]:
    for side, other in zip(check.sides, reversed(check.sides), strict=True):
        yield from ((side.machine.node, other.machine.node, trial) for trial in side.trials)


def _print_json(check: PairCheck, date: str) -> None:
    machines = [side.machine for side in check.sides]
    document = {
        "version": REPORT_VERSION,
        "date": date,
        "healthy": check.healthy,
        "finished": check.finished,
        "nodes": [{**one._asdict(), "devices": [device._asdict() for device in one.devices]} for one in machines],
        "trials": [{"from": a, "to": b, **one._asdict(), "true_mbps": one.true_mbps} for a, b, one in _trials(check)],
        "findings": [{"node": side.machine.node, **one._asdict()} for side in check.sides for one in side.findings],
    }
    print(json.dumps(document), flush=True)


def _print_text(check: PairCheck, date: str) -> None:
    print(f"Fairmesh check between two nodes, {date}")
    for one in (side.machine for side in check.sides):
        system = f"Fairmesh {one.fairmesh}, Python {one.python}, {one.kernel} on {one.architecture}"
        print(printable(f"{one.node}: {system}; profile {one.profile}" + (f"; {one.note}" if one.note else "")))
        for device in one.devices:
            print("  " + printable("; ".join((f"driver {device.driver} from {device.package}", *device.hardware))))
    if trials := list(_trials(check)):
        several = any(trial.radio or trial.peer_radio for _, _, trial in trials)
        print()
        options.print_table([_COLUMNS, *(_row(*one, several) for one in trials)])
    print()
    findings = [finding for side in check.sides for finding in side.findings]
    for finding in findings:
        print_finding(finding, max(len(one.check) for one in findings))
    print("\nThe pair passes." if check.healthy else "\nThe pair fails.", flush=True)


def _row(sender: str, receiver: str, trial: Trial, several: bool) -> tuple[str, ...]:
    def shown(value: float | None) -> str:
        return "-" if value is None else f"{value:.10g}"

    return (
        f"{sender} radio {trial.radio}" if several else sender,
        f"{receiver} radio {trial.peer_radio}" if several else receiver,
        shown(trial.centre_mhz),
        shown(trial.asked_mbps) if trial.asked_mbps else f"({shown(trial.claimed_mbps)})",
        shown(trial.true_mbps) + ("?" if trial.true_mbps and not is_sure(trial) else ""),
        f"{trial.received}/{trial.sent}",
        shown(trial.latency_us),
        str(max(trial.late, trial.late_by_driver)),
        shown(trial.signal_dbm),
        ("cut short" if trial.sent else "left out") if trial.trouble else "",
    )
