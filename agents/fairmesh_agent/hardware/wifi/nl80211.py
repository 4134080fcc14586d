"""A minimal netlink client for nl80211. The constants come from linux/nl80211.h.

Netlink libraries are avoided: on a slow board they take seconds to import, and milliseconds per request.
"""

import errno
import os
import socket
import struct
import sys
from collections.abc import Iterator
from typing import NamedTuple

from fairmesh_agent.hardware.frequencies import Range
from fairmesh_agent.hardware.wifi.rules import WIDTH_MHZ, Rule, SurveyCounters

Attributes = dict[int, bytes]

ROUTE, GENERIC = 0, 16

_HEADER = struct.Struct("=IHHII")
_ATTRIBUTE = struct.Struct("=HH")
_REQUEST, _ACK, _DUMP = 0x1, 0x4, 0x300
_ERROR, _DONE = 2, 3
_TYPE_MASK = 0x3FFF
_SOL_NETLINK, _ADD_MEMBERSHIP = 270, 1
_BUFFER_BYTES = 65536

MONITOR = 6

_CONTROL, _GET_FAMILY, _FAMILY_ID, _FAMILY_NAME, _GROUPS, _GROUP_NAME, _GROUP_ID = 16, 3, 1, 2, 7, 1, 2
_GET_WIPHY, _SET_WIPHY, _GET_INTERFACE, _SET_INTERFACE, _GET_SURVEY, _RADAR_DETECT = 1, 2, 5, 6, 50, 94
_CHANGES = frozenset({3, 4, 7, 8, 36, 42, _RADAR_DETECT, 113})
"""The events for added or removed cards and interfaces, regulatory changes, and radar."""
_WIPHY, _IFINDEX, _IFNAME, _IFTYPE, _BANDS, _FREQ, _SURVEY_INFO = 1, 3, 4, 5, 22, 38, 84
_POWER_SETTING, _POWER_LEVEL, _WIDTH, _CENTRE, _SECOND_CENTRE, _RADAR_EVENT, _SPLIT = 97, 98, 159, 160, 161, 168, 174
_BAND_FREQS = 1
_MHZ, _DISABLED, _NO_IR, _RADAR, _MAX_POWER, _DFS_STATE, _INDOOR_ONLY, _NO_20MHZ = 1, 2, 3, 5, 6, 7, 14, 16
_DFS_UNAVAILABLE, _DFS_AVAILABLE = 1, 2
_RADAR_DETECTED = 0
_POWER_AUTOMATIC, _POWER_LIMITED = 0, 1
_SURVEY_MHZ, _SURVEY_FIELDS = 1, (4, 5, 8, 2)  # in the order of SurveyCounters
_WIDTHS_MHZ = {2: 40, 3: 80, 4: 80, 5: 160, 13: 320}
_CHANNEL_14_MHZ = 2484


def pack(kind: int, value: int | bytes = b"") -> bytes:
    """Pack one netlink attribute. Integers take 32 bits."""
    data = struct.pack("=i", value) if isinstance(value, int) else value
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(data), kind) + data + bytes(-len(data) % 4)


def unpack(data: bytes) -> Attributes:
    attributes, at = {}, 0
    while at + _ATTRIBUTE.size <= len(data):
        size, kind = _ATTRIBUTE.unpack_from(data, at)
        attributes[kind & _TYPE_MASK] = data[at + _ATTRIBUTE.size : at + size]
        at += max(size + -size % 4, _ATTRIBUTE.size)
    return attributes


def unpack_list(data: bytes) -> list[Attributes]:
    return [unpack(item) for item in unpack(data).values()]


def number(data: bytes) -> int:
    return int.from_bytes(data, sys.byteorder, signed=True)


class Netlink:
    """A netlink socket, for one thread at a time. The kernel's errors are raised as OSError."""

    def __init__(self, protocol: int) -> None:
        if sys.platform != "linux":
            raise OSError(errno.ENOSYS, "this needs Linux")
        self.socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
        self.socket.bind((0, 0))
        self._sequence = 0

    def ask(self, kind: int, payload: bytes, dump: bool = False) -> list[bytes]:
        """Send a request, wait for all answers, and return their payloads."""
        self._sequence = self._sequence % 0xFFFFFFFF + 1
        flags = _REQUEST | (_DUMP if dump else _ACK)
        self.socket.send(_HEADER.pack(_HEADER.size + len(payload), kind, flags, self._sequence, 0) + payload)
        answers = []
        while True:
            for answer_kind, sequence, content in _messages(self.socket.recv(_BUFFER_BYTES)):
                if sequence != self._sequence:
                    continue
                if answer_kind not in (_ERROR, _DONE):
                    answers.append(content)
                elif (code := -number(content[:4])) > 0:
                    raise OSError(code, os.strerror(code))
                else:
                    return answers


def _messages(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    at = 0
    while at + _HEADER.size <= len(data):
        size, kind, _, sequence, _ = _HEADER.unpack_from(data, at)
        yield kind, sequence, data[at + _HEADER.size : at + size]
        at += max(size + -size % 4, _HEADER.size)


class WifiTuning(NamedTuple):
    """`mhz` is the primary channel, and `width` an nl80211_chan_width, where 0 is 20 MHz without HT."""

    mhz: int
    width: int
    centre_mhz: int

    @classmethod
    def plain(cls, mhz: int) -> "WifiTuning":
        return cls(mhz, 0, mhz)


class Interface(NamedTuple):
    name: str
    ifindex: int
    card: int
    mode: int
    tuning: WifiTuning | None
    power_dbm: float | None


class Nl80211:
    def __init__(self) -> None:
        self._netlink = Netlink(GENERIC)
        try:
            self._family = _CONTROL
            (family,) = self._ask(_GET_FAMILY, pack(_FAMILY_NAME, b"nl80211\0"))
        except OSError:
            self.close()
            raise OSError(errno.ENODEV, "the kernel has no Wi-Fi stack loaded; is a card plugged in?") from None
        self._family = number(family[_FAMILY_ID])
        self._groups = {group[_GROUP_NAME]: number(group[_GROUP_ID]) for group in unpack_list(family[_GROUPS])}

    def interfaces(self) -> list[Interface]:
        return [_interface(answer) for answer in self._ask(_GET_INTERFACE, dump=True) if _IFINDEX in answer]

    def find(self, name: str) -> Interface:
        found = {interface.name: interface for interface in self.interfaces()}
        if name not in found:
            raise OSError(errno.ENODEV, f"no such Wi-Fi interface; this machine has {', '.join(found) or 'none'}")
        return found[name]

    def read_back(self, interface: Interface) -> Interface:
        return _interface(self._ask(_GET_INTERFACE, pack(_IFINDEX, interface.ifindex))[0])

    def set_mode(self, interface: Interface, mode: int) -> None:
        self._ask(_SET_INTERFACE, pack(_IFINDEX, interface.ifindex) + pack(_IFTYPE, mode))

    def tune(self, interface: Interface, tuning: WifiTuning) -> None:
        channel = pack(_FREQ, tuning.mhz) + pack(_WIDTH, tuning.width) + pack(_CENTRE, tuning.centre_mhz)
        self._ask(_SET_WIPHY, pack(_IFINDEX, interface.ifindex) + channel)

    def limit_power(self, interface: Interface, dbm: float | None) -> None:
        """Limit the whole card, since most kernels cannot limit one monitor interface. None lifts the limit."""
        setting = pack(_POWER_SETTING, _POWER_AUTOMATIC if dbm is None else _POWER_LIMITED)
        level = b"" if dbm is None else pack(_POWER_LEVEL, round(dbm * 100))
        self._ask(_SET_WIPHY, pack(_WIPHY, interface.card) + setting + level)

    def rules(self, interface: Interface) -> dict[int, Rule]:
        """Return what the regulatory domain and the card together allow, by centre in MHz."""
        return {
            number(channel[_MHZ]): _rule(channel)
            for answer in self._ask(_GET_WIPHY, pack(_WIPHY, interface.card) + pack(_SPLIT), dump=True)
            for band in unpack_list(answer.get(_BANDS, b""))
            for channel in unpack_list(band.get(_BAND_FREQS, b""))
        }

    def survey(self, interface: Interface) -> dict[int, SurveyCounters]:
        answers = self._ask(_GET_SURVEY, pack(_IFINDEX, interface.ifindex), dump=True)
        entries = (unpack(answer.get(_SURVEY_INFO, b"")) for answer in answers)
        return {
            number(entry[_SURVEY_MHZ]): SurveyCounters(*(_optional(entry, field) for field in _SURVEY_FIELDS))
            for entry in entries
            if _SURVEY_MHZ in entry
        }

    def subscribe(self) -> None:
        """Subscribe to events. Afterwards, call only `changes`."""
        for group in (b"config\0", b"regulatory\0", b"mlme\0"):
            self._netlink.socket.setsockopt(_SOL_NETLINK, _ADD_MEMBERSHIP, self._groups[group])

    def changes(self) -> Iterator[list[Range]]:
        """For each event that may change the rules, yield the ranges with radar, if any."""
        for _, _, event in _messages(self._netlink.socket.recv(_BUFFER_BYTES)):
            if event[0] in _CHANGES:
                fields = unpack(event[4:])
                found = event[0] == _RADAR_DETECT and _optional(fields, _RADAR_EVENT) == _RADAR_DETECTED
                yield _spans(fields) if found else []

    def fileno(self) -> int:
        return self._netlink.socket.fileno()

    def close(self) -> None:
        self._netlink.socket.close()

    def _ask(self, command: int, attributes: bytes = b"", dump: bool = False) -> list[Attributes]:
        answers = self._netlink.ask(self._family, bytes([command, 1, 0, 0]) + attributes, dump)
        return [unpack(answer[4:]) for answer in answers]


def _optional(fields: Attributes, kind: int) -> int | None:
    return number(fields[kind]) if kind in fields else None


def _interface(fields: Attributes) -> Interface:
    mhz, level = _optional(fields, _FREQ), _optional(fields, _POWER_LEVEL)
    return Interface(
        fields[_IFNAME].rstrip(b"\0").decode(errors="replace"),
        number(fields[_IFINDEX]),
        number(fields[_WIPHY]),
        number(fields[_IFTYPE]),
        WifiTuning(mhz, _optional(fields, _WIDTH) or 0, _optional(fields, _CENTRE) or mhz) if mhz else None,
        None if level is None else level / 100,
    )


def _rule(channel: Attributes) -> Rule:
    state = _optional(channel, _DFS_STATE)
    return Rule(
        max_power_dbm=(_optional(channel, _MAX_POWER) or 0) / 100,
        disabled=_DISABLED in channel,
        max_width_mhz=10 if _NO_20MHZ in channel else WIDTH_MHZ,
        no_ir=_NO_IR in channel,
        no_ofdm=number(channel[_MHZ]) == _CHANNEL_14_MHZ,  # the kernel passes on no flag for it
        indoor_only=_INDOOR_ONLY in channel,
        dfs=_RADAR in channel,
        checked=state == _DFS_AVAILABLE,
        radar=state == _DFS_UNAVAILABLE,
    )


def _spans(event: Attributes) -> list[Range]:
    width_mhz = _WIDTHS_MHZ.get(_optional(event, _WIDTH) or 0, WIDTH_MHZ)
    centres = (_optional(event, _CENTRE) or _optional(event, _FREQ), _optional(event, _SECOND_CENTRE))
    return [Range.around(mhz, width_mhz) for mhz in centres if mhz]
