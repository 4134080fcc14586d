"""Check this node with the flags that its agent will get, and say what to fix. Nothing is transmitted."""

import argparse
import json
import signal
from collections.abc import Iterator

from fairmesh_agent.cli import options
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.logs import configure_logging
from fairmesh_agent.common.text import printable
from fairmesh_agent.hardware.doctor import Finding
from fairmesh_agent.hardware.doctor.devices import check_devices
from fairmesh_agent.hardware.doctor.host import check_clock, check_permissions
from fairmesh_agent.hardware.doctor.link import check_link
from fairmesh_agent.protocol.endpoints import resolve_endpoint
from fairmesh_agent.protocol.keys import read_key

_CHECK_COLUMNS = 18


def main(argv: list[str]) -> int:
    arguments = _parser().parse_args(argv)
    configure_logging("error")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that devices are released
    findings = []
    for finding in _examine(arguments):
        findings.append(finding)
        if not arguments.json:
            print_finding(finding, _CHECK_COLUMNS)
    healthy = all(finding.verdict != "failed" for finding in findings)
    if arguments.json:
        print(json.dumps({"version": 1, "healthy": healthy, "findings": [finding._asdict() for finding in findings]}))
    return 0 if healthy else 1


def print_finding(finding: Finding, check_columns: int) -> None:
    print(f"{finding.verdict:8} {printable(finding.check):{check_columns}} {printable(finding.detail)}", flush=True)
    if finding.fix:
        print(f"{'':8} {'':{check_columns}} fix: {printable(finding.fix)}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="fairmesh-agent doctor", description=__doc__)
    options.add_link_flags(parser)
    options.add_profile_flags(parser)
    options.add_survey_flags(parser)
    parser.add_argument("--tun", metavar="NAME", nargs="?", const="fm0", help="Also check what carrying packets needs.")
    parser.add_argument("--no-controller", action="store_true", help="Leave out the link to the controller.")
    options.add_json_flag(parser)
    return parser


def _examine(arguments: argparse.Namespace) -> Iterator[Finding]:
    endpoint, key, key_fault = resolve_endpoint(arguments.controller), None, None
    try:
        key = read_key(arguments.key, "node") if arguments.key else None
    except InputError as error:
        key_fault = str(error)
    node = options.resolve_node_id(arguments.node, key) if arguments.node or key else "node"
    profile = options.profile_of(arguments, node)
    bands, tun = options.channels(arguments, profile), arguments.tun is not None
    try:
        profile.require_radios_and_sensors()
    except InputError as error:
        yield Finding("profile", "failed", str(error))
    else:
        yield Finding("profile", "ok", f"{profile.name}; tested on: {profile.tested_on or 'not stated'}")
    yield check_permissions(profile, tun)
    yield from check_clock(profile)
    yield from check_devices(profile, bands, tun, arguments.wait)
    if profile.radios:
        detail = "nothing was sent, so a radio that carries nothing passes; `fairmesh-agent pair` checks that"
        yield Finding("frames", "skipped", detail)
    if key_fault:
        yield Finding("key", "failed", key_fault)
    elif not arguments.no_controller:
        yield from check_link(endpoint, key, profile.settings.clock == "estimate", arguments.wait)
