"""Surveys channels with a card of its own, and only while the mesh is quiet."""

import math
import threading
import time
from collections.abc import Collection

from fairmesh_agent.hardware.drivers import DriverError
from fairmesh_agent.hardware.wifi.monitor import Monitor
from fairmesh_agent.hardware.wifi.survey import Finding, Thresholds
from fairmesh_agent.protocol.messages import QuietPeriod

_DWELL_S = 0.02  # the counters go in whole milliseconds
_ROUND_S = 4.0
_MAX_AGE_S = 3 * _ROUND_S
_RETRY_S = 1.0


class Surveyor:
    """Takes the channel that has waited longest. It tunes ahead, so a slow card needs no longer a quiet period."""

    def __init__(self, monitor: Monitor, thresholds: Thresholds) -> None:
        self._monitor = monitor
        self._thresholds = thresholds
        self._changed = threading.Condition()
        self._quiet: list[tuple[float, float]] = []
        self._found: dict[int, tuple[float, Finding]] = {}
        self._closing = False
        self._thread = threading.Thread(target=self._work, name="wifi-survey", daemon=True)
        self._thread.start()

    @property
    def hush(self) -> QuietPeriod:
        return QuietPeriod(round(1.5 * _DWELL_S * 1e6), round(_ROUND_S / max(len(self._found), 1) * 1e6))

    def cover(self, channels_mhz: Collection[int]) -> None:
        unsensed = (-math.inf, Finding(False, ""))
        with self._changed:
            self._found = {mhz: self._found.get(mhz, unsensed) for mhz in channels_mhz}
            self._changed.notify()

    def quiet(self, start_s: float, until_s: float) -> None:
        now_s = time.monotonic()
        with self._changed:
            merged: list[tuple[float, float]] = []
            for low_s, high_s in sorted([*self._quiet, (start_s, until_s)]):
                if merged and low_s <= merged[-1][1]:
                    merged[-1] = (merged[-1][0], max(high_s, merged[-1][1]))
                elif high_s > now_s - _RETRY_S:
                    merged.append((low_s, high_s))
            self._quiet = merged
            self._changed.notify()

    def finding(self, mhz: int, now_s: float) -> Finding:
        if (found := self._found.get(mhz)) and now_s - found[0] <= _MAX_AGE_S:
            return found[1]
        return Finding(False, f"unsensed: not surveyed in the last {_MAX_AGE_S:g} s")

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join()

    def _work(self) -> None:
        failed = False
        while (mhz := self._next_channel()) is not None:
            try:
                if failed:
                    self._monitor.prepare()
                finding, failed = self._survey(mhz), False
            except DriverError as error:
                finding, failed = Finding(False, f"unsensed: {error}"), True
            with self._changed:
                if finding and mhz in self._found:
                    self._found[mhz] = (time.monotonic(), finding)
                if failed:
                    self._changed.wait_for(lambda: self._closing, _RETRY_S)

    def _next_channel(self) -> int | None:
        with self._changed:
            self._changed.wait_for(lambda: self._found or self._closing)
            return None if self._closing else min(self._found, key=lambda mhz: self._found[mhz][0])

    def _survey(self, mhz: int) -> Finding | None:
        """None if the mesh may have sent meanwhile."""
        self._monitor.tune(mhz)
        if not self._await_quiet():
            return None
        began_s, before = time.monotonic(), self._monitor.survey(mhz)
        time.sleep(_DWELL_S)
        after, ended_s = self._monitor.survey(mhz), time.monotonic()
        self._monitor.confirm(mhz)
        if not any(low_s <= began_s and ended_s <= high_s for low_s, high_s in self._quiet):
            return None
        return self._thresholds.judge(before and after and after.since(before))

    def _await_quiet(self) -> bool:
        with self._changed:
            while not self._closing:
                now_s = time.monotonic()
                starts_s = [low_s for low_s, high_s in self._quiet if max(low_s, now_s) + _DWELL_S < high_s]
                if starts_s and starts_s[0] <= now_s:
                    return True
                self._changed.wait(starts_s[0] - now_s if starts_s else None)
            return False
