"""Writes logs, traces and captures from a thread, so that no reader or disk can hold up an event loop."""

import os
import select
import stat
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

MAX_QUEUED_BYTES = 8 * 2**20

_RETRY_S = 0.2
_STALLED_S = 1.0
_MAX_CLOSING_S = 3.0
_FILE_BATCH_BYTES = 2**18


class Writer:
    """A bounded queue of records, such as lines, in front of the descriptor `fd`. Any thread may write.

    While writes fail or the queue is full, new records are dropped whole and counted. Their place is taken by
    `gap_note(count, reason)`. `on_gap` is told the reason as a gap opens. A descriptor that is `owned` is closed at
    the end, and its file is cut back to whole records after a failed write.
    """

    def __init__(
        self,
        fd: int,
        gap_note: Callable[[int, str], bytes],
        on_gap: Callable[[str], object] = lambda _: None,
        owned: bool = True,
        max_queued_bytes: int = MAX_QUEUED_BYTES,
    ) -> None:
        self.lost = 0
        self.error: str | None = None
        """Why the last write failed, or None. It is tried again until it succeeds."""
        self._fd, self._owned = fd, owned
        self._gap_note, self._on_gap = gap_note, on_gap
        self._max_queued_bytes = max_queued_bytes
        self._is_file = stat.S_ISREG(os.fstat(fd).st_mode)
        self._queue = deque[bytes]()
        self._queued_bytes = 0  # with the batch that is being written
        self._gap_records, self._gap_reason = 0, ""
        self._progress_s = time.monotonic()
        self._closed = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, name=f"writer of descriptor {fd}", daemon=True)
        self._thread.start()

    def write(self, record: bytes) -> bool:
        """Queue the record without blocking, or return False if it is dropped."""
        with self._changed:
            # A gap stays open until half the queue is free, or a slow reader would get a note for every record.
            room_bytes = self._max_queued_bytes // (2 if self._gap_records else 1)
            if not self.error and self._queued_bytes < room_bytes:
                self._end_gap()
                self._add(record)
                return True
            self.lost += 1
            self._gap_records += 1
            if self._gap_records > 1:
                return False
            reason = self._gap_reason = self.error or self._slowness()
        self._on_gap(reason)
        return False

    def trouble(self, name: str) -> str | None:
        """Describe, for an operator, what is or was wrong with writing the lines of `name`."""
        if reason := self.error or (self._is_stalled() and self._slowness()):
            return f"{name} cannot be written: {reason}; lines lost so far: {self.lost}"
        return f"{name} has gaps: {self._gap_reason}; lines lost so far: {self.lost}" if self.lost else None

    def close(self) -> None:
        """Wait for the queue to be written, but only briefly if the reader or disk is not taking it."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        deadline_s = time.monotonic() + _MAX_CLOSING_S
        while self._thread.is_alive() and not self._is_stalled() and time.monotonic() < deadline_s:
            self._thread.join(0.05)

    def _slowness(self) -> str:
        return "the disk is too slow" if self._is_file else "its reader is not keeping up"

    def _is_stalled(self) -> bool:
        return self._queued_bytes > 0 and time.monotonic() > self._progress_s + _STALLED_S

    def _add(self, record: bytes) -> None:
        if not self._queued_bytes:
            self._progress_s = time.monotonic()
        self._queue.append(record)
        self._queued_bytes += len(record)
        self._changed.notify()

    def _end_gap(self) -> None:
        if count := self._gap_records:
            self._gap_records = 0
            self._add(self._gap_note(count, self._gap_reason))

    def _run(self) -> None:
        while (batch := self._next_batch()) and self._write_batch(batch):
            with self._changed:
                self._queued_bytes -= len(batch)
                self.error, self._progress_s = None, time.monotonic()
        if self._owned:
            with suppress(OSError):
                os.close(self._fd)

    def _next_batch(self) -> bytes:
        # A pipe takes up to PIPE_BUF bytes whole or not at all, so no other process can cut into a line.
        limit_bytes = _FILE_BATCH_BYTES if self._is_file else select.PIPE_BUF
        batch = bytearray()
        with self._changed:
            if not self._queue:
                self._end_gap()
            self._changed.wait_for(lambda: self._queue or self._closed)
            while self._queue and (not batch or len(batch) + len(self._queue[0]) <= limit_bytes):
                batch += self._queue.popleft()
        return bytes(batch)

    def _write_batch(self, batch: bytes) -> bool:
        """Keep trying, and return False only if a write fails after `close`."""
        done = 0
        while done < len(batch):
            is_last_try = self._closed
            try:
                done += os.write(self._fd, batch[done:])
            except BlockingIOError:
                poller = select.poll()
                poller.register(self._fd, select.POLLOUT)
                poller.poll()
            except OSError as error:
                self.error, self._progress_s = error.strerror or str(error), time.monotonic()
                if done and self._owned and self._is_file:
                    with suppress(OSError):
                        whole_bytes = os.lseek(self._fd, 0, os.SEEK_CUR) - done
                        os.ftruncate(self._fd, whole_bytes)
                        os.lseek(self._fd, whole_bytes, os.SEEK_SET)
                        done = 0
                if is_last_try:
                    return False
                time.sleep(_RETRY_S)
        return True
