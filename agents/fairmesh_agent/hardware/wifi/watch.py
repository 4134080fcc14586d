"""Tracks the kernel's rules and radar events in a thread, since a query blocks while a card retunes."""

import os
import select
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.frequencies import Range
from fairmesh_agent.hardware.wifi.nl80211 import Nl80211
from fairmesh_agent.hardware.wifi.rules import RADAR_BAN_S, Rule

_RETRY_S = 1.0


def interface_names(setting: object) -> list[str]:
    names = [setting] if isinstance(setting, str) else setting
    if not (isinstance(names, list | tuple) and all(isinstance(name, str) and name for name in names)):
        raise InputError(f'interfaces must be a list of names, such as ["wlan0"], not {setting!r}')
    if len(set(names)) < len(names):
        raise InputError(f"interfaces names one twice: {', '.join(names)}")
    return list(names)


class RuleWatcher:
    """Other threads may read the attributes, which are replaced and never changed in place."""

    def __init__(self, names: Sequence[str]) -> None:
        self.rules: dict[str, dict[int, Rule]] = {}
        """The rules, by interface and centre in MHz. An interface whose rules cannot be read is left out."""
        self.radar_until_s: dict[Range, float] = {}
        self.changed_s = time.monotonic()
        self._names = names
        with ExitStack() as stack:
            try:
                self._events = stack.enter_context(closing(Nl80211()))
                self._events.subscribe()  # before the rules are read, so that no change is missed
                self._kernel = stack.enter_context(closing(Nl80211()))
            except OSError as error:
                raise InputError(f"{', '.join(names)}: {error.strerror}") from None
            if trouble := self._read_rules():
                raise InputError(trouble)
            self._stopped, self._stop = os.pipe()
            stack.callback(os.close, self._stopped)
            self._resources = stack.pop_all()
        self._thread = threading.Thread(target=self._run, name="wifi-rules", daemon=True)
        self._thread.start()

    def close(self) -> None:
        if self._stop >= 0:
            os.close(self._stop)
            self._stop = -1
            self._thread.join()
            self._resources.close()

    def _run(self) -> None:
        poller = select.poll()
        poller.register(self._stopped, select.POLLIN)
        poller.register(self._events, select.POLLIN)
        outdated = False
        try:
            while True:
                wait_ms = 0 if outdated else _RETRY_S * 1000 if len(self.rules) < len(self._names) else None
                ready = dict(poller.poll(wait_ms))
                if self._stopped in ready:
                    return
                if ready:
                    outdated |= self._take_events()
                else:
                    outdated = False
                    self._read_rules()
        finally:
            self.rules = {}  # with nobody watching, nothing is allowed

    def _take_events(self) -> bool:
        """Read the events, and return whether the rules may have changed. A socket error means lost events."""
        with suppress(OSError):
            changes = list(self._events.changes())
            if spans := [span for change in changes for span in change]:
                self.changed_s = now_s = time.monotonic()
                self.radar_until_s = self.radar_until_s | dict.fromkeys(spans, now_s + RADAR_BAN_S)
            return bool(changes)
        return True

    def _read_rules(self) -> str | None:
        rules, trouble = {}, None
        for name in self._names:
            try:
                rules[name] = self._kernel.rules(self._kernel.find(name))
            except OSError as error:
                trouble = f"{name}: {error.strerror}"
        if rules != self.rules:
            self.changed_s, self.rules = time.monotonic(), rules
        return trouble
