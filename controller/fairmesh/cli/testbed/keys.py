"""The `keys` commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from fairmesh.cli.options import KEYS_VARIABLE, AsJson, built_from_flags, load_scenario
from fairmesh.model.scenario import Scenario
from fairmesh.results.display import counted, print_json, print_notice, stdout, table
from fairmesh_agent.common.text import printable

if TYPE_CHECKING:
    from fairmesh.control.transport.keyring import KeyEntry, Keyring

app = typer.Typer(help="Make, list and revoke a testbed's keys.", no_args_is_help=True, rich_markup_mode=None)

Role = Annotated[Literal["node", "operator"], typer.Argument(metavar="node|operator", help="Whose key it is.")]
Name = Annotated[str, typer.Argument(metavar="NAME", help="A node's id, or an operator's name.")]
Folder = Annotated[Path, typer.Option("--keys", metavar="DIR", envvar=KEYS_VARIABLE, help="The folder of keys.")]

_DEFAULT_FOLDER = Path("keys")


def _keyring(folder: Path) -> "Keyring":
    from fairmesh.control.transport.keyring import Keyring

    return Keyring(folder)


@app.command()
@built_from_flags(scenario=load_scenario)
def make(
    scenario: Scenario,
    operators: Annotated[
        list[str] | None, typer.Option("--operator", metavar="NAME", help="An operator. Repeatable. Default: admin.")
    ] = None,
    folder: Folder = _DEFAULT_FOLDER,
    as_json: AsJson = False,
) -> None:
    """Make keys for the controller, every node and an operator.

    Existing keys and revocations are kept.
    """
    made = _keyring(folder).make([node.id for node in scenario.nodes], operators or ["admin"])
    _print_keys(folder, made, as_json)
    print_notice(f"made {counted(len(made), 'key')}; start the controller with --keys {folder}")


@app.command()
def add(role: Role, name: Name, folder: Folder = _DEFAULT_FOLDER, as_json: AsJson = False) -> None:
    """Make one more key. A running controller accepts it within a second."""
    _print_keys(folder, [_keyring(folder).add(role, name)], as_json)


@app.command()
def revoke(role: Role, name: Name, folder: Folder = _DEFAULT_FOLDER, as_json: AsJson = False) -> None:
    """Revoke a key. A running controller disconnects its holder within a second."""
    _print_keys(folder, _keyring(folder).revoke(role, name), as_json)


@app.command("list")
def list_keys(folder: Folder = _DEFAULT_FOLDER, as_json: AsJson = False) -> None:
    """List the keys, including revoked ones."""
    _print_keys(folder, _keyring(folder).entries(), as_json)


def _print_keys(folder: Path, entries: "list[KeyEntry]", as_json: bool) -> None:
    if as_json:
        keys = [entry.model_dump() | {"file": str(folder / entry.file)} for entry in entries]
        print_json({"version": 1, "keys": keys})
    elif entries:
        listing = table("Role", "Name", "State", "File")
        for entry in entries:
            state = "revoked" if entry.revoked else "valid"
            listing.add_row(entry.role, printable(entry.name), state, printable(str(folder / entry.file)))
        stdout().print(listing)
