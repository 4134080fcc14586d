"""The `sweep` and `paper` commands."""

import functools
import os
import re
import signal
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from fairmesh.cli.options import AsJson, build_policy, built_from_flags, load_scenario, policy_from_spec, split_settings
from fairmesh.cli.studies import progress_bar
from fairmesh.formats.attributes import parse_assignments
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.results.display import counted, print_json, print_notice, stdout, table
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.common.text import printable

if TYPE_CHECKING:
    from fairmesh.studies.sweep import Sweep
    from fairmesh.studies.tables import Runs

Value = TypeVar("Value")

_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")
_METRIC_HEADINGS = {"min_mbps": "Minimum Mb/s", "total_mbps": "Total Mb/s", "jain": "Jain's index"}
_TRAFFIC_HEADINGS = {"mean_delay_s": "Delay s", "loss": "Loss"}
_DEFAULT_TIME_LIMIT_S = Policy().time_limit_s

Out = Annotated[
    Path, typer.Option("--out", metavar="DIR", help="The results folder. A sweep in it is resumed, or gets more seeds.")
]
Seeds = Annotated[int, typer.Option("--seeds", metavar="N", min=1, max=100_000, help="How many seeds to run.")]
FirstSeed = Annotated[int, typer.Option("--first", metavar="N", min=0, max=2**32, help="The first seed.")]


def _choose_workers(
    jobs: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=256, help="Local processes. Default: one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler instead.")
    ] = None,
) -> int | str:
    if scheduler is None:
        return jobs or (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)
    if jobs:
        raise InputError("--jobs counts local processes, so it does not go with --scheduler")
    if not scheduler.strip():  # Dask would start a cluster of its own
        raise InputError("--scheduler needs an address, such as tcp://HOST:8786")
    return scheduler


def _run_with_progress(sweep: "Sweep", out: Path, workers: int | str) -> "tuple[Sweep, Runs]":
    from fairmesh.studies.runner import run_sweep, with_stored_seeds

    sweep = with_stored_seeds(sweep, out)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with progress_bar(len(sweep), "runs") as on_progress:
            return sweep, run_sweep(sweep, out, workers, on_progress, print_notice)
    except KeyboardInterrupt:
        print_notice("interrupted; the same command resumes the sweep")
        raise


@functools.wraps(build_policy)
def _policy_and_attributes(settings: list[str] | None, **flags: Any) -> tuple[Policy, dict[str, str]]:
    scenario_changes, policy_settings = split_settings(settings)
    return build_policy(settings=policy_settings, **flags), scenario_changes


@built_from_flags(base=_policy_and_attributes, workers=_choose_workers)
def sweep(
    context: typer.Context,
    scenarios: Annotated[
        list[str], typer.Argument(metavar="SCENARIO...", help="Files, or the paper's scenarios: paper:3, paper:1-8.")
    ],
    *,
    out: Out,
    policies: Annotated[
        list[str] | None,
        typer.Option("--policy", metavar="NAME[,KEY=VALUE]...", help="An allocator and its settings. Repeatable."),
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="PATH=A,B,...", help="An attribute's values, such as 'nodes/*/radios=1,2'. Repeatable."),
    ] = None,
    seeds: Seeds = 1,
    first: FirstSeed = 0,
    duration_s: Annotated[
        float | None,
        typer.Option("--duration", metavar="S", help="Emulate this long in virtual time. Default: only plan."),
    ] = None,
    warm_up_s: Annotated[
        float | None,
        typer.Option("--warm-up", metavar="S", help="Leave out this much of each run. Default: about a fifth."),
    ] = None,
    gateways: Annotated[
        list[str] | None, typer.Option("--gateway", metavar="ID", help="Make this node a gateway in each file.")
    ] = None,
    workers: int | str,
    base: tuple[Policy, dict[str, str]],
    as_json: AsJson = False,
) -> None:
    """Run every combination of scenarios, policies, attributes and seeds, and write the results as CSV."""
    from fairmesh.studies.sweep import SWEEP_VERSION, Sweep
    from fairmesh.studies.tables import summary_rows

    policy, fixed = base
    specs = policies or [policy.allocator]
    attributes = [*((path, (value,)) for path, value in fixed.items()), *map(_parse_vary, vary or [])]
    grid = Sweep(
        _unique((pair for word in scenarios for pair in _load_scenarios(word, gateways)), "scenario"),
        _unique(((spec, policy_from_spec(spec, policy)) for spec in specs), "policy"),
        range(first, first + seeds),
        _unique(attributes, "attribute"),
        duration_s,
        tuple(map(Path, context.params["plugin_files"] or ())),
        warm_up_s,
    )
    grid, runs = _run_with_progress(grid, out, workers)
    failures = sum(entry["status"] == "failed" for _, entry in runs)
    if as_json:
        summary = list(summary_rows(grid, runs))
        counts = {"runs": len(runs), "failed": failures}
        print_json({"version": SWEEP_VERSION, **counts, "warm_up_s": grid.warm_up_s, "summary": summary})
    else:
        _print_summary(grid, runs)
    for caveat in _caveats(grid, runs):
        print_notice(caveat)
    print_notice(f"wrote runs.csv, nodes.csv, summary.csv and machines.csv in {out}")
    if failures:
        raise FairmeshError(f"{failures} of {counted(len(runs), 'run')} failed; the same command tries them again")


def _unique(pairs: Iterable[tuple[str, Value]], noun: str) -> dict[str, Value]:
    named: dict[str, Value] = {}
    for name, value in pairs:
        if name in named:
            raise InputError(f"the {noun} {name!r} is given twice")
        named[name] = value
    return named


def _load_scenarios(word: str, gateways: list[str] | None) -> list[tuple[str, Scenario | int]]:
    from fairmesh.studies.paper import paper_kinds, paper_name

    if word.startswith("paper:"):
        return [(paper_name(kind), kind) for kind in paper_kinds(word.removeprefix("paper:"))]
    return [(word, load_scenario(Path(word), gateways=gateways))]


def _parse_vary(assignment: str) -> tuple[str, tuple[str, ...]]:
    [(path, text)] = parse_assignments([assignment]).items()
    values = tuple(value.strip() for value in _COMMA_OUTSIDE_BRACKETS.split(text))
    if "" in values or len(set(values)) < len(values):
        raise InputError(f"--vary {assignment}: give each value once, with commas between them")
    return path, values


def _print_summary(grid: "Sweep", runs: "Runs") -> None:
    from fairmesh.studies.tables import seed_groups

    if grid.duration_s is None:
        kind, subject = "planned", "Planned bandwidth"
    elif _older_runs(runs):
        kind, subject = "mean", "Throughput over the whole run"
    else:
        kind, subject = "throughput", f"Throughput, delay and loss from {grid.warm_up_s:g} to {grid.duration_s:g} s"
    headings = {f"{kind}_{name}": heading for name, heading in _METRIC_HEADINGS.items()}
    headings |= _TRAFFIC_HEADINGS if kind == "throughput" else {}
    rows = table("Scenario", "Policy", *grid.attributes, numbers=("Runs", "Failed", *headings.values()))
    for group in seed_groups(grid, runs):
        figures = [group.estimates[name].text(3) if name in group.estimates else "-" for name in headings]
        rows.add_row(*map(printable, group.labels.values()), str(group.runs), str(group.failed), *figures)
    stdout().print(rows)
    intervals = ", with 95 % confidence intervals" if len(grid.seeds) > 1 else ""
    stdout().print(f"\n{subject}: means over {counted(len(grid.seeds), 'seed')}{intervals}.")


def _older_runs(runs: "Runs") -> int:
    """Count the emulations that a release without a warm-up made."""
    return sum("mean_jain" in entry["metrics"] and "loss" not in entry["metrics"] for _, entry in runs)


def _caveats(grid: "Sweep", runs: "Runs") -> Iterator[str]:
    if grid.duration_s is None:
        if timed := [path for path in grid.attributes if path.endswith(("/duty_cycle", "/mean_on_s", "/mean_off_s"))]:
            yield f"{timed[0]} acts over time, and without --duration a run only plans for time 0"
        return
    if older := _older_runs(runs):
        yield (
            f"an earlier release made {older} of the runs, which lack delay, loss and throughput after the warm-up;"
            " a new folder gives them for all"
        )
    measured = [entry["metrics"] for _, entry in runs if "loss" in entry["metrics"]]
    if any(metrics["offered_total_mbps"] is None for metrics in measured):
        yield (
            "a saturating source keeps its queue full and loses nothing there, so its delay shows that queue's size;"
            " to compare delay and loss, give a load, such as --set 'nodes/*/up/mbps=1'"
        )
    if silent := sum(metrics["mean_delay_s"] is None for metrics in measured):
        yield f"nothing arrived after the warm-up in {silent} of the runs, so the means of delay leave them out"


@built_from_flags(workers=_choose_workers)
def paper(
    *,
    out: Out,
    kinds: Annotated[str, typer.Option("--scenarios", metavar="LIST", help="Scenarios, such as 1-4 or 1,5.")] = "1-8",
    seeds: Seeds = 20,
    first: FirstSeed = 0,
    time_limit_s: Annotated[
        float, typer.Option("--time-limit", metavar="S", help="The time limit for each plan.")
    ] = _DEFAULT_TIME_LIMIT_S,
    workers: int | str,
    as_json: AsJson = False,
) -> None:
    """Compare the paper's reported values with its method and the optimum, in a table and figures."""
    from fairmesh.figures.paper import draw_figures
    from fairmesh.figures.sheet import require_matplotlib
    from fairmesh.studies.paper import METHODS, PaperResults, paper_kinds, paper_sweep
    from fairmesh.studies.sweep import SWEEP_VERSION
    from fairmesh.studies.tables import interval, write_csv

    grid = paper_sweep(paper_kinds(kinds), range(first, first + seeds), time_limit_s)
    require_matplotlib()  # a missing library should show before the long wait
    grid, runs = _run_with_progress(grid, out, workers)
    results = PaperResults(grid, runs)
    lines = list(results.comparison())
    rows = [
        {"figure": line.figure, "reported": line.reported, "by": method, **interval(figure)}
        for line in lines
        for method, figure in line.by_method.items()
    ]
    write_csv(out / "comparison.csv", rows)
    draw_figures(results, out, print_notice)
    unproven = sum(point.policy.endswith("optimum") and entry["status"] != "optimal" for point, entry in runs)
    if as_json:
        print_json({"version": SWEEP_VERSION, "meshes": results.mesh_count, "unproven": unproven, "comparison": rows})
    else:
        shown = table("Figure", numbers=("Reported", *METHODS.values()))
        for figure, reported, measured in lines:
            shown.add_row(figure, f"{reported:g}" if reported else "-", *(mean.text(2) for mean in measured.values()))
        stdout().print(shown)
        stdout().print(
            f"\nMeshes: {results.mesh_count}. Means of the ideal bandwidths, with 95 % confidence intervals."
        )
    if unproven:
        print_notice(f"the optimum is not proven in {counted(unproven, 'run')}; a longer --time-limit may prove it")
    print_notice(f"wrote comparison.csv, the sweep's tables, and the figures sorted-bandwidth, total and jain in {out}")
    if failures := sum(entry["status"] == "failed" for _, entry in runs):
        raise FairmeshError(f"{counted(failures, 'run')} failed, and their meshes are left out; runs.csv says why")
