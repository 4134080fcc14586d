"""A testbed's folder of keys. The controller reads only its own secret and the list of public keys."""

import fcntl
import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Literal

import zmq
from pydantic import BaseModel, TypeAdapter, ValidationError

from fairmesh_agent.common.errors import InputError, suggest
from fairmesh_agent.protocol.keys import KEY_VERSION, Key, parse_versioned, read_key

Role = Literal["node", "operator"]

_PLAIN_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")


class KeyEntry(BaseModel, frozen=True, strict=True, extra="forbid"):
    role: Role
    name: str
    public: str
    file: str
    """The file with its secret key, relative to the folder."""
    revoked: bool = False


_ENTRIES = TypeAdapter(list[KeyEntry])


class Keyring:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.list_path = folder / "public.json"
        self._secret_path = folder / "controller.key"

    def controller_key(self) -> Key:
        return read_key(self._secret_path, "controller")

    def entries(self) -> list[KeyEntry]:
        path = self.list_path
        try:
            data, mode = path.read_bytes(), path.stat().st_mode
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}; `fairmesh keys make SCENARIO` makes keys") from None
        if mode & 0o022:
            raise InputError(f"{path} decides who is let in, and other users can change it; run `chmod 600` on it")
        try:
            return _ENTRIES.validate_python(parse_versioned(path, data, "list of keys").get("keys"))
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(f"{path}, {'.'.join(map(str, ('keys', *first['loc'])))}: {first['msg']}") from None

    def make(self, nodes: Iterable[str], operators: Iterable[str]) -> list[KeyEntry]:
        """Create the folder if need be, and issue a key to each name that never had one. Returns the new keys."""
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with self._locked():
            if not self.list_path.exists():
                if not self._secret_path.exists():
                    public, secret = _new_pair()
                    _create(self._secret_path, Key("controller", "controller", secret, public))
                self._save([])
            entries = self.entries()
            had = {(entry.role, entry.name) for entry in entries}
            wanted: list[tuple[Role, str]] = [("node", name) for name in nodes]
            wanted += [("operator", name) for name in operators]
            return self._issue(entries, [owner for owner in dict.fromkeys(wanted) if owner not in had])

    def add(self, role: Role, name: str) -> KeyEntry:
        with self._locked():
            entries = self.entries()
            if any((entry.role, entry.name, entry.revoked) == (role, name, False) for entry in entries):
                raise InputError(f"{role} {name!r} has a key already; revoke that one first")
            return self._issue(entries, [(role, name)])[0]

    def revoke(self, role: Role, name: str) -> list[KeyEntry]:
        with self._locked():
            entries = self.entries()
            own = [entry for entry in entries if (entry.role, entry.name) == (role, name)]
            if not own:
                hint = suggest(name, {entry.name for entry in entries if entry.role == role})
                raise InputError(f"{self.list_path} lists no {role} {name!r}; {hint}")
            revoked = {entry: entry.model_copy(update={"revoked": True}) for entry in own}
            self._save([revoked.get(entry, entry) for entry in entries])
            return list(revoked.values())

    def _issue(self, entries: list[KeyEntry], owners: list[tuple[Role, str]]) -> list[KeyEntry]:
        controller_public = self.controller_key().controller_public
        used = {entry.file.casefold() for entry in entries}
        issued: list[KeyEntry] = []
        try:
            for role, name in owners:
                if not name:
                    raise InputError(f"the {role}'s name is empty")
                file = self._unused_file(f"{role}s/{_file_stem(name)}", used)
                public, secret = _new_pair()
                _create(self.folder / file, Key(role, name, secret, controller_public))
                issued.append(KeyEntry(role=role, name=name, public=public, file=file))
        finally:
            if issued:
                self._save(entries + issued)
        return issued

    def _unused_file(self, stem: str, used: set[str]) -> str:
        """A file name that is unused even on a file system that ignores case."""
        file, number = f"{stem}.key", 1
        while file.casefold() in used or os.path.lexists(self.folder / file):
            number += 1
            file = f"{stem}+{number}.key"
        used.add(file.casefold())
        return file

    def _save(self, entries: list[KeyEntry]) -> None:
        """A running controller sees the old list or the new, never a part. The owner stays, so that it can read it."""
        lines = ",\n".join(json.dumps(entry.model_dump()) for entry in entries)
        draft = self.list_path.with_suffix(".part")
        draft.unlink(missing_ok=True)
        with open(draft, "x", opener=_private) as stream:
            stream.write(f'{{"version": {KEY_VERSION}, "keys": [\n{lines}\n]}}\n')
            stream.flush()
            os.fsync(stream.fileno())
        if os.geteuid() == 0 and self.list_path.exists():
            before = self.list_path.stat()
            os.chown(draft, before.st_uid, before.st_gid)
        draft.replace(self.list_path)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        try:
            descriptor = os.open(self.folder, os.O_RDONLY | os.O_DIRECTORY)
        except OSError as error:
            raise InputError(f"{self.folder}: {error.strerror}; `fairmesh keys make SCENARIO` makes keys") from None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)


def _new_pair() -> tuple[str, str]:
    public, secret = zmq.curve_keypair()
    return public.decode(), secret.decode()


def _file_stem(name: str) -> str:
    if _PLAIN_NAME.fullmatch(name):
        return name
    readable = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40] or "id"
    return f"{readable}+{hashlib.sha256(name.encode(errors='backslashreplace')).hexdigest()[:8]}"


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _create(path: Path, key: Key) -> None:
    path.parent.mkdir(mode=0o700, exist_ok=True)
    with open(path, "x", opener=_private) as stream:
        stream.write(json.dumps({"version": KEY_VERSION, **asdict(key)}, indent=1) + "\n")
