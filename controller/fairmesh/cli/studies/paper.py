"""`fairmesh paper`."""

from typing import Annotated

import typer

from fairmesh.cli.display import counted, print_json, print_notice, stdout, table
from fairmesh.cli.options import AsJson, built_from_flags
from fairmesh.cli.studies.batch import FirstSeed, Out, Seeds, carry_out, choose_workers
from fairmesh.model.policy import Policy
from fairmesh_agent.common.errors import FairmeshError

_DEFAULT_TIME_LIMIT_S = Policy().time_limit_s


@built_from_flags(workers=choose_workers)
def paper(
    *,
    out: Out,
    kinds: Annotated[str, typer.Option("--scenarios", metavar="LIST", help="Which, such as 1-4 or 1,5.")] = "1-8",
    seeds: Seeds = 20,
    first: FirstSeed = 0,
    time_limit_s: Annotated[
        float, typer.Option("--time-limit", metavar="S", help="For each plan.")
    ] = _DEFAULT_TIME_LIMIT_S,
    workers: int | str,
    as_json: AsJson = False,
) -> None:
    """Reproduce the paper: its reported values, its method and the optimum, as a table and figures."""
    from fairmesh.figures.paper import draw_figures
    from fairmesh.figures.sheet import require_matplotlib
    from fairmesh.studies.grid import SWEEP_VERSION
    from fairmesh.studies.paper import METHODS, Findings, paper_kinds, paper_sweep
    from fairmesh.studies.tables import interval, write_csv

    grid = paper_sweep(paper_kinds(kinds), range(first, first + seeds), time_limit_s)
    require_matplotlib()  # a missing library should show before the long wait
    runs = carry_out(grid, out, workers)
    findings = Findings(grid, runs)
    lines = list(findings.comparison())
    rows = [
        {"figure": line.figure, "reported": line.reported, "by": method, **interval(figure)}
        for line in lines
        for method, figure in line.measured.items()
    ]
    write_csv(out / "comparison.csv", rows)
    draw_figures(findings, out, print_notice)
    unproven = sum(point.policy.endswith("optimum") and entry["status"] != "optimal" for point, entry in runs)
    if as_json:
        print_json({"version": SWEEP_VERSION, "meshes": findings.mesh_count, "unproven": unproven, "comparison": rows})
    else:
        shown = table("Figure", numbers=("Reported", *METHODS.values()))
        for figure, reported, measured in lines:
            shown.add_row(figure, f"{reported:g}" if reported else "-", *(mean.text(2) for mean in measured.values()))
        stdout().print(shown)
        stdout().print(
            f"\nMeshes: {findings.mesh_count}. Means of the ideal bandwidths, with 95 % confidence intervals."
        )
    if unproven:
        print_notice(f"the optimum is not proven in {counted(unproven, 'run')}; a longer --time-limit may prove it")
    print_notice(f"wrote comparison.csv, the sweep's tables, and the figures sorted-bandwidth, total and jain in {out}")
    if failures := sum(entry["status"] == "failed" for _, entry in runs):
        raise FairmeshError(f"{counted(failures, 'run')} failed, and their meshes are left out; runs.csv says why")
