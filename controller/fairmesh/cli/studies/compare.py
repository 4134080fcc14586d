"""The `compare` and `replay` commands."""

import inspect
import signal
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fairmesh.cli.interrupt import ending_on_interrupt
from fairmesh.cli.options import AsJson, build_policy, built_from_flags, load_scenario, parse_settings, policy_from_spec
from fairmesh.cli.studies import progress_bar
from fairmesh.cli.studies.plot import Width, parse_width_cm, write_figure
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.results.display import bandwidth_table, counted, figure, print_json, print_notice, stderr, stdout, table
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.common.text import printable

if TYPE_CHECKING:
    from fairmesh.studies.comparison import PolicyResult

_METRIC_HEADINGS = {"min_mbps": "Min Mb/s", "total_mbps": "Total Mb/s", "jain": "Jain"}
_SIDES = ("recorded", "replayed")


def _common_policy(**flags: Any) -> Policy:
    """`build_policy` without the --allocator flag, which `compare` defines itself."""
    return build_policy(**flags)


_common_policy.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [flag for flag in inspect.signature(build_policy).parameters.values() if flag.name != "allocator"]
)


@built_from_flags(scenario=load_scenario, policy=_common_policy)
def compare(
    scenario: Scenario,
    *,
    specs: Annotated[
        list[str] | None,
        typer.Option(
            "--policy",
            "--allocator",
            metavar="NAME[,KEY=VALUE]...",
            help="An allocator and its settings. Repeatable. Default: every installed or --plugin allocator.",
        ),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", metavar="PATH", help="Also draw a figure: .svg, .pdf or .png.")
    ] = None,
    width: Width = None,
    policy: Policy,
    as_json: AsJson = False,
) -> None:
    """Plan one mesh with each allocator, and show the results side by side."""
    from fairmesh.figures.bandwidth import draw_comparison
    from fairmesh.figures.sheet import check_output
    from fairmesh.planning.planner import check_policy
    from fairmesh.planning.policies.loading import missing_plugin
    from fairmesh.studies.comparison import COMPARISON_VERSION, all_allocators, compare_policies
    from fairmesh_agent.common.logs import configure_logging

    configure_logging("critical")
    width_cm = parse_width_cm(width)
    if output:
        check_output(output)
    policies = {spec: policy_from_spec(spec, policy) for spec in specs or all_allocators(policy)}
    for each in filter(missing_plugin, policies.values()):
        check_policy(each)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    columns: list[PolicyResult] = []
    with progress_bar(len(policies), "plans") as on_progress:
        for column in compare_policies(scenario, policies):
            columns.append(column)
            on_progress(len(columns))
    errors = {column.name: column.error for column in columns if column.error}
    if all(isinstance(column.error, InputError) for column in columns):
        raise next(iter(errors.values()))
    if as_json:
        print_json({"version": COMPARISON_VERSION, "scenario": scenario.name, "plans": [c.to_dict() for c in columns]})
    else:
        _print_comparison(scenario, columns)
    if output and (bandwidths := {c.name: c.plan.frame.bandwidth_mbps for c in columns if c.plan}):
        write_figure(partial(draw_comparison, bandwidths), output, width_cm)
    print_notice(*dict.fromkeys(f"{c.name}: {note}" for c in columns if c.plan for note in c.plan.notes))
    if errors:
        raise FairmeshError("; ".join(f"{name} failed: {error}" for name, error in errors.items()))


def _print_comparison(scenario: Scenario, columns: list["PolicyResult"]) -> None:
    rows = bandwidth_table({c.name: c.plan.frame.bandwidth_mbps if c.plan else {} for c in columns})
    ideal = (c.plan.ideal.bandwidth_mbps.values() if c.plan else () for c in columns)
    rows.add_row("Ideal minimum", *(figure(min(mbps, default=None)) for mbps in ideal))
    rows.add_row("Getting nothing", *(str(c.starved) if c.plan else "-" for c in columns))
    rows.add_row("Unreachable", *(str(len(c.plan.unreachable)) if c.plan else "-" for c in columns))
    rows.add_row("Status", *(c.plan.status if c.plan else "failed" for c in columns))
    rows.add_row("Planning s", *(f"{c.plan.solve_s:.2f}" if c.plan else "-" for c in columns))
    stdout().print(printable(f"{scenario.name or 'Mesh'}: each router's Mb/s in the frame") + "\n", style="bold")
    stdout().print(rows)


@built_from_flags(policy=build_policy)
def replay(
    context: typer.Context,
    trace: Annotated[Path, typer.Argument(metavar="TRACE", help="A file from --trace on `emulate` or `controller`.")],
    policy: Policy,
    as_json: AsJson = False,
) -> None:
    """Re-plan a recorded run, and compare the plans. Flags left out keep their recorded values."""
    from fairmesh.results.recording import read_recording
    from fairmesh.studies.replay import replay, report
    from fairmesh_agent.common.logs import configure_logging

    configure_logging("warning")
    sources = {name: context.get_parameter_source(name) for name in Policy.model_fields if name != "settings"}
    changes = {name: getattr(policy, name) for name, source in sources.items() if source and source.name != "DEFAULT"}
    changes |= parse_settings(context.params["settings"] or [])
    recording = read_recording(trace, print_notice)
    steps = []
    with ending_on_interrupt(stderr().show_cursor), progress_bar(len(recording.jobs), "plans") as on_progress:
        for step in replay(
            recording,
            lambda old: old.with_local_plugins(policy.local_plugins).changed(changes),
            "time_limit_s" in changes,
        ):
            steps.append(step)
            on_progress(len(steps))
            if step.replayed.error:
                print_notice(f"at {step.at_s:.3f} s, the plan in force stays: {step.replayed.error}")
    if any(step.lacks_view for step in steps):
        print_notice("the policy observes, and saw only the time wherever the recorded one did not look at the view")
    if any("time_limit" in (step.recorded.status, step.replayed.status) for step in steps):
        print_notice("planning met its time limit, so some plans depend on the machine's speed")
    document = report(recording, steps)
    if as_json:
        print_json(document)
    else:
        _print_replay(document)


def _print_replay(document: dict[str, Any]) -> None:
    console, plans = stdout(), document["plans"]
    rows = table(numbers=("At s",))
    for side in _SIDES:
        rows.add_column(side.capitalize(), overflow="fold")
        for heading in _METRIC_HEADINGS.values():
            rows.add_column(heading, justify="right", overflow="fold")
    rows.add_column("Same")
    for plan in plans:
        cells = [cell for side in _SIDES for cell in _outcome_columns(plan[side])]
        rows.add_row(f"{plan['t']:.3f}", *cells, "yes" if plan["same"] else "no")
    console.print(rows)
    console.print()
    console.print(bandwidth_table({f"{side.capitalize()}, mean Mb/s": document["mean_mbps"][side] for side in _SIDES}))
    console.print(f"\nThe same as recorded: {sum(plan['same'] for plan in plans)} of {counted(len(plans), 'plan')}.")


def _outcome_columns(outcome: dict[str, Any]) -> list[str]:
    figures = ["failed" if outcome["error"] else f"{outcome[name]:.3f}" for name in _METRIC_HEADINGS]
    return [printable(outcome["policy"]["allocator"]), *figures]
