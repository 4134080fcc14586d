"""List the firmware profiles, or show the named ones combined."""

import argparse
import json
from collections.abc import Iterator
from typing import Any

from fairmesh_agent.cli.options import add_json_flag, add_set_flag, print_table
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.profile import Profile, named_profiles
from fairmesh_agent.hardware.profile.parts import Part

_ANY_NODE = "{node}"


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="fairmesh-agent profiles", description=__doc__)
    parser.add_argument("names", metavar="NAME", nargs="*", help="A profile's name or path, to show it in full.")
    add_set_flag(parser)
    add_json_flag(parser)
    arguments = parser.parse_args(argv)
    if arguments.names:
        document = _described(Profile(arguments.names, _ANY_NODE, arguments.set))
        rows = list(_rows(document))
    elif arguments.set:
        raise InputError("--set has no meaning without a profile's name")
    else:
        document = {"profiles": [{"name": n, "path": str(path), **_summary(n)} for n, path in named_profiles().items()]}
        rows = [(entry["name"], entry.get("error") or entry["description"]) for entry in document["profiles"]]
    if arguments.json:
        print(json.dumps({"version": 1, **document}, default=_to_json))
    else:
        print_table(rows)


def _summary(name: str) -> dict[str, str]:
    try:
        profile = Profile(name, _ANY_NODE)
    except InputError as error:
        return {"error": str(error)}
    return {"description": profile.description, "tested_on": profile.tested_on}


def _described(profile: Profile) -> dict[str, Any]:
    def described(part: Part) -> dict[str, Any]:
        return {"name": part.name, "figures": part.figures, "settings": part.settings, "sources": part.sources}

    return {
        "description": profile.description,
        "tested_on": profile.tested_on,
        "allow_mhz": profile.allowed,
        "variables": profile.variables,
        "radios": [described(part) for part in profile.radios],
        "sensors": [described(part) for part in profile.sensors],
        "agent": vars(profile.settings),
    }


def _rows(document: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield keys and values. --set takes every key but the first three."""

    def row(key: str, value: object, source: str | None = None) -> tuple[str, str]:
        return key, json.dumps(value, default=_to_json, ensure_ascii=False) + (f"  # {source}" if source else "")

    yield from (row(key, document[key]) for key in ("description", "tested_on", "allow_mhz") if document[key])
    yield from (row(name, value) for name, value in document["variables"].items())
    for kind, plugin in (("radios", "driver."), ("sensors", "")):
        for number, part in enumerate(document[kind]):
            values = {f"{plugin}{key}": value for key, value in {"name": part["name"], **part["settings"]}.items()}
            for key, value in (values | part["figures"]).items():
                yield row(f"{kind}.{number}.{key}", value, part["sources"].get(key.removeprefix(plugin)))
    yield from (row(f"agent.{key}", value) for key, value in document["agent"].items() if value is not None)


def _to_json(value: Any) -> object:
    """Convert frequency ranges and TOML dates for JSON."""
    return list(value) if hasattr(value, "__iter__") else str(value)
