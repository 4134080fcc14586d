"""Puts an interface into monitor mode, and restores it afterwards.

The original state is noted in the interface's alias, which outlasts a killed agent, needs no file, and disappears with
the card.
"""

import errno
import math
import re
import socket
import struct
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import NamedTuple

import structlog

from fairmesh_agent.hardware.drivers import DriverError
from fairmesh_agent.hardware.wifi.nl80211 import MONITOR, ROUTE, Netlink, Nl80211, WifiTuning, pack, unpack
from fairmesh_agent.hardware.wifi.rules import SurveyCounters

_LINK = struct.Struct("=BxHiII")
_GET_LINK, _SET_LINK, _ALIAS, _UP = 18, 19, 20, 1
_MAX_ALIAS_BYTES = 255
_PLAIN, _HT20 = 0, 1
_NOTE = b"fairmesh/1 mode=%d up=%d channel=%d,%d,%d dbm=%d;%s"
_NOTE_PATTERN = re.compile(_NOTE.replace(b"%d", rb"(\d{1,6})").replace(b"%s", b"(.*)"), re.DOTALL)
_ADVICE = {
    errno.EPERM: "run as root, or with CAP_NET_ADMIN and CAP_NET_RAW",
    errno.EBUSY: "bring the card's other interfaces down, and keep NetworkManager and wpa_supplicant off it",
    errno.EOPNOTSUPP: "the card's driver cannot do this; `iw list` shows what it can",
    132: "run `rfkill unblock wifi`",  # ERFKILL, which only Linux names
}


class _OriginalState(NamedTuple):
    mode: int
    up: int
    mhz: int
    width: int
    centre_mhz: int
    limit_dbm: int
    """0 if the power was left to the kernel."""
    alias: bytes


class Monitor:
    """A monitor interface, for one thread at a time. Calls block until the card is done, or raise DriverError."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._before: _OriginalState | None = None
        self._limit_dbm: int | None = None
        self._mhz: int | None = None
        self._warned_of_power = False
        with ExitStack() as stack, self.attempt("use it"):
            self._kernel = stack.enter_context(closing(Nl80211()))
            self._links = Netlink(ROUTE)
            stack.enter_context(self._links.socket)
            self._interface = self._kernel.find(name)
            lock = stack.enter_context(socket.socket(socket.AF_UNIX))
            try:  # the kernel frees an abstract socket's name however the process ends
                lock.bind(f"\0fairmesh-wifi-card-{self._interface.card}")
            except OSError:
                raise DriverError(f"{name}: its card is in use by an agent, or is named twice") from None
            stack.callback(self._restore)
            self.prepare()
            self._resources = stack.pop_all()

    def prepare(self) -> None:
        """Bring the interface up in monitor mode, even after it was brought down or plugged in again."""
        with self.attempt("make it a monitor"):
            interface = self._interface = self._kernel.find(self.name)
            (link,) = self._links.ask(_GET_LINK, _LINK.pack(0, 0, interface.ifindex, 0, 0))
            before = self._before or self._recall(link)
            self._set_link(pack(_ALIAS, (_NOTE % before)[:_MAX_ALIAS_BYTES]))
            self._before, self._limit_dbm = before, None
            if interface.mode != MONITOR:
                self._set_link(up=False)
                self._kernel.set_mode(interface, MONITOR)
            self._set_link(up=True)

    def tune(self, mhz: int, limit_dbm: int | None = None) -> bool:
        """Return whether that is another channel than the last."""
        if is_new_limit := limit_dbm is not None and limit_dbm != self._limit_dbm:
            with self.attempt(f"limit the power to {limit_dbm} dBm"):
                self._kernel.limit_power(self._interface, limit_dbm)
        with self.attempt(f"tune to {mhz} MHz"):
            if is_new_limit:
                self._force_tuning(WifiTuning.plain(mhz))
                self._limit_dbm = limit_dbm
            else:
                self._kernel.tune(self._interface, WifiTuning.plain(mhz))
        self.confirm(mhz)
        last_mhz, self._mhz = self._mhz, mhz
        return mhz != last_mhz

    def confirm(self, mhz: int) -> None:
        with self.attempt("read its channel back"):
            found = self._kernel.read_back(self._interface)
        if found.mode == MONITOR and found.tuning is None:
            raise DriverError(
                f"{self.name} was set to {mhz} MHz, but the kernel reports no channel for it, so it is not used. "
                "Either it is down, or another interface of its card is up (see `iw dev`), or its driver has a fault "
                "in this kernel, as is reported of some mt7921au"
            )
        if found.mode != MONITOR or found.tuning != WifiTuning.plain(mhz):
            state = f"on {found.tuning.mhz} MHz" if found.mode == MONITOR and found.tuning else "no longer a monitor"
            raise DriverError(f"{self.name} was set to {mhz} MHz, but is {state}; does another program use it?")
        if self._limit_dbm is not None and (found.power_dbm or 0) > self._limit_dbm:
            raise DriverError(
                f"{self.name} was limited to {self._limit_dbm} dBm, but the kernel reports {found.power_dbm:g} even "
                "after a retune. If no other program sets its power, and that much is lawful with your antenna, "
                "raise the profile's max_power_dbm"
            )
        if self._limit_dbm is not None and not found.power_dbm and not self._warned_of_power:
            self._warned_of_power = True
            structlog.get_logger().warning("wifi.power_not_reported", interface=self.name, asked_dbm=self._limit_dbm)

    def survey(self, mhz: int) -> SurveyCounters | None:
        with self.attempt("read its survey"):
            return self._kernel.survey(self._interface).get(mhz)

    def close(self) -> None:
        self._resources.close()

    @contextmanager
    def attempt(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            advice = f"; {_ADVICE[error.errno]}" if error.errno in _ADVICE else ""
            raise DriverError(f"{self.name}: cannot {action}: {error.strerror}{advice}") from None

    def _force_tuning(self, tuning: WifiTuning) -> None:
        """Linux 6.1 applies a lone monitor's power limit only as it retunes, and skips a retune that changes nothing.

        The way round is the same channel in another mode, which no rule forbids.
        """
        if self._kernel.read_back(self._interface).tuning == tuning:
            with suppress(OSError):  # a card without 802.11n; reading the power back tells whether that matters
                width = _PLAIN if tuning.width else _HT20
                self._kernel.tune(self._interface, WifiTuning(tuning.mhz, width, tuning.mhz))
        self._kernel.tune(self._interface, tuning)

    def _recall(self, link: bytes) -> _OriginalState:
        alias = unpack(link[_LINK.size :]).get(_ALIAS, b"").rstrip(b"\0")
        if note := _NOTE_PATTERN.fullmatch(alias):
            return _OriginalState._make([*map(int, note.groups()[:-1]), note.groups()[-1]])
        interface = self._interface
        tuning, power_dbm = interface.tuning or WifiTuning(0, 0, 0), interface.power_dbm or 0
        # The kernel does not say how the power was chosen. One that matches no rule must have been set by hand.
        rules = self._kernel.rules(interface)
        usual = [rules[tuning.mhz]] if tuning.mhz in rules else [rule for rule in rules.values() if not rule.disabled]
        limited = power_dbm > 0 and all(power_dbm != math.floor(rule.max_power_dbm) for rule in usual)
        up = _LINK.unpack_from(link)[3] & _UP
        return _OriginalState(interface.mode, up, *tuning, int(power_dbm) * limited, alias)

    def _restore(self) -> None:
        if (before := self._before) is None:
            return
        kernel, interface = self._kernel, self._interface
        try:
            with suppress(OSError):  # then it was never limited either
                kernel.limit_power(interface, before.limit_dbm or None)
            if before.mhz and before.mode == MONITOR:  # other modes choose their own channel
                with suppress(OSError):  # the rules may have closed it since
                    self._force_tuning(WifiTuning(before.mhz, before.width, before.centre_mhz))
            if before.mode != MONITOR:
                self._set_link(up=False)
                kernel.set_mode(interface, before.mode)
            self._set_link(pack(_ALIAS, before.alias), up=bool(before.up))
        except OSError as error:
            structlog.get_logger().warning("wifi.not_restored", interface=self.name, reason=error.strerror)

    def _set_link(self, attributes: bytes = b"", up: bool | None = None) -> None:
        flags, changed = _UP if up else 0, 0 if up is None else _UP
        self._links.ask(_SET_LINK, _LINK.pack(0, 0, self._interface.ifindex, flags, changed) + attributes)
