"""`fairmesh sweep`."""

import functools
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from fairmesh.cli.display import counted, print_json, print_notice, stdout, table
from fairmesh.cli.options import AsJson, build_policy, built_from_flags, load_scenario, policy_from_spec
from fairmesh.cli.studies.batch import FirstSeed, Out, Seeds, carry_out, choose_workers
from fairmesh.formats.attributes import parse_assignments, split_attributes
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.common.text import printable

if TYPE_CHECKING:
    from fairmesh.studies.grid import Sweep
    from fairmesh.studies.tables import Runs

Value = TypeVar("Value")

_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")
_SHOWN = {"min_mbps": "Minimum Mb/s", "total_mbps": "Total Mb/s", "jain": "Jain's index"}


@functools.wraps(build_policy)
def _policy_and_attributes(settings: list[str] | None, **flags: Any) -> tuple[Policy, dict[str, str]]:
    of_scenario, of_policy = split_attributes(parse_assignments(settings or []))
    return build_policy(settings=[f"{key}={value}" for key, value in of_policy.items()], **flags), of_scenario


@built_from_flags(base=_policy_and_attributes, workers=choose_workers)
def sweep(
    context: typer.Context,
    scenarios: Annotated[
        list[str], typer.Argument(metavar="SCENARIO...", help="Files, or the paper's kinds: paper:3, paper:1-8.")
    ],
    *,
    out: Out,
    policies: Annotated[
        list[str] | None,
        typer.Option("--policy", metavar="NAME[,KEY=VALUE]...", help="An allocator, with its changes. Repeatable."),
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="PATH=A,B,...", help="An attribute's values, such as 'nodes/*/radios=1,2'. Repeatable."),
    ] = None,
    seeds: Seeds = 1,
    first: FirstSeed = 0,
    duration_s: Annotated[
        float | None, typer.Option("--duration", metavar="S", help="Emulate in virtual time. Default: only plan.")
    ] = None,
    gateways: Annotated[
        list[str] | None, typer.Option("--gateway", metavar="ID", help="Make this node a gateway in each file.")
    ] = None,
    workers: int | str,
    base: tuple[Policy, dict[str, str]],
    as_json: AsJson = False,
) -> None:
    """Run every combination of scenarios, policies, attributes and seeds, and write the results as CSV."""
    from fairmesh.studies.grid import SWEEP_VERSION, Sweep
    from fairmesh.studies.tables import summary_rows

    policy, fixed = base
    specs = policies or [policy.allocator]
    attributes = [*((path, (value,)) for path, value in fixed.items()), *map(_values, vary or [])]
    grid = Sweep(
        _once_each((pair for word in scenarios for pair in _scenarios(word, gateways)), "scenario"),
        _once_each(((spec, policy_from_spec(spec, policy)) for spec in specs), "policy"),
        range(first, first + seeds),
        _once_each(attributes, "attribute"),
        duration_s,
        tuple(map(Path, context.params["plugin_files"] or ())),
    )
    runs = carry_out(grid, out, workers)
    failures = sum(entry["status"] == "failed" for _, entry in runs)
    if as_json:
        summary = list(summary_rows(grid, runs))
        print_json({"version": SWEEP_VERSION, "runs": len(runs), "failed": failures, "summary": summary})
    else:
        _print_summary(grid, runs)
    print_notice(f"wrote runs.csv, nodes.csv, summary.csv and machines.csv in {out}")
    if failures:
        raise FairmeshError(f"{failures} of {counted(len(runs), 'run')} failed; the same command tries them again")


def _once_each(pairs: Iterable[tuple[str, Value]], noun: str) -> dict[str, Value]:
    named: dict[str, Value] = {}
    for name, value in pairs:
        if name in named:
            raise InputError(f"the {noun} {name!r} is given twice")
        named[name] = value
    return named


def _scenarios(word: str, gateways: list[str] | None) -> list[tuple[str, Scenario | int]]:
    from fairmesh.studies.paper import paper_kinds, paper_name

    if word.startswith("paper:"):
        return [(paper_name(kind), kind) for kind in paper_kinds(word.removeprefix("paper:"))]
    return [(word, load_scenario(Path(word), gateways=gateways))]


def _values(assignment: str) -> tuple[str, tuple[str, ...]]:
    [(path, text)] = parse_assignments([assignment]).items()
    values = tuple(value.strip() for value in _COMMA_OUTSIDE_BRACKETS.split(text))
    if "" in values or len(set(values)) < len(values):
        raise InputError(f"--vary {assignment}: give each value once, with commas between them")
    return path, values


def _print_summary(grid: "Sweep", runs: "Runs") -> None:
    from fairmesh.studies.tables import groups

    kind = "planned" if grid.duration_s is None else "delivered"
    rows = table("Scenario", "Policy", *grid.attributes, numbers=("Runs", "Failed", *_SHOWN.values()))
    for group in groups(grid, runs):
        figures = [group.estimates[f"{kind}_{name}"].text(3) if group.runs else "-" for name in _SHOWN]
        rows.add_row(*map(printable, group.labels.values()), str(group.runs), str(group.failed), *figures)
    stdout().print(rows)
    intervals = ", with 95 % confidence intervals" if len(grid.seeds) > 1 else ""
    stdout().print(f"\n{kind.capitalize()} bandwidth: means over {counted(len(grid.seeds), 'seed')}{intervals}.")
