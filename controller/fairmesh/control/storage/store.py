"""Stores the controller's state, its last plans and a history of events, in SQLite."""

import fcntl
import json
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from fairmesh.control.storage.records import (
    HistoryEntry,
    Save,
    StoredPlan,
    StoredState,
    pack_plan,
    pack_state,
    unpack_plan,
    unpack_state,
)
from fairmesh_agent.common.errors import FairmeshError, InputError

SCHEMA_VERSION = 1
MAX_PLANS = 4
MAX_EVENTS = 20_000

_APPLICATION_ID = int.from_bytes(b"FMsh")
_MAGIC = b"SQLite format 3\0"
_SCHEMA = f"""
BEGIN;
CREATE TABLE state (id INTEGER PRIMARY KEY CHECK (id = 1), record BLOB NOT NULL);
CREATE TABLE plans (id INTEGER PRIMARY KEY, epoch INTEGER NOT NULL UNIQUE, record BLOB NOT NULL);
CREATE TABLE events (
    id INTEGER PRIMARY KEY, time_s REAL NOT NULL, level TEXT NOT NULL, event TEXT NOT NULL, details TEXT NOT NULL
);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class StoreError(FairmeshError):
    """The store cannot be used just now."""


class Store:
    """A database file that only one controller can hold at a time. With no path, it is kept in memory."""

    def __init__(self, path: Path | None = None) -> None:
        self._name = str(path or "in memory")
        self._path = path and path.resolve()
        self._damage: str | None = None
        self._latest: tuple[StoredState | None, StoredPlan | None] = (None, None)
        """What was last read or written, from which a lost file is made again."""
        self._in_use = threading.Lock()
        self._resources = ExitStack()
        self._closed = False
        was_used = self._path is not None and (self._path.exists() or _lock_path(self._path).exists())
        self.loss: str | None = None
        """Set once the file has been found missing or empty, though a controller had used it."""
        if self._open() and was_used:
            self.loss = f"store {self._name} was missing or empty at the start, so the policy is that of the flags"

    def load(self) -> tuple[StoredState | None, StoredPlan | None]:
        with _translating_errors(self._name):
            self._latest = _load(self._db)
        return self._latest

    def save(
        self,
        state: StoredState | None,
        plan: StoredPlan | None,
        events: Sequence[HistoryEntry],
        durable: bool = False,
    ) -> None:
        """Write all or nothing. The arguments are the fields of `Save`."""
        self.restore_if_lost()
        with self._in_use:
            self._write(state, plan, events, durable)

    def restore_if_lost(self) -> None:
        """If the file has been deleted or emptied, make it again with the last state and plan. Its history is gone."""
        with self._in_use, _translating_errors(self._name):
            if self._path is None or self._closed:
                return
            found = self._path.stat() if self._path.exists() else None
            if found and found.st_size and found.st_ino == self._inode:
                return
            if found and found.st_size:
                raise StoreError(f"store {self._name} has been replaced by another file; restart to take that one")
            self._resources.close()
            for suffix in ("", "-wal", "-shm"):
                self._path.with_name(self._path.name + suffix).unlink(missing_ok=True)
            try:
                self._open()
                self._damage = None
                self._write(*self._latest, [], durable=True)
            except FairmeshError:
                self._path.unlink(missing_ok=True)  # so that the next call tries again
                raise
            when = time.strftime("%Y-%m-%d %H:%M:%S")
            self.loss = f"store {self._name} was deleted or emptied; it was made again at {when}, without its history"

    def try_save(self, save: Save) -> FairmeshError | None:
        """Save, and return any error for `ControllerCore.saved`."""
        try:
            self.save(*save)
        except FairmeshError as error:
            return error
        return None

    def history(self) -> list[HistoryEntry]:
        return _history(self._db)

    def copy(self) -> "Store":
        """Return a snapshot in memory."""
        other = Store()
        self._db.backup(other._db)
        return other

    def close(self) -> None:
        # A write that is stuck on the disk must not keep the process from ending.
        if self._in_use.acquire(timeout=1):
            self._closed = True
            self._resources.close()
            self._in_use.release()

    def _open(self) -> bool:
        """Returns whether the store is new."""
        path = self._path
        with ExitStack() as stack, _translating_errors(self._name):
            if path:
                _check_regular_file(path, self._name)
                path.parent.mkdir(parents=True, exist_ok=True)
                _lock(stack, path, self._name)
            is_new = not (path and _is_sound_store(path, self._name))
            connection = sqlite3.connect(path or ":memory:", timeout=0.05, check_same_thread=False)
            self._db = stack.enter_context(closing(connection))
            # With a write-ahead log, a reader of the history never holds up the controller.
            self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = 8388608")
            if is_new:
                self._db.executescript(_SCHEMA)
            self._inode = path.stat().st_ino if path else 0
            self._resources = stack.pop_all()
        return is_new

    def _write(
        self, state: StoredState | None, plan: StoredPlan | None, events: Sequence[HistoryEntry], durable: bool
    ) -> None:
        if self._damage:
            raise StoreError(self._damage)
        db, now_s = self._db, time.time()
        rows = [(now_s + at_s, level, name, json.dumps(details)) for at_s, level, name, details in events]
        try:
            with _translating_errors(self._name):
                db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
                with db:
                    if state:
                        db.execute("REPLACE INTO state VALUES (1, ?)", (pack_state(state),))
                    if plan:
                        db.execute("DELETE FROM plans WHERE epoch = ?", (plan.epoch,))
                        db.execute("DELETE FROM plans WHERE id <= (SELECT max(id) FROM plans) - ?", (MAX_PLANS - 1,))
                        db.execute("INSERT INTO plans VALUES (NULL, ?, ?)", (plan.epoch, pack_plan(plan)))
                    db.executemany("INSERT INTO events VALUES (NULL, ?, ?, ?, ?)", rows)
                    db.execute("DELETE FROM events WHERE id <= (SELECT max(id) FROM events) - ?", (MAX_EVENTS,))
        except InputError as error:
            self._damage = str(error)
            raise StoreError(self._damage) from None
        self._latest = (state or self._latest[0], plan or self._latest[1])


def read_history(path: Path) -> list[HistoryEntry]:
    """The store's events, oldest first. It is safe to call while a controller uses the store."""
    with _translating_errors(str(path)):
        if not path.exists():
            raise InputError(f"store {path}: no such file")
        _check_regular_file(path, str(path))
        with closing(_read_only(path)) as db:
            return _history(db) if _has_schema(db, str(path)) else []


def _history(db: sqlite3.Connection) -> list[HistoryEntry]:
    rows = db.execute("SELECT time_s, level, event, details FROM events ORDER BY id")
    return [
        HistoryEntry(float(at_s), str(level), str(name), dict(json.loads(details)))
        for at_s, level, name, details in rows
    ]


def _load(db: sqlite3.Connection) -> tuple[StoredState | None, StoredPlan | None]:
    state = db.execute("SELECT record FROM state").fetchone()
    plan = db.execute("SELECT record FROM plans ORDER BY id DESC LIMIT 1").fetchone()
    return state and unpack_state(state[0]), plan and unpack_plan(plan[0])


def _lock_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.lock")


def _lock(stack: ExitStack, path: Path, name: str) -> None:
    # A file of its own, since closing any descriptor of the database would drop SQLite's locks.
    file = stack.enter_context(_lock_path(path).open("ab"))
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise StoreError(f"store {name} is in use by another controller; stop that one, or choose another") from None


def _check_regular_file(path: Path, name: str) -> None:
    if path.exists() and not path.is_file():
        raise InputError(f"store {name}: not a regular file")
    # SQLite takes a file of one byte for an empty database, and writes over it.
    if path.exists() and 0 < path.stat().st_size < len(_MAGIC):
        raise _not_a_store(name)


def _read_only(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)


def _is_sound_store(path: Path, name: str) -> bool:
    """Check the file through a read-only connection. Returns False if it is missing or empty."""
    if not (path.exists() and path.stat().st_size):
        return False
    with closing(_read_only(path)) as db:
        if not _has_schema(db, name):
            return False
        if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise ValueError(verdict.splitlines()[-1])
        _load(db)
        return True


def _has_schema(db: sqlite3.Connection, name: str) -> bool:
    owner, version = (db.execute(f"PRAGMA {key}").fetchone()[0] for key in ("application_id", "user_version"))
    if not (owner or version or db.execute("SELECT 1 FROM sqlite_master").fetchone()):
        return False
    if owner != _APPLICATION_ID:
        raise _not_a_store(name)
    if version != SCHEMA_VERSION:
        raise InputError(
            f"store {name} has schema version {version}, and this Fairmesh reads {SCHEMA_VERSION}; "
            "it was left as it is: upgrade, or choose another store"
        )
    return True


def _not_a_store(name: str) -> InputError:
    return InputError(f"{name} is no Fairmesh store; it was left as it is: choose another path")


@contextmanager
def _translating_errors(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(f"store {name}: {error.strerror}") from None
    except (sqlite3.Error, ValueError, TypeError, KeyError) as error:
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
        if code not in _DAMAGE:
            raise StoreError(f"store {name}: {error}") from None
        what = "no Fairmesh store, or a damaged one" if code == sqlite3.SQLITE_NOTADB else "damaged"
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"store {name} is {what} ({cause}); it was left as it is: move it away, or choose another"
        ) from None
