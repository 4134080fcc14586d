"""The `fairmesh-agent` command."""

import argparse
import sys
import time
from contextlib import closing

import structlog
import zmq

from fairmesh_agent.core import AgentCore
from fairmesh_agent.endpoints import ENDPOINT_HELP, resolve_endpoint
from fairmesh_agent.errors import FairmeshError
from fairmesh_agent.logs import LEVELS, configure_logging
from fairmesh_agent.loop import run_shells, stop_signals
from fairmesh_agent.profile import Profile, profile_names
from fairmesh_agent.shell import AgentShell, new_boot_id


def main() -> None:
    arguments = _parser().parse_args()
    configure_logging(arguments.log_level)
    try:
        _run(resolve_endpoint(arguments.controller), arguments.node, Profile(arguments.profile, arguments.node))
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
    parser.add_argument("--node", metavar="ID", required=True, type=_node_id, help="This node's id in the scenario.")
    profiles = f"A firmware profile ({', '.join(profile_names())}), or the path of one."
    parser.add_argument("--profile", metavar="NAME", required=True, help=profiles)
    parser.add_argument("--log-level", choices=LEVELS, default="info", help="The least severe level to log.")
    return parser


def _node_id(text: str) -> str:
    if not 0 < len(text.encode()) <= 4096:  # encoding raises on bytes that are no text
        raise argparse.ArgumentTypeError("a node id has from 1 to 4096 bytes")
    return text


def _run(endpoint: str, node: str, profile: Profile) -> None:
    with stop_signals() as stopped, closing(profile.open_sensor()) as sensor, closing(profile.open_driver()) as driver:
        core = AgentCore(node, new_boot_id(), driver, sensor, time.monotonic(), profile.settings)
        with closing(AgentShell(core, endpoint)) as shell:
            structlog.get_logger().info("agent.started", node=node, waiting_for=endpoint)
            run_shells([shell], stopped)
    structlog.get_logger().info("agent.stopped", node=node)
