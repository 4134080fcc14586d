"""`fairmesh compare`."""

import inspect
import signal
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fairmesh.cli.display import bandwidth_table, print_json, print_notice, stdout
from fairmesh.cli.options import AsJson, build_policy, built_from_flags, load_scenario, policy_from_spec
from fairmesh.cli.studies.batch import counting
from fairmesh.cli.studies.plot import Width, parse_width_cm, write_figure
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.common.text import printable

if TYPE_CHECKING:
    from fairmesh.studies.comparison import Column


def _common_policy(**flags: Any) -> Policy:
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
            help="An allocator, with its changes. Repeatable. Default: all that are installed or in a --plugin.",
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
    from fairmesh.studies.comparison import COMPARISON_VERSION, compare_policies, every_allocator
    from fairmesh_agent.common.logs import configure_logging

    configure_logging("critical")
    width_cm = parse_width_cm(width)
    if output:
        check_output(output)
    policies = {spec: policy_from_spec(spec, policy) for spec in specs or every_allocator(policy)}
    for each in filter(missing_plugin, policies.values()):
        check_policy(each)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    columns: list[Column] = []
    with counting(len(policies), "plans") as on_progress:
        for column in compare_policies(scenario, policies):
            columns.append(column)
            on_progress(len(columns))
    errors = {column.name: column.error for column in columns if column.error}
    if all(isinstance(column.error, InputError) for column in columns):
        raise next(iter(errors.values()))
    if as_json:
        print_json({"version": COMPARISON_VERSION, "scenario": scenario.name, "plans": [c.to_dict() for c in columns]})
    else:
        _print_table(scenario, columns)
    if output and (bandwidths := {c.name: c.plan.frame.bandwidth_mbps for c in columns if c.plan}):
        write_figure(partial(draw_comparison, bandwidths), output, width_cm)
    for note in dict.fromkeys(f"{c.name}: {note}" for c in columns if c.plan for note in c.plan.notes):
        print_notice(note)
    if errors:
        raise FairmeshError("; ".join(f"{name} failed: {error}" for name, error in errors.items()))


def _print_table(scenario: Scenario, columns: list["Column"]) -> None:
    rows = bandwidth_table({c.name: c.plan.frame.bandwidth_mbps if c.plan else {} for c in columns})
    ideal = (c.plan.ideal.bandwidth_mbps.values() if c.plan else () for c in columns)
    rows.add_row("Ideal minimum", *(f"{min(mbps):z.3f}" if mbps else "-" for mbps in ideal))
    rows.add_row("Getting nothing", *(str(c.starved) if c.plan else "-" for c in columns))
    rows.add_row("Unreachable", *(str(len(c.plan.unreachable)) if c.plan else "-" for c in columns))
    rows.add_row("Status", *(c.plan.status if c.plan else "failed" for c in columns))
    rows.add_row("Planning s", *(f"{c.plan.solve_s:.2f}" if c.plan else "-" for c in columns))
    stdout().print(printable(f"{scenario.name or 'Mesh'}: each router's Mb/s in the frame") + "\n", style="bold")
    stdout().print(rows)
