"""`fairmesh plugins`."""

from collections.abc import Iterable, Mapping
from typing import Any

from fairmesh.cli.display import print_json, stdout, table
from fairmesh.cli.options import AsJson, PluginFiles
from fairmesh.model.policy import LocalPlugins, Policy
from fairmesh_agent.common.text import printable


def plugins(files: PluginFiles = None, as_json: AsJson = False) -> None:
    """List the allocators, mode finders, radio drivers, sensors and readers of meshes, with their settings."""
    from fairmesh.formats.readers import READERS
    from fairmesh.planning.modes import MODE_FINDERS
    from fairmesh.planning.policies.allocators import ALLOCATORS
    from fairmesh.planning.policies.catalog import describe_plugins
    from fairmesh.planning.policies.plugin_files import read_plugin_file
    from fairmesh_agent.hardware.drivers import DRIVERS
    from fairmesh_agent.hardware.sensors import SENSORS

    own = LocalPlugins(tuple(dict.fromkeys(map(read_plugin_file, files or ()))))
    entries = describe_plugins(Policy().with_local_plugins(own), [ALLOCATORS, MODE_FINDERS, DRIVERS, SENSORS, READERS])
    if as_json:
        print_json({"version": 1, "plugins": entries})
    else:
        print_plugins(entries)


def print_plugins(entries: Iterable[Mapping[str, Any]], policy: Mapping[str, Any] | None = None) -> None:
    """With a `policy`, its plugins are marked and show the settings in force."""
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
