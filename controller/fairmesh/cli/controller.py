"""`fairmesh controller`."""

import time
from contextlib import closing
from enum import StrEnum
from typing import Annotated

import typer

from fairmesh.cli.display import print_notice
from fairmesh.cli.options import build_policy, built_from_flags, load_scenario
from fairmesh.control.settings import ControllerSettings
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh_agent.endpoints import ENDPOINT_HELP, resolve_endpoint

Bind = Annotated[str | None, typer.Option(metavar="ENDPOINT", help=f"{ENDPOINT_HELP} Port 0 takes a free one.")]
Insecure = Annotated[bool, typer.Option("--insecure", help="Allow listening beyond loopback, with no authentication.")]


class LogLevel(StrEnum):
    debug = "debug"
    info = "info"
    warning = "warning"
    error = "error"


def _build_settings(
    lease_s: Annotated[
        float, typer.Option("--lease", metavar="S", help="How long a node keeps its schedule without the controller.")
    ] = ControllerSettings.lease_s,
    min_delay_s: Annotated[
        float,
        typer.Option("--min-delay", metavar="S", help="The least one-way delay of a control link. Never overstate it."),
    ] = ControllerSettings.min_delay_s,
) -> ControllerSettings:
    return ControllerSettings(lease_s, min_delay_s)


@built_from_flags(scenario=load_scenario, policy=build_policy, settings=_build_settings)
def controller(
    scenario: Scenario,
    policy: Policy,
    settings: ControllerSettings,
    bind: Bind = None,
    insecure: Insecure = False,
    log_level: Annotated[LogLevel, typer.Option(help="The least severe level to log.")] = LogLevel.info,
) -> None:
    """Run the controller of a real testbed.

    Prints the endpoint that it listens on, and runs until Ctrl-C or SIGTERM.
    """
    import structlog

    from fairmesh.control.core import ControllerCore
    from fairmesh.control.shell import ControllerShell
    from fairmesh.planning.planner import check_policy
    from fairmesh_agent.logs import configure_logging
    from fairmesh_agent.loop import run_shells, stop_signals
    from fairmesh_agent.shell import new_boot_id

    configure_logging(log_level)
    check_policy(policy)
    if scenario.primary_users or scenario.events:
        print_notice("the scenario's primary users and events are for emulation; a controller goes by agents' reports")
    core = ControllerCore(scenario, policy, new_boot_id(), time.monotonic(), settings)
    with stop_signals() as stopped, closing(ControllerShell(core, resolve_endpoint(bind), insecure)) as shell:
        print(shell.endpoint, flush=True)
        structlog.get_logger().info("controller.started", endpoint=shell.endpoint, nodes=len(scenario.nodes))
        run_shells([shell], stopped)
    structlog.get_logger().info("controller.stopped")
