"""`fairmesh verify`."""

from pathlib import Path
from typing import Annotated

import typer

from fairmesh.cli.display import counted, print_json, print_notice
from fairmesh.cli.options import AsJson, built_from_flags, load_scenario
from fairmesh.model.scenario import Scenario
from fairmesh_agent.common.text import printable

_FAULTS_SHOWN = 50


@built_from_flags(scenario=load_scenario)
def verify(
    scenario: Scenario,
    plan_path: Annotated[Path, typer.Argument(metavar="PLAN", help="What `fairmesh plan --json` wrote.")],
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
