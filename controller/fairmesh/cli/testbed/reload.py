"""`fairmesh reload`."""

from typing import Annotated

import typer

from fairmesh.cli.options import AsJson, OperatorKey
from fairmesh.cli.testbed.status import Endpoint, print_plan_in_force
from fairmesh.control.reload import Change
from fairmesh.results.display import counted, print_json, print_notice, stderr, stdout
from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.common.text import printable


def reload(
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show what differs, and change nothing.")] = False,
    endpoint: Endpoint = None,
    key: OperatorKey = None,
    as_json: AsJson = False,
) -> None:
    """Have the controller take in its edited scenario, and return once the new plan is in force.

    The controller reads the files that it was started with. If one is wrong, nothing changes.
    """
    from fairmesh.control.operators.client import Operator

    with stderr().status("Reloading"):
        result = Operator(endpoint, key=key).reload(dry_run)
    print_notice(*result["notes"])
    changes, state = [Change(**change) for change in result["changes"]], result["status"]
    if as_json:
        print_json(result)
    elif not changes:
        stdout().print("The scenario has not changed")
    else:
        verdict = "would be made; nothing was changed" if dry_run else "made"
        lines = [f"{counted(len(changes), 'change')} {verdict}:", *(f"  {change}" for change in changes)]
        stdout().print("\n".join(map(printable, lines)), soft_wrap=True)
        if state:
            stdout().print()
            print_plan_in_force(state)
    if state and state["planning_error"]:
        raise FairmeshError(f"the scenario is reloaded, but planning for it failed: {state['planning_error']}")
