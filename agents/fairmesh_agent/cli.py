"""The `fairmesh-agent` command."""

import argparse
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import structlog
import zmq

from fairmesh_agent.core import AgentCore
from fairmesh_agent.endpoints import ENDPOINT_HELP, resolve_endpoint
from fairmesh_agent.errors import FairmeshError, InputError
from fairmesh_agent.keyfile import Key, read_key
from fairmesh_agent.logs import LEVELS, configure_logging
from fairmesh_agent.loop import run_shells, stop_signals
from fairmesh_agent.messages import Site
from fairmesh_agent.profile import Profile, profile_names
from fairmesh_agent.shell import AgentShell, new_boot_id


def main() -> None:
    arguments = _parser().parse_args()
    configure_logging(arguments.log_level)
    try:
        key = read_key(arguments.key, "node") if arguments.key else None
        node = _own_id(arguments.node, key)
        site = Site._make([*arguments.position, arguments.radios]) if arguments.position else None
        _run(resolve_endpoint(arguments.controller), node, key, site, Profile(arguments.profile, node))
    except (FairmeshError, OSError) as error:
        print("error:", "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(error)), file=sys.stderr)
        sys.exit(error.exit_code if isinstance(error, FairmeshError) else 1)
    finally:
        zmq.Context.instance().term()  # lets the goodbye out


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fairmesh-agent", description="Run one node: report its free channels, and tune its radios slot by slot."
    )
    parser.add_argument("--controller", metavar="ENDPOINT", help=ENDPOINT_HELP)
    parser.add_argument("--node", metavar="ID", type=_node_id, help="This node's id. Default: that of its key.")
    parser.add_argument("--key", metavar="FILE", type=Path, help="This node's key file, from `fairmesh keys`.")
    profiles = f"A firmware profile ({', '.join(profile_names())}), or the path of one."
    parser.add_argument("--profile", metavar="NAME", required=True, help=profiles)
    unlisted = "Of a node that the scenario does not list:"
    parser.add_argument("--position", metavar="X,Y[,Z]", type=_position, help=f"{unlisted} where it is, in metres.")
    parser.add_argument("--radios", metavar="N", type=_radios, default=2, help=f"{unlisted} its radios. Default: 2.")
    parser.add_argument("--log-level", choices=LEVELS, default="info", help="The least severe level to log.")
    return parser


def _node_id(text: str) -> str:
    if not 0 < len(text.encode()) <= 4096:  # encoding raises on bytes that are no text
        raise argparse.ArgumentTypeError("a node id has from 1 to 4096 bytes")
    return text


def _position(text: str) -> list[float]:
    with suppress(ValueError):
        metres = [float(part) for part in text.split(",")]
        if len(metres) in (2, 3) and all(abs(value) <= 1e9 for value in metres):
            return [*metres, 0.0][:3]
    raise argparse.ArgumentTypeError("expected X,Y or X,Y,Z in metres, such as --position=-120,45.5")


def _radios(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= 64):
        raise argparse.ArgumentTypeError("a node has from 1 to 64 radios")
    return int(text)


def _own_id(given: str | None, key: Key | None) -> str:
    if key is None:
        if given is None:
            raise InputError("say which node this is, with --node ID or --key FILE")
        return given
    if given not in (None, key.name):
        raise InputError(f"--key is that of node {key.name!r}, which cannot speak for {given!r}")
    return key.name


def _run(endpoint: str, node: str, key: Key | None, site: Site | None, profile: Profile) -> None:
    with stop_signals() as stopped, closing(profile.open_sensor()) as sensor, closing(profile.open_driver()) as driver:
        core = AgentCore(
            node, new_boot_id(), driver, sensor, time.monotonic(), profile.settings, site, profile.open_system_clock()
        )
        with closing(AgentShell(core, endpoint, key=key, watched=True)) as shell:
            structlog.get_logger().info("agent.started", node=node, waiting_for=endpoint)
            run_shells([shell], stopped)
    structlog.get_logger().info("agent.stopped", node=node)
