"""Run or resume a sweep in its folder, with local processes or on a Dask cluster."""

import fcntl
import itertools
import json
import logging
import os
from collections.abc import Callable, Generator, Iterator
from concurrent import futures
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from fairmesh.formats.files.output import write_whole
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.planning.execution.processes import HelperError, HelperProcess
from fairmesh.studies.perform import Order, failed, perform
from fairmesh.studies.sweep import Sweep
from fairmesh.studies.tables import Entry, Runs, write_tables
from fairmesh_agent.common.errors import FairmeshError, InputError

Orders = Iterator[tuple[int, Order]]
Entries = Generator[tuple[int, Entry], None, None]

_NO_SCENARIO = Scenario(channels=(), nodes=())  # each order brings its own
_ATTEMPTS = 3
_WORKERS_DIED = "every worker that took this run died"
_MIN_QUEUED = 64
_DEFINITION = "sweep.json"
_JOURNAL = "journal.jsonl"


def with_stored_seeds(sweep: Sweep, path: Path) -> Sweep:
    """Add the folder's seeds to those that carry on from them. `SweepFolder` refuses whatever else does not fit."""
    try:
        stored = _seeds_of(json.loads((path / _DEFINITION).read_bytes())["seeds"])
    except (OSError, ValueError, TypeError, KeyError):
        return sweep
    if stored.start < sweep.seeds.start <= stored.stop <= sweep.seeds.stop:
        return replace(sweep, seeds=range(stored.start, sweep.seeds.stop))
    return sweep


def _seeds_of(stored: dict[str, int]) -> range:
    return range(stored["first"], stored["first"] + stored["count"])


def run_sweep(
    sweep: Sweep, path: Path, workers: int | str, on_progress: Callable[[int], None], on_notice: Callable[[str], None]
) -> Runs:
    """Do the missing and failed runs. `workers` is a number of local processes, or a Dask scheduler's address."""
    sweep.check()
    points = list(sweep.points(sweep.seeds))
    with closing(SweepFolder(path, sweep.definition())) as folder:
        done = {index for index, entry in folder.entries.items() if entry["status"] != "failed"}
        pending = [index for index in range(len(points)) if index not in done]
        finished = len(points) - len(pending)
        if done:
            on_notice(f"{path} holds {finished} of the {len(points)} runs already")
        on_progress(finished)
        orders = ((index, sweep.order(points[index])) for index in pending)
        if pending:
            entries = (
                run_locally(orders, workers) if isinstance(workers, int) else run_on_dask(orders, workers, on_notice)
            )
            with closing(entries):
                for count, (index, entry) in enumerate(entries, start=finished + 1):
                    folder.add(index, entry)
                    if entry["error"]:
                        scenario, policy, values, seed = points[index]
                        on_notice(f"{', '.join((scenario, policy, *values))}, seed {seed} failed: {entry['error']}")
                    on_progress(count)
        runs = [(point, folder.entries[index]) for index, point in enumerate(points)]
        write_tables(path, sweep, runs)
    if unrepeatable := sum(entry["machine"].get("repeatable") is False for _, entry in runs):
        on_notice(f"planning met its time limit in {unrepeatable} of the runs, which may differ on another machine")
    return runs


class SweepFolder:
    """A sweep's definition and its journal of finished runs. The folder stays locked until `close`."""

    def __init__(self, path: Path, definition: dict[str, Any]) -> None:
        self._path = path
        self._seeds = self._first_seeds = _seeds_of(definition["seeds"])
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
            group, place = divmod(index, len(self._seeds))
            journal.write(json.dumps({"run": index, "group": group, "seed": self._seeds[place], **entry}) + "\n")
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
            self._define(definition)
            return
        try:
            stored = dict(json.loads(file.read_bytes()))
            # An earlier release's policies lack the settings that were added since.
            stored["policies"] = [[name, Policy().model_dump() | one] for name, one in stored.get("policies", ())]
            seeds, first_seeds = _seeds_of(stored["seeds"]), stored.get("first_seeds", stored["seeds"])
            self._first_seeds = _seeds_of(first_seeds)
        except (ValueError, TypeError, KeyError):
            raise InputError(f"{file}: not a sweep's definition; give --out another folder") from None
        # An earlier release's runs have no figure that depends on the warm-up, so any suits them.
        agreed = {"warm_up_s": definition["warm_up_s"]} | stored | {"seeds": definition["seeds"]}
        if differing := [key for key, value in definition.items() if agreed.get(key) != value]:
            raise InputError(
                f"{self._path}: holds a different sweep (other {', '.join(differing)}); give --out another folder"
            )
        if seeds.start < self._seeds.start or seeds.stop > self._seeds.stop:
            first, stop = min(seeds.start, self._seeds.start), max(seeds.stop, self._seeds.stop)
            raise InputError(
                f"{self._path}: holds a different sweep (other seeds: {seeds.start} to {seeds[-1]}), and seeds can only"
                f" be added; give --first {first} --seeds {stop - first}, or give --out another folder"
            )
        if agreed != stored:
            self._define(definition | {"first_seeds": first_seeds})

    def _define(self, definition: dict[str, Any]) -> None:
        with write_whole(self._path / _DEFINITION) as stream:
            json.dump(definition, stream, indent=1)

    def _index_of(self, record: dict[str, Any]) -> int:
        """More seeds renumber the runs. An earlier release wrote only the number, among the folder's first seeds."""
        group, place = divmod(record["run"], len(self._first_seeds))
        seed = record.get("seed", self._first_seeds[place])
        return int(record.get("group", group)) * len(self._seeds) + self._seeds.index(seed)

    def _read_journal(self) -> dict[int, Entry]:
        """Read the finished runs. A line cut short by a crash is dropped, so its run is repeated."""
        entries: dict[int, Entry] = {}
        line = b"\n"
        with (self._path / _JOURNAL).open("a+b") as journal:
            journal.seek(0)
            for line in journal:
                try:
                    record = json.loads(line)
                    entries[self._index_of(record)] = {key: record[key] for key in failed("")}
                except (ValueError, TypeError, KeyError, ZeroDivisionError):
                    continue
            if not line.endswith(b"\n"):
                journal.write(b"\n")
        return entries


def run_locally(orders: Orders, jobs: int) -> Entries:
    """Yield runs as they finish.

    A standard process pool would lose every open run when one worker dies, and could not stop a solver on Ctrl-C.
    """
    children: list[HelperProcess] = []
    idle = SimpleQueue[HelperProcess]()
    running: dict[futures.Future[Entry], int] = {}
    with futures.ThreadPoolExecutor(jobs) as threads:
        try:
            while True:
                for index, order in itertools.islice(orders, jobs - len(running)):
                    if len(children) <= len(running):
                        children.append(HelperProcess("worker", [perform.__module__], lambda helper, reason: None))
                        idle.put(children[-1])
                    running[threads.submit(_perform_in_child, idle, order)] = index
                if not running:
                    return
                for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        finally:
            for child in children:
                child.close()


def _perform_in_child(idle: SimpleQueue[HelperProcess], order: Order) -> Entry:
    child = idle.get()
    try:
        for _ in range(_ATTEMPTS):
            try:
                child.ask(_NO_SCENARIO, {"order": order})
                entry: Entry | None = None
                while entry is None:
                    entry = child.receive(wait_s=1.0)
                return entry
            except (OSError, EOFError, HelperError):
                child.stop()
        return failed(_WORKERS_DIED)
    finally:
        idle.put(child)


def run_on_dask(orders: Orders, address: str, on_notice: Callable[[str], None]) -> Entries:
    """Yield runs as they finish. Dask reassigns a lost worker's runs, and closing cancels those not yet begun."""
    try:
        import distributed
    except ImportError:
        raise FairmeshError("--scheduler needs Dask: pip install 'fairmesh[dask]'") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler {address}: {error}") from None
    except OSError:
        raise FairmeshError(f"no Dask scheduler answers at {address}") from None
    try:
        if not (threads := sum(client.nthreads().values())):
            on_notice(f"the scheduler at {address} has no workers yet; waiting for one")
        running: dict[Any, int] = {}
        finished = distributed.as_completed(loop=client.loop)
        while True:
            for index, order in itertools.islice(orders, max(_MIN_QUEUED, 4 * threads) - len(running)):
                running[future := client.submit(perform, order, pure=False)] = index
                finished.add(future)
            if not running:
                return
            future = next(finished)
            try:
                entry = future.result()
            except distributed.KilledWorker:
                entry = failed(_WORKERS_DIED)
            yield running.pop(future), entry
    except FairmeshError:
        raise
    except Exception as error:
        raise FairmeshError(
            f"the cluster at {address} failed ({type(error).__name__}: {error}). Its scheduler and workers all need"
            " Fairmesh installed. The same command resumes the sweep"
        ) from None
    finally:
        client.close()
