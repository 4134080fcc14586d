"""`fairmesh replay`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from fairmesh.cli.display import bandwidth_table, counted, print_json, print_notice, stderr, stdout, table
from fairmesh.cli.interrupt import ending_on_interrupt
from fairmesh.cli.options import AsJson, build_policy, built_from_flags, parse_settings
from fairmesh.cli.studies.batch import counting
from fairmesh.model.policy import Policy
from fairmesh_agent.common.text import printable

_FIGURES = {"min_mbps": "Min Mb/s", "total_mbps": "Total Mb/s", "jain": "Jain"}
_SIDES = ("recorded", "replayed")


@built_from_flags(policy=build_policy)
def replay(
    context: typer.Context,
    trace: Annotated[Path, typer.Argument(metavar="TRACE", help="From --trace on `emulate` or `controller`.")],
    policy: Policy,
    as_json: AsJson = False,
) -> None:
    """Plan again for the spectrum that a run sensed, and compare. A flag that is left out stays as recorded."""
    from fairmesh.results.recording import read_recording
    from fairmesh.studies.replay import replay, report
    from fairmesh_agent.common.logs import configure_logging

    configure_logging("warning")
    sources = {name: context.get_parameter_source(name) for name in Policy.model_fields if name != "settings"}
    changes = {name: getattr(policy, name) for name, source in sources.items() if source and source.name != "DEFAULT"}
    changes |= parse_settings(context.params["settings"] or [])
    recording = read_recording(trace, print_notice)
    steps = []
    with ending_on_interrupt(_restore_cursor), counting(len(recording.jobs), "plans") as on_progress:
        for step in replay(
            recording,
            lambda old: old.with_local_plugins(policy.local_plugins).changed(changes),
            "time_limit_s" in changes,
        ):
            steps.append(step)
            on_progress(len(steps))
            if step.replayed.error:
                print_notice(f"at {step.at_s:.3f} s, the plan in force stays: {step.replayed.error}")
    if any("time_limit" in (step.recorded.status, step.replayed.status) for step in steps):
        print_notice("planning met its time limit, so some plans depend on the machine's speed")
    document = report(recording, steps)
    if as_json:
        print_json(document)
    else:
        _print_report(document)


def _restore_cursor() -> None:
    stderr().show_cursor()


def _print_report(document: dict[str, Any]) -> None:
    console, plans = stdout(), document["plans"]
    rows = table(numbers=("At s",))
    for side in _SIDES:
        rows.add_column(side.capitalize(), overflow="fold")
        for heading in _FIGURES.values():
            rows.add_column(heading, justify="right", overflow="fold")
    rows.add_column("Same")
    for plan in plans:
        cells = [cell for side in _SIDES for cell in _cells(plan[side])]
        rows.add_row(f"{plan['t']:.3f}", *cells, "yes" if plan["same"] else "no")
    console.print(rows)
    console.print()
    console.print(bandwidth_table({f"{side.capitalize()}, mean Mb/s": document["mean_mbps"][side] for side in _SIDES}))
    console.print(f"\nThe same as recorded: {sum(plan['same'] for plan in plans)} of {counted(len(plans), 'plan')}.")


def _cells(outcome: dict[str, Any]) -> list[str]:
    figures = ["failed" if outcome["error"] else f"{outcome[name]:.3f}" for name in _FIGURES]
    return [printable(outcome["policy"]["allocator"]), *figures]
