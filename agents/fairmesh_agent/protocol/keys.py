"""Reads the key file that authenticates a node, an operator or the controller."""

import json
import os
import stat
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from zmq.utils import z85

from fairmesh_agent.common.errors import InputError

KEY_VERSION = 1
_MAX_BYTES = 64 * 1024
_OWNERS = {"node": "a node's", "operator": "an operator's", "controller": "the controller's"}


@dataclass(frozen=True)
class Key:
    """`secret` and `controller_public` are CURVE keys in Z85."""

    role: str
    name: str
    secret: str = field(repr=False)
    controller_public: str


def is_curve_key(text: object) -> bool:
    with suppress(Exception):  # z85 fails in a different way for each kind of damage
        return isinstance(text, str) and len(z85.decode(text.encode())) == 32
    return False


def parse_versioned(path: Path, data: bytes, kind: str) -> dict[str, Any]:
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or "version" not in document:
        raise InputError(f"{path} is no {kind} from `fairmesh keys`")
    if document["version"] != KEY_VERSION:
        raise InputError(f"{path} has version {document['version']!r}, and this release reads {KEY_VERSION}")
    return document


def read_key(path: Path, role: str) -> Key:
    try:
        with path.open("rb") as stream:
            mode, data = os.fstat(stream.fileno()).st_mode, stream.read(_MAX_BYTES)
    except OSError as error:
        raise InputError(f"{path}: the key cannot be read: {error.strerror}") from None
    document = parse_versioned(path, data, "key file")
    owner, name, secret, controller = (document.get(part) for part in ("role", "name", "secret", "controller_public"))
    if not (str(owner) in _OWNERS and isinstance(name, str) and is_curve_key(secret) and is_curve_key(controller)):
        raise InputError(f"{path} is damaged, or is no key file from `fairmesh keys`")
    if owner != role:
        raise InputError(f"{path} is {_OWNERS[str(owner)]} key, and {_OWNERS[role]} is needed here")
    # A systemd credential is private, but shows its access list in the group's bits.
    is_credential = str(path.parent) == os.environ.get("CREDENTIALS_DIRECTORY")
    if mode & (stat.S_IRWXO | stat.S_IWGRP) or (mode & stat.S_IRGRP and not is_credential):
        raise InputError(f"{path} holds a secret, and other users have access to it; run `chmod 600` on it")
    return Key(role, name, str(secret), str(controller))
