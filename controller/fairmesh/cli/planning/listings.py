"""The `plugins`, `attributes` and `trace-sources` commands."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any

import typer

from fairmesh.cli.options import AsJson, PluginFiles
from fairmesh.formats.attributes import list_attributes
from fairmesh.model.policy import LocalPlugins, Policy
from fairmesh.results.display import print_json, stdout, table
from fairmesh_agent.common.errors import InputError, suggest
from fairmesh_agent.common.text import printable

Word = Annotated[str, typer.Argument(metavar="[WORD]", help="List only names that contain this.")]


def plugins(files: PluginFiles = None, as_json: AsJson = False) -> None:
    """List the allocators, mode finders, radio drivers, sensors and mesh readers, with their settings."""
    from fairmesh.formats.readers import READERS
    from fairmesh.planning.modes import MODE_FINDERS
    from fairmesh.planning.policies.allocators import ALLOCATORS
    from fairmesh.planning.policies.catalog import describe_plugins
    from fairmesh.planning.policies.loading import read_plugin_file
    from fairmesh_agent.hardware.drivers import DRIVERS
    from fairmesh_agent.hardware.sensors import SENSORS

    local = LocalPlugins(tuple(dict.fromkeys(map(read_plugin_file, files or ()))))
    entries = describe_plugins(
        Policy().with_local_plugins(local), [ALLOCATORS, MODE_FINDERS, DRIVERS, SENSORS, READERS]
    )
    if as_json:
        print_json({"version": 1, "plugins": entries})
    else:
        print_plugins(entries)


def print_plugins(entries: Iterable[Mapping[str, Any]], policy: Mapping[str, Any] | None = None) -> None:
    """Print the plugins. Those that `policy` uses are marked, and show its settings."""
    listing = table("Kind", "Name", *(["In force"] if policy else []), "Description and settings")
    for entry in entries:
        in_force = policy and policy.get(entry["kind"].replace(" ", "_")) == entry["name"]
        values = policy["settings"] if policy and in_force else {}
        lines = [f"BROKEN: {entry['error']}" if entry["error"] else entry["summary"]]
        if entry["source"] != "installed" and not entry["error"]:
            lines.append(f"  from {entry['source']}")
        for key, setting in entry["settings"].items():
            value = values.get(key, "(required)" if setting["required"] else setting["default"])
            lines.append(f"  {key}={value}  {setting['help']}")
        mark = ["yes" if in_force else ""] if policy else []
        listing.add_row(printable(entry["kind"]), printable(entry["name"]), *mark, "\n".join(map(printable, lines)))
    stdout().print(listing)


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
    from fairmesh.results.trace import LIVE_SOURCES, TRACE_SOURCES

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
