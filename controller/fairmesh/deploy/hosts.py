"""Reads the list of hosts: how to reach each node, and how its agent is to run."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ValidationError

from fairmesh_agent.common.errors import InputError, suggest
from fairmesh_agent.hardware.profile.files import errors_at, read

# Narrower than what ssh takes, so that an address is never an option, a pattern or a template.
_ADDRESS = re.compile(
    r"(?:(?P<user>\w[\w.-]*)@)?(?:(?P<name>\w[\w.-]*)|\[(?P<ipv6>[0-9a-fA-F:.]+)\])(?::(?P<port>\d{1,5}))?", re.ASCII
)
_Texts = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]


class Settings(BaseModel, frozen=True, strict=True, extra="forbid"):
    """What a node's table may hold. All but `python` are the agent's flags of the same name."""

    controller: str | None = None
    profile: _Texts = []
    allow_mhz: _Texts = []
    set: _Texts = []
    tun: bool = False
    default_route: bool = False
    python: str = "/usr/bin/python3"


@dataclass(frozen=True)
class Host:
    node: str
    ssh: str
    """The address as the user wrote it."""
    name: str
    user: str | None
    port: int | None
    settings: Settings


def read_hosts(path: Path) -> list[Host]:
    with errors_at(str(path)):
        shared = read(path)
        nodes = shared.pop("nodes", None)
        if not nodes or not isinstance(nodes, dict):
            raise InputError('it lists no hosts; write [nodes], and under it lines such as roof = "pi@roof.example"')
        _settings(shared)
        hosts: dict[tuple[str, int | None], Host] = {}
        for node, own in nodes.items():
            with errors_at(f"node {node!r}"):
                host = _host(node, own if isinstance(own, dict) else {"ssh": own}, shared)
                if (first := hosts.setdefault((host.name.lower(), host.port), host)) is not host:
                    raise InputError(f"{host.ssh} is the host of {first.node!r} already, and a host runs one agent")
    return list(hosts.values())


def choose(hosts: list[Host], only: Collection[str], skipped: Collection[str]) -> list[Host]:
    listed = [host.node for host in hosts]
    for flag, nodes in (("--node", only), ("--skip", skipped)):
        for node in nodes:
            if node not in listed:
                raise InputError(f"{flag}: the list of hosts has no node {node!r}; {suggest(node, listed)}")
    chosen = [host for host in hosts if (not only or host.node in only) and host.node not in skipped]
    if not chosen:
        raise InputError("--skip leaves no node")
    return chosen


def _host(node: str, own: dict[str, Any], shared: dict[str, Any]) -> Host:
    ssh = own.pop("ssh", None)
    if ssh is None:
        raise InputError('it has no address; add ssh = "[USER@]HOST[:PORT]", and put an id with a dot in quotes')
    address = _ADDRESS.fullmatch(ssh) if isinstance(ssh, str) else None
    if not address or not 0 < int(address["port"] or 22) < 2**16:
        raise InputError(f"expected one host as [USER@]HOST[:PORT], with an IPv6 address in brackets, not {ssh!r}")
    port = int(address["port"]) if address["port"] else None
    return Host(node, ssh, address["name"] or address["ipv6"], address["user"], port, _settings(shared | own))


def _settings(values: dict[str, Any]) -> Settings:
    for key in values:
        if key not in Settings.model_fields:
            raise InputError(f"unknown key {key!r}; {suggest(key, Settings.model_fields)}")
    try:
        settings = Settings.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{first['loc'][0]}: {first['msg'].replace('valid list', 'string or a list')}") from None
    if not re.fullmatch(r"/[\w./+-]+", settings.python, re.ASCII):
        raise InputError(f"python: expected a plain absolute path such as /usr/bin/python3, not {settings.python!r}")
    return settings
