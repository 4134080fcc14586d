"""Where a sweep's runs are done: in local processes, or on a Dask cluster. Both yield entries as they finish."""

import itertools
import logging
from collections.abc import Callable, Generator, Iterator
from concurrent import futures
from queue import SimpleQueue
from typing import Any

from fairmesh.model.scenario import Scenario
from fairmesh.planning.execution.processes import HelperProcess
from fairmesh.studies.perform import Entry, Order, failed, perform
from fairmesh_agent.common.errors import FairmeshError, InputError

Orders = Iterator[tuple[int, Order]]
Entries = Generator[tuple[int, Entry], None, None]

_ATTEMPTS = 3
_KILLS_WORKERS = "every worker that took this run died"
_LEAST_QUEUED = 64


def run_locally(orders: Orders, jobs: int) -> Entries:
    """A process pool would lose every open run with one worker, and could not stop a solver on Ctrl-C."""
    children: list[HelperProcess] = []
    idle = SimpleQueue[HelperProcess]()
    running: dict[futures.Future[Entry], int] = {}
    with futures.ThreadPoolExecutor(jobs) as threads:
        try:
            while True:
                for index, order in itertools.islice(orders, jobs - len(running)):
                    if len(children) <= len(running):
                        # Each order brings its own scenario.
                        children.append(HelperProcess(perform.__module__, Scenario(channels=(), nodes=())))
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
                channel = child.channel()
                channel.send(order)
                entry: Entry | None = None
                while entry is None:
                    entry = channel.receive(wait_s=1.0)
                return entry
            except (OSError, EOFError):
                child.replace()
        return failed(_KILLS_WORKERS)
    finally:
        idle.put(child)


def run_on_dask(orders: Orders, address: str, on_notice: Callable[[str], None]) -> Entries:
    """The scheduler gives a lost worker's runs to another. Leaving takes back the runs that have not begun."""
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
            for index, order in itertools.islice(orders, max(_LEAST_QUEUED, 4 * threads) - len(running)):
                running[future := client.submit(perform, order, pure=False)] = index
                finished.add(future)
            if not running:
                return
            future = next(finished)
            try:
                entry = future.result()
            except distributed.KilledWorker:
                entry = failed(_KILLS_WORKERS)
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
