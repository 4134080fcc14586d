"""`fairmesh plugins`."""

from typing import TYPE_CHECKING, Any

from pydantic import BaseModel

from fairmesh.cli.display import print_json, safe, stdout, table
from fairmesh.cli.options import AsJson
from fairmesh_agent.errors import FairmeshError

if TYPE_CHECKING:
    from fairmesh_agent.plugins import Registry


def plugins(as_json: AsJson = False) -> None:
    """List the installed allocators, mode finders, radio drivers and sensors."""
    from fairmesh.planning.allocators import ALLOCATORS
    from fairmesh.planning.finders import MODE_FINDERS
    from fairmesh_agent.drivers import DRIVERS
    from fairmesh_agent.sensors import SENSORS

    registries: list[Registry[Any]] = [ALLOCATORS, MODE_FINDERS, DRIVERS, SENSORS]
    entries = [_describe(registry, name) for registry in registries for name in registry.names()]
    if as_json:
        print_json({"version": 1, "plugins": entries})
        return
    listing = table("Kind", "Name", "Description and settings")
    for entry in entries:
        lines = [f"BROKEN: {entry['error']}" if entry["error"] else entry["summary"]]
        for key, setting in entry["settings"].items():
            lines.append(f"  {key}={'(required)' if setting['required'] else setting['default']}  {setting['help']}")
        listing.add_row(entry["kind"], safe(entry["name"]), "\n".join(map(safe, lines)))
    stdout().print(listing)


def _describe(registry: "Registry[Any]", name: str) -> dict[str, Any]:
    entry: dict[str, Any] = {"kind": registry.noun, "name": name, "summary": "", "settings": {}, "error": None}
    try:
        plugin = registry.load(name)
    except FairmeshError as error:
        return entry | {"error": str(error)}
    except SystemExit as error:
        return entry | {"error": f"it exits when imported: {error}"}
    return entry | {"summary": (plugin.__doc__ or "").strip().partition("\n")[0], "settings": _settings(plugin)}


def _settings(plugin: type) -> dict[str, dict[str, Any]]:
    from pydantic_core import to_jsonable_python

    fields = plugin.model_fields if issubclass(plugin, BaseModel) else {}
    return {
        key: {
            "required": field.is_required(),
            "default": None if field.is_required() else to_jsonable_python(field.get_default(), serialize_unknown=True),
            "help": field.description or "",
        }
        for key, field in fields.items()
    }
