"""The `plan` and `verify` commands."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fairmesh.cli.interrupt import ending_on_interrupt
from fairmesh.cli.options import AsJson, build_policy, built_from_flags, load_scenario
from fairmesh.model.plan import Plan, method_name
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.results.display import (
    bandwidth_table,
    counted,
    print_facts,
    print_json,
    print_link_budgets,
    print_notice,
    stderr,
    stdout,
)
from fairmesh_agent.common.text import listed, printable

if TYPE_CHECKING:
    from fairmesh.planning.planner import Progress

_FAULTS_SHOWN = 50
_STATUS_MEANINGS = {
    "optimal": "proven over all modes",
    "time_limit": "the best found in the time allowed",
    "heuristic": "not proven optimal",
}


@built_from_flags(policy=build_policy, scenario=load_scenario)
def plan(
    scenario: Scenario,
    policy: Policy,
    explain: Annotated[bool, typer.Option("--explain", help="Show each router's bottleneck.")] = False,
    as_json: AsJson = False,
) -> None:
    """Plan a mesh's routes, channels and time slots."""
    from fairmesh.formats.scenario import scenario_to_dict
    from fairmesh.model.round_trip import round_trip_bounds_s
    from fairmesh.planning.execution.executor import Executor
    from fairmesh.planning.execution.request import PlanRequest
    from fairmesh.planning.explain.levels import explain_plan
    from fairmesh.planning.explain.text import explanation_lines
    from fairmesh.planning.planner import check_policy
    from fairmesh_agent.common.logs import configure_logging

    configure_logging("warning")
    check_policy(policy)
    free, explanation = scenario.free_channels(), None
    with _progress_bar(policy.time_limit_s) as on_progress:
        result = Executor(scenario, isolate="none").plan(PlanRequest(policy, free), on_progress=on_progress)
    if explain:
        with _progress_bar(policy.time_limit_s, "Explaining"):
            explanation = explain_plan(scenario, free, result, policy)
    if as_json:
        print_notice(*result.notes)
        document = result.to_dict() | {"round_trip_s": round_trip_bounds_s(result)}
        document["scenario"] = scenario_to_dict(scenario)
        print_json(document | ({"explanation": explanation.to_dict()} if explanation else {}))
        return
    _print_plan(scenario, result)
    if explanation:
        stdout().print("\n".join(map(printable, ["", *explanation_lines(explanation)])), soft_wrap=True)


@contextmanager
def _progress_bar(time_limit_s: float, title: str = "Planning") -> Iterator[Callable[["Progress"], None]]:
    """The bar fills as the gap to the proven bound closes, and pulses while there is no bound."""
    from rich import progress

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TextColumn("{task.fields[gap]}"),
        progress.TimeElapsedColumn(),
        progress.TextColumn(f"(limit {time_limit_s:g} s)"),
        console=stderr(),
        transient=True,
    )
    task = bar.add_task(title, total=None, gap="")

    def show(state: "Progress") -> None:
        bar.update(task, description=printable(state.stage))
        if state.gap is not None:
            # A full bar would stop its clock, and later stages still take time.
            bar.update(task, total=1.001, completed=1 - min(max(state.gap, 0), 1), gap=f"gap {state.gap:z.2%}")

    with ending_on_interrupt(bar.live.stop), bar if sys.stderr.isatty() else nullcontext():
        yield show


def _print_plan(scenario: Scenario, result: Plan) -> None:
    from fairmesh.interference.budget import link_budgets
    from fairmesh.model.round_trip import round_trip_bounds_s

    frame, console = result.frame, stdout()
    title = f"{scenario.name or 'Plan'}: {method_name(result.allocator, result.mode_finder)}"
    console.print(printable(title), style="bold")
    console.print()
    columns = {"Ideal Mb/s": result.ideal.bandwidth_mbps, "Frame Mb/s": frame.bandwidth_mbps}
    console.print(bandwidth_table(columns, frame.worst_wait_s()))
    console.print()
    print_link_budgets(link_budgets(scenario, frame).values())
    trips_s = round_trip_bounds_s(result)
    slowest = max(trips_s, key=trips_s.__getitem__, default=None)
    facts = {
        "Status": f"{result.status} ({_STATUS_MEANINGS[result.status]}), in {result.solve_s:.2f} s",
        "Bound": "none proven" if result.bound_mbps is None else f"{result.bound_mbps:.3f} Mb/s on the first objective",
        "Frame": f"{len(frame.slots)} slots of {frame.slot_us / 1000:g} ms (guard {frame.guard_us / 1000:g} ms)",
        **({"Quiet": f"{len(frame.quiet)} of the slots, for sensing"} if frame.quiet else {}),
        **({"Round trip": f"at most {trips_s[slowest]:g} s for a ping, from {slowest}"} if slowest else {}),
        "Retunes": f"{frame.retunes()} in a frame, over all radios",
        "Gateways": listed(node.id for node in scenario.nodes if node.gateway),
        "Unreachable": listed(result.unreachable) or "none",
    }
    print_facts(facts, result.notes, width=13)


@built_from_flags(scenario=load_scenario)
def verify(
    scenario: Scenario,
    plan_path: Annotated[Path, typer.Argument(metavar="PLAN", help="A plan from `fairmesh plan --json`.")],
    as_json: AsJson = False,
) -> None:
    """Check a plan against its scenario; exit 1 if it is invalid."""
    from fairmesh.formats import read_plan
    from fairmesh.verify.plans import plan_faults

    plan = read_plan(plan_path, on_notice=print_notice)
    faults = plan_faults(scenario, plan, scenario.free_channels())
    if as_json:
        print_json({"version": 1, "valid": not faults, "faults": faults})
    elif faults:
        more = f" (the first {_FAULTS_SHOWN} follow; --json gives all)" if len(faults) > _FAULTS_SHOWN else ""
        print(printable(f"{plan_path} is invalid: {counted(len(faults), 'fault')}{more}"))
        for fault in faults[:_FAULTS_SHOWN]:
            print(f"  {printable(fault)}")
    else:
        mbps = plan.frame.bandwidth_mbps
        carried = f"{sum(mbps.values()):.3f} Mb/s for {counted(len(mbps), 'node')}"
        print(printable(f"{plan_path} is valid: {carried} in {counted(len(plan.frame.slots), 'slot')}"))
    if faults:
        raise typer.Exit(1)
