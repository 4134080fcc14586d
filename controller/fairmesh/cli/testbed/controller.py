"""The `controller` command, and the flags that it shares with `discover`."""

import gc
import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from fairmesh.cli.http import HttpOptions, build_http, serving
from fairmesh.cli.options import KEYS_VARIABLE, build_policy, built_from_flags, load_scenario
from fairmesh.control.settings import ControllerSettings
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.planning.execution.processes import PLAN_MEMORY_MB
from fairmesh.results.display import print_notice
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.streams import streams_trouble
from fairmesh_agent.protocol.endpoints import ENDPOINT_HELP, resolve_endpoint
from fairmesh_agent.runtime.clock import SystemClock
from fairmesh_agent.runtime.slew import steady_s

if TYPE_CHECKING:
    pass

Bind = Annotated[str | None, typer.Option(metavar="ENDPOINT", help=f"{ENDPOINT_HELP} Port 0 picks a free port.")]
Insecure = Annotated[bool, typer.Option("--insecure", help="Allow listening beyond loopback, with no keys.")]
Keys = Annotated[
    Path | None, typer.Option(metavar="DIR", envvar=KEYS_VARIABLE, help="Accept only the keys in this folder.")
]
PlanMemory = Annotated[
    int, typer.Option("--plan-memory", metavar="MB", min=200, max=10**7, help="The memory limit for planning.")
]
StorePath = Annotated[
    Path | None,
    typer.Option("--store", metavar="FILE", help="The state database. Default: $XDG_STATE_HOME/fairmesh/NAME.db."),
]
NoStore = Annotated[bool, typer.Option("--no-store", help="Store no state. A restart then interrupts traffic.")]
FirstStart = Annotated[
    bool, typer.Option("--first-start", help="Do not wait out earlier leases. Safe only if no radio can be on.")
]
LogLevel = Literal["debug", "info", "warning", "error"]
TracePath = Annotated[
    Path | None, typer.Option("--trace", metavar="FILE", help="Record reports and plans, for `fairmesh replay`.")
]


def build_settings(
    lease_s: Annotated[
        float, typer.Option("--lease", metavar="S", help="How long a node keeps its schedule without the controller.")
    ] = ControllerSettings.lease_s,
    min_delay_s: Annotated[
        float,
        typer.Option(
            "--min-delay", metavar="S", help="The minimum one-way delay of a control link. Never overstate it."
        ),
    ] = ControllerSettings.min_delay_s,
) -> ControllerSettings:
    return ControllerSettings(lease_s, min_delay_s)


def _build_clock(
    clock: Annotated[
        Literal["estimate", "system"],
        typer.Option(help="With system, agents may also take the time from their own disciplined system clocks."),
    ] = "estimate",
    clock_error_s: Annotated[
        float | None,
        typer.Option("--clock-error", metavar="S", help="The system clock's maximum error. Default: the kernel's."),
    ] = None,
) -> SystemClock | None:
    if clock_error_s is not None and not (clock == "system" and 0 <= clock_error_s <= 60):
        raise InputError("--clock-error takes from 0 to 60 s, and goes with --clock system")
    return SystemClock(clock_error_s) if clock == "system" else None


@built_from_flags(
    scenario=load_scenario, policy=build_policy, settings=build_settings, clock=_build_clock, http=build_http
)
def controller(
    scenario: Scenario,
    policy: Policy,
    settings: ControllerSettings,
    clock: SystemClock | None,
    http: HttpOptions | None,
    read_scenario: Callable[[Callable[[str], None]], Scenario],
    bind: Bind = None,
    keys: Keys = None,
    insecure: Insecure = False,
    store_path: StorePath = None,
    no_store: NoStore = False,
    first_start: FirstStart = False,
    plan_memory_mb: PlanMemory = PLAN_MEMORY_MB,
    trace: TracePath = None,
    log_level: Annotated[LogLevel, typer.Option(help="The lowest level to log.")] = "info",
) -> None:
    """Run the controller of a real testbed.

    Prints the endpoint that it listens on, and runs until Ctrl-C or SIGTERM. SIGHUP reloads the scenario.
    """
    import structlog

    from fairmesh.control.core import ControllerCore
    from fairmesh.control.rollout.restart import machine_timebase
    from fairmesh.control.shell import ControllerShell
    from fairmesh.control.storage.paths import default_store_path
    from fairmesh.control.storage.store import Store
    from fairmesh.control.transport.keyring import Keyring
    from fairmesh.control.transport.socket import address_to_bind
    from fairmesh.planning.planner import check_policy
    from fairmesh.results.recorder import Recorder
    from fairmesh_agent.common.logs import configure_logging
    from fairmesh_agent.runtime.loop import run_shells, stop_signals
    from fairmesh_agent.runtime.shell import new_boot_id

    configure_logging(log_level)
    check_policy(policy)
    if store_path and no_store:
        raise InputError("give --store or --no-store, not both")
    endpoint, keyring = resolve_endpoint(bind), Keyring(keys) if keys else None
    address_to_bind(endpoint, insecure or keyring is not None)  # checked first, so a refusal creates no store
    if scenario.primary_users or scenario.events:
        print_notice("the scenario's primary users and events are for emulation; a controller goes by agents' reports")
    gc.freeze()  # Otherwise each full collection walks every imported module, and delays leases.
    sys.setswitchinterval(0.0005)  # The loop waits this long after each socket call while a thread unpacks a plan.
    store_path = None if no_store else store_path or default_store_path(scenario.name)
    with stop_signals() as stopped, ExitStack() as stack:
        dashboard = stack.enter_context(serving(http)) if http else None
        store = stack.enter_context(closing(Store(store_path))) if store_path else None
        core = ControllerCore(
            scenario,
            policy,
            new_boot_id(),
            steady_s(),
            settings,
            stored=store.load() if store else None,
            timebase=machine_timebase(),
            first=first_start,
            system_clock=clock,
        )
        shell = ControllerShell(
            core,
            endpoint,
            insecure,
            keyring=keyring,
            plan_memory_mb=plan_memory_mb,
            store=store,
            read_scenario=read_scenario,
        )
        signal.signal(signal.SIGHUP, lambda *_: shell.reload())
        stack.callback(shell.close)
        stack.callback(shell.flush_store)
        shell.watch("log", streams_trouble)
        if trace:  # last, so that a start that fails leaves a running controller's trace alone
            recorder = stack.enter_context(closing(Recorder(trace, scenario, core.policy)))
            shell.subscribe(recorder.record)
            shell.watch("trace", recorder.trouble)
        if dashboard:
            dashboard.shell.watch_controller(shell)
            dashboard.announce()
        print(shell.endpoint, flush=True)
        structlog.get_logger().info(
            "controller.started",
            endpoint=shell.endpoint,
            nodes=len(scenario.nodes),
            keys=keys and str(keys),
            store=store_path and str(store_path),
        )
        run_shells([shell, dashboard.shell] if dashboard else [shell], stopped)
    structlog.get_logger().info("controller.stopped")
