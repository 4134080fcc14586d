"""A sweep's folder: what the sweep is, and a journal of the runs that are done."""

import fcntl
import json
import os
from pathlib import Path
from typing import Any

from fairmesh.formats.files.output import write_whole
from fairmesh.studies.perform import Entry, failed
from fairmesh_agent.common.errors import InputError

_DEFINITION = "sweep.json"
_JOURNAL = "journal.jsonl"


class Folder:
    """Held by one sweep at a time, until `close`."""

    def __init__(self, path: Path, definition: dict[str, Any]) -> None:
        self._path = path
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(path, os.O_RDONLY)
        except OSError as error:
            raise InputError(f"{path}: cannot be made a folder: {error.strerror}") from None
        try:
            self._claim(definition)
            self.entries = self._read_journal()
        except BaseException:
            self.close()
            raise

    def add(self, index: int, entry: Entry) -> None:
        with (self._path / _JOURNAL).open("a", encoding="utf-8") as journal:
            journal.write(json.dumps({"run": index, **entry}) + "\n")
        self.entries[index] = entry

    def close(self) -> None:
        os.close(self._lock)

    def _claim(self, definition: dict[str, Any]) -> None:
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{self._path}: another sweep is running in this folder") from None
        file = self._path / _DEFINITION
        if not file.exists():
            if any(not other.name.startswith(".") for other in self._path.iterdir()):
                raise InputError(f"{self._path}: holds other files and no sweep; give --out a new or empty folder")
            with write_whole(file) as stream:
                json.dump(definition, stream, indent=1)
            return
        try:
            held = dict(json.loads(file.read_bytes()))
        except (ValueError, TypeError):
            raise InputError(f"{file}: not a sweep's definition; give --out another folder") from None
        if differing := [key for key, value in definition.items() if held.get(key) != value]:
            raise InputError(
                f"{self._path}: holds a different sweep (other {', '.join(differing)}); give --out another folder"
            )

    def _read_journal(self) -> dict[int, Entry]:
        """A line that a crash tore is dropped, and its run is done again."""
        entries: dict[int, Entry] = {}
        line = b"\n"
        with (self._path / _JOURNAL).open("a+b") as journal:
            journal.seek(0)
            for line in journal:
                try:
                    record = json.loads(line)
                    entries[record["run"]] = {key: record[key] for key in failed("")}
                except (ValueError, TypeError, KeyError):
                    continue
            if not line.endswith(b"\n"):
                journal.write(b"\n")
        return entries
