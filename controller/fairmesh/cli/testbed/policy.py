"""The `policy` commands."""

from typing import Annotated, Any

import typer

from fairmesh.cli.options import AsJson, OperatorKey, parse_settings
from fairmesh.cli.planning.listings import print_plugins
from fairmesh.cli.testbed.status import Endpoint, print_plan_in_force
from fairmesh.model.plan import method_name
from fairmesh.results.display import counted, decimals_for, print_json, print_notice, stderr, stdout, summaries, table
from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.common.text import printable

app = typer.Typer(help="Change or list the policies of a running mesh.", no_args_is_help=True, rich_markup_mode=None)


@app.command("set")
def set_policy(
    name: Annotated[
        str,
        typer.Argument(
            metavar="NAME", help="An allocator, such as mmba. Begin with a setting to keep the one in force."
        ),
    ],
    settings: Annotated[
        list[str] | None,
        typer.Argument(metavar="[KEY=VALUE]...", help="Settings, such as mode_finder=exhaustive, adapt=false or p=2."),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show who would gain and lose, and change nothing.")
    ] = False,
    endpoint: Endpoint = None,
    key: OperatorKey = None,
    as_json: AsJson = False,
) -> None:
    """Swap the policy, and return once its plan is in force.

    If it yields no valid plan, the old policy and plan stay. Ctrl-C cancels the trial.
    """
    from rich.text import Text

    from fairmesh.control.operators.client import Operator

    allocator, *joined = name.split(",")  # as --policy takes it
    if "=" in allocator:
        changes = parse_settings([name, *(settings or [])])
    else:
        changes = parse_settings([*joined, *(settings or [])]) | {"allocator": allocator}
    operator = Operator(endpoint, key=key)
    ask, show = (operator.preview, _print_preview) if dry_run else (operator.set_policy, _print_swap)
    with stderr().status(Text(printable(f"Planning with {name}"))):  # a spinner reads markup in a plain string
        result = ask(changes)
    show(result, as_json)


@app.command()
def rollback(endpoint: Endpoint = None, key: OperatorKey = None, as_json: AsJson = False) -> None:
    """Restore the previous policy. A second rollback undoes the first."""
    from fairmesh.control.operators.client import Operator

    with stderr().status("Planning with the previous policy"):
        state = Operator(endpoint, key=key).rollback()
    _print_swap(state, as_json)


@app.command()
def cancel(endpoint: Endpoint = None, key: OperatorKey = None, as_json: AsJson = False) -> None:
    """Cancel the policy on trial, whoever asked for it. The policy in force stays."""
    from fairmesh.control.operators.client import Operator

    count = Operator(endpoint, key=key).cancel()
    if as_json:
        print_json({"version": 1, "cancelled": count})
    else:
        stdout().print("The trial is cancelled" if count else "No policy is on trial")


@app.command("list")
def list_policies(endpoint: Endpoint = None, key: OperatorKey = None, as_json: AsJson = False) -> None:
    """List the controller's allocators and mode finders with their settings, and mark those in force."""
    from fairmesh.control.operators.client import Operator

    operator = Operator(endpoint, timeout_s=2.0, key=key)
    try:
        with stderr().status("Asking the controller"):
            listing = operator.plugins()
    except FairmeshError as error:
        from fairmesh.model.policy import Policy
        from fairmesh.planning.policies.catalog import describe_plugins

        print_notice(f"these are installed here, and none is marked as in force: {error}")
        listing = {"version": 1, "policy": None, "plugins": describe_plugins(Policy())}
    if not as_json:
        if policy := listing["policy"]:  # A scheduler does not use the mode finder that its policy names.
            policy["mode_finder"] = operator.status().get("mode_finder", policy["mode_finder"])
        print_plugins(listing["plugins"], policy)
        return
    for field, kind in (("allocators", "allocator"), ("mode_finders", "mode finder")):
        listing[field] = {e["name"]: e["error"] or e["summary"] for e in listing["plugins"] if e["kind"] == kind}
    print_json(listing)


def _print_swap(state: dict[str, Any], as_json: bool) -> None:
    if silent := [node for node in state["nodes"] if node["up"] and node["silent"]]:
        print_notice(f"silent nodes: {len(silent)}, such as {silent[0]['id']} ({silent[0]['silent']})")
    if as_json:
        print_json(state)
    else:
        # What was measured so far belongs to the plan before.
        print_plan_in_force({key: value for key, value in state.items() if key != "measured"})


def _print_preview(preview: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(preview)
        return
    nodes = sorted(preview["nodes"], key=lambda node: node["then_mbps"] - node["now_mbps"])
    decimals = decimals_for(node[field] for node in nodes for field in ("now_mbps", "then_mbps"))
    least_mbps = 0.5 * 10**-decimals  # the table rounds smaller changes to zero
    gain = sum(node["then_mbps"] - node["now_mbps"] > least_mbps for node in nodes)
    lose = sum(node["now_mbps"] - node["then_mbps"] > least_mbps for node in nodes)
    policy = preview["policy"]
    lines = [
        f"Dry run of {method_name(policy['allocator'], preview.get('mode_finder', policy['mode_finder']))} "
        f"({preview['status']}); nothing was changed",
        f"Of {counted(len(nodes), 'router')}, {gain} would gain and {lose} would lose",
        *(f"Note: {note}" for note in preview["notes"]),
    ]
    stdout().print("\n".join(map(printable, lines)))
    if nodes:
        listing = table("Node", numbers=("Now Mb/s", "Then Mb/s", "Change"))
        now, then = ([node[field] for node in nodes] for field in ("now_mbps", "then_mbps"))
        for node in nodes:
            listing.add_row(printable(node["id"]), *_figures(node["now_mbps"], node["then_mbps"], decimals))
        listing.add_section()
        for label, summary in summaries().items():
            listing.add_row(label, *_figures(summary(now), summary(then), decimals), style="bold")
        stdout().print()
        stdout().print(listing)


def _figures(now: float, then: float, decimals: int) -> tuple[str, str, str]:
    return f"{now:z.{decimals}f}", f"{then:z.{decimals}f}", f"{then - now:+z.{decimals}f}"
