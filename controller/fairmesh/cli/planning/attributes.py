"""`fairmesh attributes` and `fairmesh trace-sources`."""

from typing import Annotated

import typer

from fairmesh.cli.display import print_json, stdout, table
from fairmesh.cli.options import AsJson
from fairmesh.formats.attributes import list_attributes
from fairmesh_agent.common.errors import InputError, suggest

Word = Annotated[str, typer.Argument(metavar="[WORD]", help="List only those with this in their name.")]


def attributes(word: Word = "", as_json: AsJson = False) -> None:
    """List what --set and Experiment.set can change. `fairmesh plugins` lists the plugins' settings."""
    known = {attribute.path: attribute for attribute in list_attributes()}
    found = [known[path] for path in _containing(word, list(known), "attribute")]
    if as_json:
        print_json({"version": 1, "attributes": [attribute._asdict() for attribute in found]})
        return
    listing = table("Path", "Type", "Default", "Meaning")
    for path, kind, default, meaning in found:
        listing.add_row(path, kind, "-" if default is None else str(default).lower(), meaning)
    stdout().print(listing)


def trace_sources(word: Word = "", as_json: AsJson = False) -> None:
    """List the events that a trace holds and that Experiment.on can follow, with their fields."""
    from fairmesh.experiment.reports import LIVE_SOURCES
    from fairmesh.results.trace import TRACE_SOURCES

    found = {name: TRACE_SOURCES[name] for name in _containing(word, list(TRACE_SOURCES), "trace source")}
    if as_json:
        rows = [{"name": n, "fields": s.fields, "live": n in LIVE_SOURCES, "help": s.help} for n, s in found.items()]
        print_json({"version": 1, "trace_sources": rows})
        return
    listing = table("Name", "Fields besides t and event", "Live", "Meaning")
    for name, source in found.items():
        listing.add_row(name, ", ".join(source.fields), "yes" if name in LIVE_SOURCES else "", source.help)
    stdout().print(listing)


def _containing(word: str, names: list[str], noun: str) -> list[str]:
    if found := [name for name in names if word in name]:
        return found
    raise InputError(f"no {noun} has {word!r} in its name; {suggest(word, names)}")
