"""The `history` command."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from fairmesh.cli.options import AsJson
from fairmesh.control.storage.paths import store_folder
from fairmesh.results.display import print_json, print_notice
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.text import abridged, listed, printable

_IN_WORDS = ("alarm.raised", "alarm.cleared", "planning.adapted")


def history(
    store: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="The controller's store. Default: the only one in the state folder."),
    ] = None,
    last: Annotated[int, typer.Option(metavar="N", min=0, help="Show the last N events; 0 shows all.")] = 50,
    node: Annotated[str | None, typer.Option(metavar="ID", help="Only the events of this node.")] = None,
    event: Annotated[str, typer.Option(metavar="NAME", help="Only events with this prefix, such as plan.")] = "",
    as_json: AsJson = False,
) -> None:
    """Show a controller's events from its store, whether it is running or not."""
    from fairmesh.control.storage.store import read_history
    from fairmesh.results.wording import narrate

    entries = [
        entry
        for entry in read_history(store or _only_store())
        if entry.event.startswith(event)
        and (node is None or node in (entry.details.get("node"), *entry.details.get("nodes", ())))
    ][-last:]
    if as_json:
        print_json({"version": 1, "events": [entry._asdict() for entry in entries]})
        return
    if not entries:
        print_notice("the store has no such events")
    for entry in entries:
        when = datetime.fromtimestamp(entry.time_s, UTC).astimezone().isoformat(" ", "milliseconds")
        details = " ".join(
            f"{key}={abridged(value)!r}" for key, value in entry.details.items() if value not in (None, [])
        )
        if entry.event in _IN_WORDS:
            details = narrate({"event": entry.event, **entry.details}) or details
        print(printable(f"{when}  {entry.level:<7}  {entry.event:<18}  {details}".rstrip()))


def _only_store() -> Path:
    stores = sorted(store_folder().glob("*.db"))
    if len(stores) != 1:
        found = f"several stores ({listed(path.name for path in stores)})" if stores else "no store"
        raise InputError(f"{store_folder()} holds {found}; name one with --store")
    return stores[0]
