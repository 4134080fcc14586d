"""`fairmesh policy`."""

import inspect
from typing import Annotated, Any

import typer

from fairmesh.cli.display import print_json, print_notice, safe, stderr, stdout, table
from fairmesh.cli.options import AsJson, OperatorKey, parse_settings
from fairmesh.cli.status import Endpoint, print_plan_in_force
from fairmesh_agent.errors import FairmeshError, InputError
from fairmesh_agent.plugins import Registry

app = typer.Typer(help="Change or list the policies of a running mesh.", no_args_is_help=True, rich_markup_mode=None)


@app.command("set")
def set_policy(
    name: Annotated[str, typer.Argument(metavar="NAME", help="An allocator, such as mmba.")],
    settings: Annotated[
        list[str] | None,
        typer.Argument(metavar="[KEY=VALUE]...", help="Such as mode_finder=exhaustive, slots=50 or p=2."),
    ] = None,
    endpoint: Endpoint = None,
    key: OperatorKey = None,
    as_json: AsJson = False,
) -> None:
    """Swap the policy, and return once its plan is in force.

    If it yields no valid plan, the old policy and plan stay.
    """
    from fairmesh.control.client import Operator

    changes = parse_settings(settings or []) | {"allocator": name}
    with stderr().status(safe(f"Planning with {name}")):
        state = Operator(endpoint, key=key).set_policy(changes)
    if silent := [node for node in state["nodes"] if node["up"] and node["silent"]]:
        print_notice(f"silent nodes: {len(silent)}, such as {silent[0]['id']} ({silent[0]['silent']})")
    if as_json:
        print_json(state)
    else:
        print_plan_in_force(state)


@app.command("list")
def list_policies(endpoint: Endpoint = None, key: OperatorKey = None, as_json: AsJson = False) -> None:
    """List the allocators and mode finders installed here, and mark those in force."""
    from fairmesh.control.client import Operator
    from fairmesh.planning.allocators import ALLOCATORS
    from fairmesh.planning.finders import MODE_FINDERS

    operator = Operator(endpoint, timeout_s=1.0, key=key)
    try:
        policy = operator.status()["policy"]
    except FairmeshError as error:
        policy = None
        print_notice(f"none is marked as in force: {error}")
    plugins = {"allocator": _summaries(ALLOCATORS), "mode_finder": _summaries(MODE_FINDERS)}
    if as_json:
        print_json({"version": 1, "policy": policy, **{f"{kind}s": found for kind, found in plugins.items()}})
        return
    listing = table("Kind", "Name", "In force", "What it does")
    for kind, summaries in plugins.items():
        for name, summary in summaries.items():
            mark = "yes" if policy and policy[kind] == name else ""
            listing.add_row(kind.replace("_", " "), safe(name), mark, safe(summary))
    stdout().print(listing)


def _summaries(registry: Registry[Any]) -> dict[str, str]:
    summaries = {}
    for name in registry.names():
        try:
            summaries[name] = (inspect.getdoc(registry.load(name)) or "").partition("\n")[0]
        except InputError as error:
            summaries[name] = str(error)
    return summaries
