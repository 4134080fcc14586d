"""One Wi-Fi card as a radio. It retunes in its own thread, so a slow card delays nothing else."""

import errno
import math
import threading
import time
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import NamedTuple

from fairmesh_agent.hardware.drivers import DriverError, OverrunError, Received
from fairmesh_agent.hardware.wifi import frames
from fairmesh_agent.hardware.wifi.evidence import CardEvidence
from fairmesh_agent.hardware.wifi.frames import PacketSocket
from fairmesh_agent.hardware.wifi.monitor import Monitor

_REMEMBERED_TUNINGS = 16  # a frame is judged by the tuning when it arrived, however late it is read
_REMEMBERED_FRAMES = 512  # some cards report on none
_TIMEOUT_S = 5.0
_MIN_RETUNES = 3


class Setting(NamedTuple):
    mhz: int
    limit_dbm: int


@dataclass(slots=True)
class _CardWindow:
    setting: Setting
    link: tuple[str, int] | None
    """The peer and the channel."""
    start_s: float
    until_s: float
    due_s: float
    """When the card must be ready."""
    ready_s: float
    free_s: float = -math.inf
    """When the last frame that was handed over ends."""


class WifiRadio:
    """A card reports on a frame some time after sending it, and is given `report_s` for that."""

    def __init__(self, number: int, name: str, report_s: float) -> None:
        self.name = name
        self.late = Counter[tuple[str, int]]()
        self.card_id = frames.new_card_id()
        self.evidence = CardEvidence()
        self._report_s = report_s
        self._link: tuple[str, int] | None = None
        self._receipts: dict[tuple[str, int] | None, frames.Receipt] = {}
        """By link, the receipt for the latest frame heard, until it is sent."""
        self._retunes_s = deque[float](maxlen=_REMEMBERED_TUNINGS)
        self._unreported: dict[int, _CardWindow] = {}
        """By the hash of each frame that the card has been given."""
        self._number = number
        self._changed = threading.Condition()
        self._window: _CardWindow | None = None
        self._wanted: Setting | None = None
        """The setting that the thread has yet to apply."""
        self._tuned: Setting | None = None
        """The card's confirmed setting, or None if another has since been requested."""
        self._tunings = deque[tuple[float, int]](maxlen=_REMEMBERED_TUNINGS)
        self._fault: str | None = None
        self._disturbed = self._closing = False
        with ExitStack() as stack:
            self._monitor = stack.enter_context(closing(Monitor(name)))
            with self._monitor.attempt("open a packet socket"):
                self.socket = stack.enter_context(closing(PacketSocket()))
                self.socket.attach(name)
            self._resources = stack.pop_all()
        self._thread = threading.Thread(target=self._work, name=f"wifi-{name}", daemon=True)
        self._thread.start()

    def activate(self, setting: Setting, start_s: float, until_s: float, link: tuple[str, int] | None = None) -> None:
        now_s = time.monotonic()
        with self._changed:
            if setting != self._tuned:
                self._tuned = None
            if not self._tunings or self._tunings[0][1] != setting.mhz:
                self._tunings.appendleft((now_s, setting.mhz))
            # A window that is granted after its start, as in the middle of a slot, begins when the card is ready.
            due_s = start_s if now_s < start_s else until_s
            self._window = _CardWindow(setting, link, start_s, until_s, due_s, now_s if self._tuned else math.inf)
            self._wanted, self._link = setting, link
            self._changed.notify_all()

    def silence(self) -> None:
        self._window = None

    def time_retune(self, setting: Setting) -> float:
        began_s = time.monotonic()
        self.activate(setting, math.inf, math.inf)
        with self._changed:
            if not self._changed.wait_for(lambda: self._tuned or self._fault, _TIMEOUT_S):
                self._fault = f"{self.name} has not tuned to {setting.mhz} MHz in {_TIMEOUT_S:g} s"
        self.silence()
        self.check()
        return time.monotonic() - began_s

    def quickest_retune_s(self) -> float | None:
        """A busy processor lengthens some retunes, and only a slow card all."""
        with self._changed:
            return min(self._retunes_s) if len(self._retunes_s) >= _MIN_RETUNES else None

    def check(self) -> None:
        with self._changed:
            fault, self._fault = self._fault, None
        if fault:
            self.silence()
            raise DriverError(fault, radio=self._number)
        if (window := self._window) and window.due_s < min(window.ready_s, time.monotonic()):
            self.silence()
            raise OverrunError(f"{self.name} was not on {window.setting.mhz} MHz in time", radio=self._number)

    def send(self, frame: bytes, asked_mbps: float) -> None:
        window, now_s = self._window, time.monotonic()
        if not window:
            return
        mhz = window.setting.mhz
        receipt = self._receipts.get(window.link) if frames.has_room_for_receipt(frame) else None
        trailer = frames.pack_receipt(receipt) if receipt else b""
        mbps = min(asked_mbps, self.evidence.top_mbps(mhz))
        end_s = max(now_s, window.free_s) + frames.overhead_s(mbps) + (len(frame) + len(trailer)) * 8e-6 / mbps
        if end_s > window.until_s or self._tuned != window.setting or window.ready_s > window.due_s:
            self._count_late(window)
        elif window.start_s <= now_s:
            window.free_s = end_s
            self._unreported[hash(frame)] = window
            if len(self._unreported) > _REMEMBERED_FRAMES:
                del self._unreported[next(iter(self._unreported))]
            if receipt:
                del self._receipts[window.link]
            try:
                sender = frames.address(self.card_id, asked_mbps)
                self.socket.send(frames.wrap(frame, sender, mhz, asked_mbps) + trailer)
                self.evidence.sent(mhz, now_s)
            except OSError as error:
                self._note(error)

    def receive(self, own_cards: Mapping[bytes, CardEvidence]) -> Iterator[Received]:
        """`own_cards` are all of the node's, by id, since a link may move between them."""
        try:
            for data, at_s, is_exact in self.socket.read():
                if (heard := frames.unwrap(data)) is None:
                    continue
                card_id, asked_mbps = frames.split_address(heard.sender)
                if card_id in own_cards:
                    if heard.is_status and card_id == self.card_id:
                        self.evidence.echoed(heard.mhz, asked_mbps, heard.rate_mbps)
                        window = self._unreported.pop(hash(heard.frame), None)
                        if window and is_exact and at_s > window.until_s + self._report_s:
                            self._count_late(window)
                # A card also hears the channels next to its own, so each frame says which it was sent on.
                elif heard.mhz == next((mhz for since_s, mhz in self._tunings if since_s <= at_s), None):
                    self._exchange_receipts(data, heard, own_cards)
                    yield Received(self._number, heard.frame, at_s, heard.signal_dbm, heard.rate_mbps)
        except OSError as error:
            self._note(error)

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join(_TIMEOUT_S)
        self._resources.close()

    def _exchange_receipts(self, data: bytes, heard: frames.Heard, own_cards: Mapping[bytes, CardEvidence]) -> None:
        self.evidence.answered(heard.mhz)
        if owed := frames.receipt_for(heard):
            self._receipts[self._link] = owed
        if receipt := frames.receipt_in(data, heard):
            card_id, asked_mbps = frames.split_address(receipt.sender)
            if evidence := own_cards.get(card_id):
                evidence.heard(receipt.mhz, asked_mbps, receipt.rate_mbps)

    def _count_late(self, window: _CardWindow) -> None:
        if window.link:
            self.late[window.link] += 1

    def _note(self, error: OSError) -> None:
        """Record a fault, unless the interface was only brought down. It is set up again for the next window."""
        with self._changed:
            self._tuned, self._disturbed = None, True
            if error.errno != errno.ENETDOWN:
                self._fault = f"{self.name}: {error.strerror}"

    def _work(self) -> None:
        while job := self._next_job():
            setting, is_tuned, disturbed = job
            try:
                self._apply(setting, is_tuned, disturbed)
            except DriverError as error:
                with self._changed:
                    self._tuned, self._disturbed, self._fault = None, True, str(error)
                    self._changed.notify_all()
            else:
                self._publish(setting)

    def _next_job(self) -> tuple[Setting, bool, bool] | None:
        with self._changed:
            self._changed.wait_for(lambda: self._wanted or self._closing)
            setting, disturbed = self._wanted, self._disturbed
            self._wanted, self._disturbed = None, False
            return None if self._closing or not setting else (setting, setting == self._tuned, disturbed)

    def _apply(self, setting: Setting, is_tuned: bool, disturbed: bool) -> None:
        if disturbed or self.socket.has_failed():
            self._monitor.prepare()
            with self._monitor.attempt("listen"):
                self.socket.attach(self.name)
        elif is_tuned:
            self._monitor.confirm(setting.mhz)
            return
        began_s = time.monotonic()
        if self._monitor.tune(*setting):
            with self._changed:
                self._retunes_s.append(time.monotonic() - began_s)

    def _publish(self, setting: Setting) -> None:
        with self._changed:
            if self._wanted in (None, setting) and not self._disturbed:
                self._tuned = setting
                if (window := self._window) and window.setting == setting:
                    window.ready_s = min(window.ready_s, time.monotonic())
                self._changed.notify_all()
