"""The messages between the two nodes, the check's frames, and the listening node's part."""

import struct
from collections.abc import Iterable, Sequence
from random import Random
from typing import TypeVar

from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.hardware.doctor.pair import Steps
from fairmesh_agent.hardware.doctor.pair.messages import (
    DECODER,
    Answer,
    Arrival,
    Bye,
    Collect,
    Listen,
    Message,
    Results,
    Wire,
)
from fairmesh_agent.hardware.doctor.pair.station import Station
from fairmesh_agent.protocol.codec import WireError, encode

M = TypeVar("M", bound=Message)

_HEAD = struct.Struct("!6sIIH")
_MARK = b"\xfcpair\x01"  # no agent takes this for one of its own frames
MAX_FRAME_BYTES = 2**16 - 1
_TOLERABLE_AGE_S = 10.0


class PeerError(FairmeshError):
    """The other node has gone, or cannot be understood."""


def make_frame(token: int, serial: int, size: int) -> bytes:
    """`token` is the sender's, and tells its frames from those of any other check in range."""
    return _HEAD.pack(_MARK, token, serial, size) + Random(serial).randbytes(size - _HEAD.size)


def hidden(text: str, private: Iterable[str]) -> str:
    for secret in private:
        text = text.replace(secret, "[a setting]")
    return text


class Conversation:
    """The radios and sensors are served during every wait for the peer."""

    def __init__(self, station: Station, wire: Wire, timeout_s: float, private: Sequence[str]) -> None:
        self.station = station
        self.timeout_s = timeout_s
        self._wire = wire
        self._private = private
        self._next: bytes | None = None

    def say(self, message: Message) -> bool:
        return self._wire.send(encode(message))

    def expect(self, *kinds: type[M]) -> Steps[M]:
        yield from self.station.wait(self.station.clock() + self.timeout_s, self._has_message)
        data, self._next = self._next, None
        if data is None:
            raise PeerError(f"the other node has said nothing for {self.timeout_s:g} s")
        try:
            message = DECODER.decode(data)
        except WireError as error:
            raise PeerError(f"the other end is not this release's `fairmesh-agent pair`: {error}") from None
        if isinstance(message, Bye):
            raise PeerError(f"the other node has stopped: {message.reason}")
        if not isinstance(message, kinds):
            raise PeerError(f"the other node is out of step: it sent {type(message).__name__}")
        return message

    def listen(self, token: int) -> Steps[Results]:
        """Listen wherever the peer asks and this node's rules allow, until its turn ends. Nothing is sent."""
        station, place = self.station, Listen(-1, -1)
        while True:
            message: Listen | Collect | Results = yield from self.expect(Listen, Collect, Results)  # type: ignore[assignment]
            asked_s, arrivals = station.clock(), []
            if isinstance(message, Results):
                station.silence()
                return message
            if isinstance(message, Listen):
                place = message
                station.silence()
                yield from station.keep_quiet()
                yield from station.tune(*place)
                yield from station.open(*place, None, 1.0, listens=True)
            else:
                arrivals = yield from self._collect(token, place.radio, message)
            unbroken, trouble = station.is_open_for(0), station.trouble(*place)
            trouble = trouble and hidden(trouble, self._private)
            self.say(Answer(asked_s, station.clock(), station.slew_s(), trouble, unbroken, tuple(arrivals)))

    def _has_message(self) -> bool:
        if self._next is None:
            self._next = self._wire.receive()
        return self._next is not None

    def _collect(self, token: int, radio: int, wanted: Collect) -> Steps[list[Arrival]]:
        station, arrivals = self.station, dict[int, Arrival]()

        def has_last() -> bool:
            while station.heard:
                heard = station.heard.popleft()
                if heard.radio != radio or len(heard.frame) < _HEAD.size:
                    continue
                mark, sender, serial, size = _HEAD.unpack_from(heard.frame)
                if (mark, sender) == (_MARK, token) and serial <= wanted.serial:
                    now_s = station.clock()
                    at_s = heard.at_s if now_s - _TOLERABLE_AGE_S < heard.at_s < now_s else now_s
                    damaged = size != len(heard.frame) or heard.frame != make_frame(token, serial, size)
                    arrivals.setdefault(serial, Arrival(serial, at_s, heard.signal_dbm, heard.rate_mbps, damaged))
            return wanted.serial in arrivals

        yield from station.wait(station.clock() + wanted.patience_s, has_last)
        return list(arrivals.values())
