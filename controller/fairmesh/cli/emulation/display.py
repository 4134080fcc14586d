"""What `fairmesh emulate` prints: a line for each notable event, a progress bar, and the closing tables."""

import shlex
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rich import progress
from rich.table import Table

from fairmesh.emulation.netns.mesh import PacketMesh
from fairmesh.interference.budget import link_budgets
from fairmesh.model.plan import Plan, jain_index, method_name
from fairmesh.model.round_trip import round_trip_bounds_s
from fairmesh.model.scenario import Scenario
from fairmesh.results.display import (
    bandwidth_table,
    counted,
    decimals_for,
    figure,
    print_facts,
    print_link_budgets,
    print_notice,
    stderr,
    stdout,
    table,
)
from fairmesh.results.result import Period, RunReport
from fairmesh.results.trace import FREQUENT_SOURCES, TRACE_SOURCES, Record
from fairmesh.results.wording import flood_of, narrate
from fairmesh.run.emulation import Emulation
from fairmesh_agent.common.text import listed, printable
from fairmesh_agent.protocol.endpoints import resolve_endpoint

_MAX_PLAN_ROWS = _MAX_LINK_ROWS = 12
_FLOOD_LINES, _FLOOD_WINDOW_S = 12, 300


def _print_endpoint(endpoint: str) -> None:
    if endpoint == (default := resolve_endpoint()):
        print_notice(f"the controller is at {endpoint}; try `fairmesh status` or `fairmesh policy set mmba`")
    else:
        print_notice(f"the controller is at {endpoint}, not {default}; try `fairmesh status --controller {endpoint}`")


def _print_hosts(packets: PacketMesh, plan: Plan) -> None:
    if cleared := packets.namespaces.cleared:
        print_notice(f"cleared {counted(cleared, 'namespace')} that a killed run had left")
    hosts = table("Node", "Namespace", "Address", numbers=("Planned Mb/s", "Round trip, at most"))
    mbps, round_trip_s = plan.frame.bandwidth_mbps, round_trip_bounds_s(plan)
    for host in packets.hosts:
        node = host.node or ""
        planned = (f"{mbps[node]:.3f}", f"{round_trip_s[node] * 1000:.0f} ms") if node in round_trip_s else ("-", "-")
        hosts.add_row(printable(node or "(the outside)"), host.namespace, host.address, *planned)
    stderr().print(hosts)
    example = next((host for host in packets.hosts if host.node in plan.routes), packets.hosts[0])
    print_notice(
        f"the mesh is up; try `fairmesh exec {shlex.quote(example.label)} -- ping {packets.hosts[-1].address}`"
    )


@contextmanager
def narrating(emulation: Emulation, duration_s: float) -> Iterator[None]:
    console = stderr()
    bar = progress.Progress(
        progress.SpinnerColumn(),
        progress.BarColumn(bar_width=24),
        progress.TextColumn("{task.description}", markup=False),
        console=console,
        transient=True,
        refresh_per_second=2,  # drawing takes the interpreter from the agents
        disable=not sys.stderr.isatty(),
    )
    task = bar.add_task("starting up and working out the first plan", total=duration_s)
    unlisted_hosts = emulation.packets
    told = Counter[tuple[str, float]]()

    def show(record: Record) -> None:
        nonlocal unlisted_hosts
        if unlisted_hosts and emulation.plan:
            _print_hosts(unlisted_hosts, emulation.plan)
            unlisted_hosts = None
        if record["event"] == "run.start" and emulation.endpoint:
            _print_endpoint(emulation.endpoint)
        elif record["event"] == "run.progress":
            text = "{t:.0f} of {duration_s:g} s, {delivered_mbit:,.0f} Mbit delivered, {collisions} collisions"
            bar.update(task, completed=record["t"], description=text.format(duration_s=duration_s, **record))
        elif line := narrate(record):
            if kind := flood_of(record):
                until_s = (record["t"] // _FLOOD_WINDOW_S + 1) * _FLOOD_WINDOW_S
                told[kind, until_s] += 1
                if told[kind, until_s] > _FLOOD_LINES + 1:
                    return
                if told[kind, until_s] > _FLOOD_LINES:
                    line = f"further {kind} are not shown before {until_s:.0f} s; --trace records them all"
            console.print(f"{record['t']:7.2f} s  {printable(line)}", soft_wrap=True)

    # Measurements are never narrated, and are worked out only for a subscriber.
    emulation.trace.subscribe(show, *TRACE_SOURCES.keys() - FREQUENT_SOURCES - {"mesh.measured"})
    with bar:
        yield


def _plans_table(periods: Sequence[Period]) -> Table:
    result = table("Plan", numbers=("From s", "Minimum", "Jain's index", "Total", "Delivered total"))
    periods = periods[-_MAX_PLAN_ROWS:]
    decimals = decimals_for(mbps for period in periods for mbps in period.planned_mbps.values())
    for period in periods:
        mbps = period.planned_mbps.values()
        result.add_row(
            printable(f"{period.epoch} {period.allocator}"),
            f"{period.from_s:.2f}",
            figure(min(mbps, default=0), decimals),
            *map(figure, (jain_index(mbps), sum(mbps))),
            figure(sum(period.window.mbps.values()) if period.window else None),
        )
    return result


def _print_links(scenario: Scenario, period: Period) -> None:
    if not (scenario.radio and period.plan):
        return
    for event in sorted(scenario.events, key=lambda event: event.at_s):
        if event.do == "move" and event.at_s <= period.from_s:
            scenario = scenario.moved(event)
    if links := link_budgets(scenario, period.plan.frame):
        stdout().print(f"The links of plan {period.epoch}, by the scenario's signals:")
        print_link_budgets(links.values(), _MAX_LINK_ROWS)


def print_result(result: RunReport) -> None:
    console, period, window = stdout(), result.reported, result.window
    title = (
        f"{result.scenario.name or 'Run'}: {result.duration_s:g} s on the {result.clock} clock, with emulated radios"
    )
    title += " and real packets" if result.packets else ""
    title += "" if result.kept_up else " (THE MACHINE DID NOT KEEP UP)"
    console.print(printable(title), style="bold", end="\n\n")
    if len(result.periods) > 1:
        console.print(_plans_table(result.periods))
        if len(result.periods) > _MAX_PLAN_ROWS:
            console.print(f"These are the last {_MAX_PLAN_ROWS} plans; --json has more")
        console.print()
    planned = period.planned_mbps if period else {}
    columns = {"Planned Mb/s": planned, "Delivered Mb/s": window.mbps, "Run mean Mb/s": result.mean_mbps}
    if down := {row["node"]: row["throughput_mbps"] for row in result.totals if row["direction"] == "down"}:
        columns["Mean down Mb/s"] = dict.fromkeys(result.mean_mbps, 0.0) | down
    console.print(bandwidth_table(columns, among=planned or None))
    if planned and (left_out := len(result.mean_mbps.keys() - planned.keys())):
        console.print(f"The last three rows leave out {counted(left_out, 'router')} that the plan does not reach")
    console.print()
    if period:
        _print_links(result.scenario, period)
    frames = {0: "the whole run", 1: "1 whole frame"}.get(window.frames, f"{window.frames} whole frames")
    facts = {
        "Planned": f"plan {period.epoch}, {method_name(period.allocator, period.mode_finder)}" if period else "none",
        "Delivered": f"measured over {frames}, from {window.from_s:.2f} to {window.until_s:.2f} s",
        "Unreachable": listed(period.plan.unreachable if period and period.plan else ()) or "none",
        "Collisions": str(result.collisions),
        "Longest exposure": f"{result.longest_exposure_s * 1000:.1f} ms on a primary user's channel",
    }
    if packets := result.packets:
        facts["Carried"] = f"{packets.carried_mbit / result.duration_s:.3f} Mb/s, summed over hops"
        for label, counts in (("Packets dropped", packets.drops), ("Frames lost", packets.lost_frames)):
            facts[label] = ", ".join(f"{count:,} ({reason})" for reason, count in counts.items()) or "none"
    print_facts(facts, result.notes)
