"""Run one node: report its free channels, and tune its radios slot by slot."""

import argparse
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import structlog

from fairmesh_agent.cli.options import add_link_flags, add_profile_flags, profile_of, resolve_node_id
from fairmesh_agent.common.errors import InputError, cause_of
from fairmesh_agent.common.logs import LEVELS, configure_logging
from fairmesh_agent.common.settings import AgentSettings
from fairmesh_agent.dataplane.backbone import BackboneSocket
from fairmesh_agent.dataplane.capture import Capture
from fairmesh_agent.dataplane.shell import DataPlaneShell
from fairmesh_agent.dataplane.tun import Tun
from fairmesh_agent.hardware.radios import RadioBank
from fairmesh_agent.protocol.endpoints import resolve_endpoint
from fairmesh_agent.protocol.keys import read_key
from fairmesh_agent.protocol.messages import MAX_METRES, Site
from fairmesh_agent.runtime.core import AgentCore
from fairmesh_agent.runtime.guard import GuardedShell
from fairmesh_agent.runtime.loop import run_shells, stop_signals
from fairmesh_agent.runtime.probing import Prober
from fairmesh_agent.runtime.shell import AgentShell, new_boot_id
from fairmesh_agent.runtime.slew import read_clocks

_TUN_AIR_FOLDER = "/run/fairmesh-air"  # where agents of release 0.1.0 listen


def main(argv: list[str]) -> None:
    arguments = _parser().parse_args(argv)
    configure_logging(arguments.log_level)
    key = read_key(arguments.key, "node") if arguments.key else None
    node = resolve_node_id(arguments.node, key)
    site = Site._make([*arguments.position, arguments.radios]) if arguments.position else None
    if arguments.tun is None and (arguments.default_route or arguments.capture):
        raise InputError(f"{'--capture' if arguments.capture else '--default-route'} has no meaning without --tun")
    endpoint, profile = resolve_endpoint(arguments.controller), profile_of(arguments, node)
    if arguments.tun is not None and profile.variables.get("air_folder") == "":
        arguments.set.append(f"air_folder={_TUN_AIR_FOLDER}")
        profile = profile_of(arguments, node)
    profile.require_radios_and_sensors()
    with stop_signals(_log_hangup) as stopped, ExitStack() as stack:
        driver = profile.open_radios(stack)
        sensor = profile.open_sensors(stack)
        if arguments.tun is None:
            data_plane = _open_relay(driver, profile.settings)
        else:
            data_plane = _open_data_plane(stack, driver, profile.settings, arguments)
        prober = Prober(node, data_plane.forwarder if data_plane else driver, driver)
        core = AgentCore(
            node,
            new_boot_id(),
            prober,
            sensor,
            time.monotonic(),
            profile.settings,
            site,
            profile.open_system_clock(),
            forwards=data_plane is not None,
            bank=driver,
            probes=prober.counts,
            counters=data_plane.forwarder.counters if data_plane else lambda: None,
            clocks=read_clocks,
        )
        shell = stack.enter_context(closing(AgentShell(core, endpoint, key=key, watched=True)))
        shells = [GuardedShell(shell, core.recover)]
        if not driver.tuners_only:
            shells.append(GuardedShell(prober))
        if data_plane:
            data_plane.routing = lambda: core.routing
            data_plane.orders = lambda: core.traffic
            data_plane.overhear = prober.hear
            shells.append(GuardedShell(data_plane))
        structlog.get_logger().info("agent.started", node=node, waiting_for=endpoint)
        run_shells(shells, stopped)
    structlog.get_logger().info("agent.stopped", node=node)


def _log_hangup() -> None:
    reason = "an agent has nothing to reload; restart it to take in a new profile or key"
    structlog.get_logger().warning("signal.ignored", signal="SIGHUP", reason=reason)


def _parser() -> argparse.ArgumentParser:
    others = (
        "Other commands, each with --help: `fairmesh-agent doctor` checks a node, `fairmesh-agent pair` the radios "
        "between two, `fairmesh-agent sense` shows which channels look free, and `fairmesh-agent profiles` lists "
        "the firmware profiles."
    )
    parser = argparse.ArgumentParser(prog="fairmesh-agent", description=__doc__, epilog=others)
    add_link_flags(parser)
    add_profile_flags(parser)
    unlisted = "For a node that the scenario does not list:"
    parser.add_argument("--position", metavar="X,Y[,Z]", type=_position, help=f"{unlisted} where it is, in metres.")
    parser.add_argument("--radios", metavar="N", type=_radios, default=2, help=f"{unlisted} its radios. Default: 2.")
    tun = "Carry IP packets, through a TUN device of this name (fm0 if none is given). Needs root or CAP_NET_ADMIN."
    parser.add_argument("--tun", metavar="NAME", nargs="?", const="fm0", help=tun)
    default_route = "With --tun: send into the mesh whatever the node has no other route for. Gateways ignore it."
    parser.add_argument("--default-route", action="store_true", help=default_route)
    capture = "With --tun: write the packets that cross this node's links to a pcapng file, up to 1 GB."
    parser.add_argument("--capture", metavar="FILE", type=Path, help=capture)
    parser.add_argument("--log-level", choices=LEVELS, default="info", help="The least severe level to log.")
    return parser


def _position(text: str) -> list[float]:
    with suppress(ValueError):
        metres = [float(part) for part in text.split(",")]
        if len(metres) in (2, 3) and all(abs(value) <= MAX_METRES for value in metres):
            return [*metres, 0.0][:3]
    raise argparse.ArgumentTypeError("expected X,Y or X,Y,Z in metres, such as --position=-120,45.5")


def _radios(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= 64):
        raise argparse.ArgumentTypeError("a node has from 1 to 64 radios")
    return int(text)


def _open_relay(driver: RadioBank, settings: AgentSettings) -> DataPlaneShell | None:
    """Nobody asked for packets, so a node that cannot carry frames still tunes its radios."""
    if driver.tuners_only:
        reason = f"the profile's {driver.tuners_only[0]} only tunes radios"
    else:
        try:
            return DataPlaneShell(driver, None, None, settings)
        except Exception as error:  # a driver is a plugin, and its sockets may need privileges
            reason = cause_of(error)
    structlog.get_logger().info("agent.unmeasured", reason=reason)
    return None


def _open_data_plane(
    stack: ExitStack, driver: RadioBank, settings: AgentSettings, arguments: argparse.Namespace
) -> DataPlaneShell:
    if driver.tuners_only:
        raise InputError(f"--tun needs a FrameDriver, and the profile's {driver.tuners_only[0]} only tunes radios")
    tun = stack.enter_context(closing(Tun(arguments.tun)))
    backbone = stack.enter_context(closing(BackboneSocket()))
    shell = DataPlaneShell(driver, tun, backbone, settings, arguments.default_route)
    if arguments.capture:  # last, so that an agent started twice by mistake leaves the first one's file alone
        shell.forwarder.watcher = stack.enter_context(closing(Capture(arguments.capture)))
    return shell
