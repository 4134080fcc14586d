"""`fairmesh simulate`."""

import json
import signal
import sys
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fairmesh.cli.options import AsJson
from fairmesh.results.display import counted, print_error, print_facts, print_json, print_notice, stderr, stdout, table
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.text import listed

if TYPE_CHECKING:
    from fairmesh.run.faults.campaign import CampaignReport
    from fairmesh.run.faults.trial import TrialOutcome


def simulate(
    seeds: Annotated[int, typer.Option(metavar="N", min=1, max=100_000, help="How many seeds to run.")] = 1000,
    first: Annotated[int, typer.Option(metavar="N", min=0, help="The first of them.")] = 0,
    jobs: Annotated[int, typer.Option(metavar="N", min=1, max=256, help="How many processes to run them in.")] = 1,
    seed: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="Replay this seed alone, and write its scenario and trace.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where a replay writes. [default: fairmesh-seed-N]")
    ] = None,
    summed_power: Annotated[
        bool, typer.Option("--summed-power", help="Draw meshes with signals, and check that each cell keeps its rate.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Put the controller and agents through seeded storms of faults, and check that they stay safe and recover."""
    from fairmesh.run.faults.campaign import CampaignReport
    from fairmesh_agent.common.logs import configure_logging

    if out and seed is None:
        raise InputError("--out needs --seed: only a replay writes files")
    configure_logging("critical")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    report = CampaignReport(summed_power)
    if seed is None:
        _run_all(report, range(first, first + seeds), min(jobs, seeds))
    else:
        _add_outcome(report, _replay(seed, summed_power, out or Path(f"fairmesh-seed-{seed}")))
    if as_json:
        print_json(report.to_dict())
    else:
        _print_report(report.to_dict())
    if report.failures:
        raise typer.Exit(1)


def _run_all(report: "CampaignReport", seeds: range, jobs: int) -> None:
    from rich import progress

    from fairmesh.run.faults.campaign import run_seeds

    bar = progress.Progress(
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("seeds, {task.description}"),
        progress.TimeRemainingColumn(),
        console=stderr(),
        transient=True,
        disable=not sys.stderr.isatty(),
    )
    task = bar.add_task("0 failed", total=len(seeds))
    with bar, closing(run_seeds(seeds, jobs, report.summed_power)) as outcomes:
        for outcome in outcomes:
            _add_outcome(report, outcome)
            bar.update(task, advance=1, description=f"{len(report.failures)} failed")


def _add_outcome(report: "CampaignReport", outcome: "TrialOutcome") -> None:
    report.add(outcome)
    if outcome.failures:
        seed, reasons = outcome.seed, "; ".join(outcome.failures)
        flag = " --summed-power" if report.summed_power else ""
        print_error(f"seed {seed}: {reasons}. Replay it with `fairmesh simulate{flag} --seed {seed}`")


def _replay(seed: int, summed_power: bool, folder: Path) -> "TrialOutcome":
    from fairmesh.formats.files.output import write_whole
    from fairmesh.results.trace import json_lines
    from fairmesh.run.faults.trial import Trial

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder: {error.strerror}") from None
    trial = Trial(seed, summed_power)
    with write_whole(folder / "scenario.json") as scenario, write_whole(folder / "trace.jsonl") as trace:
        json.dump(trial.storm.scenario.model_dump(mode="json", exclude_none=True), scenario, indent=1)
        trial.trace.subscribe(json_lines(trace))
        outcome = trial.run()
    print_notice(f"wrote scenario.json and trace.jsonl in {folder}")
    return outcome


def _print_report(report: dict[str, Any]) -> None:
    console, counts = stdout(), table("What happened", numbers=("Count",))
    for name, count in report["counts"].items():
        counts.add_row(name, f"{count:,}")
    console.print(counts)
    console.print()
    slowest = f", within {report['longest_recovery_s']:.1f} s of the last fault" if report["recovered"] else ""
    failed = listed(failure["seed"] for failure in report["failures"])
    facts = {
        "Ran": f"{counted(report['seeds'], 'seed')}, on emulated radios",
        "Below their rate" if report["summed_power"] else "Collisions": report["collisions"],
        "Longest exposure": f"{report['longest_exposure_s'] * 1000:.1f} ms on a primary user's channel",
        "Recovered": f"{report['recovered']} to the optimal plan{slowest}",
        "Failed seeds": failed or "none",
    }
    print_facts(facts)
