"""Works out the files that each node gets: its key, its profiles and its unit. Nothing here reaches a node."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fairmesh.control.transport.keyring import KeyEntry, Keyring
from fairmesh.deploy.hosts import Host, Settings
from fairmesh.model.scenario import Scenario
from fairmesh_agent.common.errors import InputError, suggest
from fairmesh_agent.hardware.frequencies import Ranges, parse_ranges
from fairmesh_agent.hardware.profile import Profile, named_profiles
from fairmesh_agent.hardware.profile.files import SHIPPED, errors_at, find, read
from fairmesh_agent.protocol.endpoints import resolve_endpoint
from fairmesh_agent.protocol.keys import read_key

# playbook/library/fairmesh_node.py puts the files there. A controller on the same machine has other folders.
_FOLDER = "/etc/fairmesh-agent"
_PROGRAM = "/opt/fairmesh-agent/current/bin/fairmesh-agent"


@dataclass(frozen=True)
class Configuration:
    files: dict[str, str]
    """The text of each file in the node's folder, by name."""
    unit: str
    doctor: list[str]
    """The flags for `fairmesh-agent doctor`."""


def configure(scenario: Scenario, hosts: list[Host], hosts_path: Path, keys: Path) -> dict[str, Configuration]:
    """Check all that can be checked without the nodes, and return each one's configuration."""
    ids, entries, configurations = {node.id for node in scenario.nodes}, Keyring(keys).entries(), {}
    for host in hosts:
        with errors_at(f"{hosts_path}: node {host.node!r}"):
            if host.node not in ids:
                raise InputError(f"the scenario has no such node; {suggest(host.node, ids)}")
            files = {"node.key": _key(host.node, keys, entries)}
            flags = [f"--key={_FOLDER}/node.key", f"--controller={_controller(host.settings)}"]
            flags += _radio_flags(host, hosts_path.absolute(), files)
            if host.settings.default_route and not host.settings.tun:
                raise InputError("default_route has no meaning without tun = true")
            flags += ["--tun=fm0"] * host.settings.tun
            unit = _unit([*flags, *["--default-route"] * host.settings.default_route])
            configurations[host.node] = Configuration(files, unit, flags)
    return configurations


def _key(node: str, folder: Path, entries: list[KeyEntry]) -> str:
    for entry in entries:
        if (entry.role, entry.name, entry.revoked) == ("node", node, False):
            path = folder / entry.file
            if (owner := read_key(path, "node").name) != node:
                raise InputError(f"{path} holds the key of {owner!r}")
            return path.read_text()
    raise InputError(f"{folder} has no valid key for it; `fairmesh keys add node ID` makes one")


def _controller(settings: Settings) -> str:
    if not settings.controller:
        raise InputError('say where it finds the controller, with controller = "HOST:PORT" above [nodes]')
    with errors_at("controller"):
        endpoint = resolve_endpoint(settings.controller)
        if not re.fullmatch(r"tcp://(?!0\.0\.0\.0:)[\w.:\[\]-]+:[1-9]\d*", endpoint, re.ASCII):
            raise InputError(f"expected the HOST:PORT at which the node reaches it, not {settings.controller!r}")
    return endpoint


def _radio_flags(host: Host, hosts_path: Path, files: dict[str, str]) -> list[str]:
    settings = host.settings
    if not settings.profile:
        raise InputError('it has no profile; write profile = "NAME" above [nodes], or in its own table')
    if any("\0" in text for text in (*settings.profile, *settings.set)):
        raise InputError("a profile or setting holds a NUL character")
    with errors_at("allow_mhz"):
        ranges = [one for text in settings.allow_mhz for one in parse_ranges(text)]
    paths = []
    for name in settings.profile:
        with errors_at(f"profile {name}"):
            paths.append(named_profiles().get(name) or find(name, hosts_path))
    names = [path.stem if path.parent == SHIPPED else str(path) for path in paths]
    profile = Profile(names, host.node, settings.set, Ranges(ranges) if ranges else None)
    profile.require_radios_and_sensors()
    for part in profile.radios:
        if profile.allowed is None and part.kind().physical:
            raise InputError(f'{part.name} may reach the air; list where it may send, as allow_mhz = "LOW-HIGH"')
    flags = [f"--profile={_carry(path, files)}" for path in paths]
    return flags + [f"--allow-mhz={text}" for text in settings.allow_mhz] + [f"--set={text}" for text in settings.set]


def _carry(path: Path, files: dict[str, str]) -> str:
    """Add a profile of the user's own to `files`, with those that it extends. Returns its name on the node."""
    if path.parent == SHIPPED:
        return path.stem
    document = read(path)
    bases = document.get("extends", [])
    document["extends"] = [
        _carry(find(str(one), path), files) for one in ([bases] if isinstance(bases, str) else bases)
    ]
    name = f"{len(files)}-{re.sub(r'[^A-Za-z0-9-]+', '_', path.stem)[:40]}.toml"
    files[name] = "".join(f"{key} = {_toml(value)}\n" for key, value in document.items())
    return f"{_FOLDER}/{name}"


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
    return str(value)


def _unit(flags: list[str]) -> str:
    """The example unit, with this node's command."""
    command = "ExecStart=" + " ".join([_PROGRAM, *map(_quoted, flags)])
    lines = Path(__file__).with_name("fairmesh-agent.service").read_text().splitlines()
    kept = (line for line in lines if not line.startswith(("#", "Environment=")))
    return "".join(f"{command if line.startswith('ExecStart=') else line}\n" for line in kept)


def _quoted(word: str) -> str:
    """One argument in which systemd expands nothing. See "Command lines" in systemd.service(5)."""
    escaped = "".join(
        chr(byte) if 32 <= byte < 127 and byte not in b'"\\' else rf"\x{byte:02x}" for byte in word.encode()
    )
    return '"' + escaped.replace("%", "%%").replace("$", "$$") + '"'
