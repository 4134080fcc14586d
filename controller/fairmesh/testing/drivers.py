"""The contracts of radio drivers."""

import time
from collections.abc import Mapping
from random import Random

import zmq

from fairmesh.testing.breach import require
from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.hardware.drivers import FrameDriver, RadioDriver, Received
from fairmesh_agent.protocol.messages import Band

_PATIENCE_S = 2
_MARGIN_S = 0.02
_QUIET_S = 0.05


def check_driver(driver: RadioDriver, bands: Mapping[int, Band], power_dbm: float | None = None) -> None:
    """An open driver, and channels of which it can use some. Each radio is tuned to those, and given no frame."""
    require(set(driver.capabilities) <= {"CAP_NET_ADMIN", "CAP_NET_RAW"}, "capabilities", "one is unknown")
    count = 1 if driver.radio_count is None else driver.radio_count
    require(count > 0, "radio_count", "it has no radio")
    require(not driver.configure({}, power_dbm), "configure with no channels", "it allows some")
    lawful = driver.configure(dict(bands), power_dbm)
    channels = sorted(bands if lawful is None else lawful)
    require(bool(channels), "configure", "it allows none of the channels")
    require(set(channels) <= set(bands), "configure", "it allows a channel that it was not given")
    for radio in range(count):
        driver.silence(radio)
        for channel in channels:
            case = f"radio {radio}, channel {channel}"
            try:
                taken_s = driver.time_retune(radio, channel)
                require(taken_s is None or 0 <= taken_s <= _PATIENCE_S, case, f"time_retune gives {taken_s} s")
                start_s = time.monotonic() + _PATIENCE_S
                driver.activate(radio, channel, "peer", start_s, start_s + _QUIET_S)
                require(time.monotonic() < start_s, case, "activate waits for the stretch")
                driver.check()
            except FairmeshError as error:
                raise AssertionError(f"on {case}: {error}") from error
            finally:
                driver.silence(radio)
    require(driver.configure(dict(bands), power_dbm) == lawful, "a second configure", "it allows other channels")


def check_frame_driver(
    a: FrameDriver,
    b: FrameDriver,
    channels: tuple[int, int] = (1, 2),
    bands: Mapping[int, Band] | None = None,
    power_dbm: float | None = None,
    retune_s: float = 0.02,
) -> None:
    """Two drivers on this machine, of nodes "a" and "b" in range of each other. Radio 0 of each sends on `channels`.

    Frames must arrive whole, in order and with their time, and only from within a stretch on the listener's channel.
    With `bands`, the drivers are configured first. A stretch starts `retune_s` after it is asked for.
    """
    used, other = channels
    if bands:
        for lawful in (driver.configure(dict(bands), power_dbm) for driver in (a, b)):
            require(lawful is None or lawful >= set(channels), "configure", f"it does not allow both of {channels}")
    for sender, sender_id, listener, listener_id in ((a, "a", b, "b"), (b, "b", a, "a")):
        sockets = list(listener.sockets())
        listener.receive()
        try:
            for case, channel, start_in_s, until_in_s in (
                ("a frame on another channel", other, 0, _PATIENCE_S),
                ("a frame before its stretch", used, _PATIENCE_S, 2 * _PATIENCE_S),
                ("a frame after its stretch", used, 0, _MARGIN_S / 2),
                ("a frame after silence", used, 0, _PATIENCE_S),
                ("frames within a stretch", used, 0, _PATIENCE_S),
            ):
                tuned_s = time.monotonic() + retune_s
                listener.activate(0, used, sender_id, tuned_s, tuned_s + 2 * _PATIENCE_S)
                sender.activate(0, channel, listener_id, tuned_s + start_in_s, tuned_s + until_in_s)
                if case.endswith("silence"):
                    sender.silence(0)
                time.sleep(retune_s + _MARGIN_S)
                if case.startswith("frames"):
                    _check_arrivals(f"{case}, from {sender_id}", sender, listener)
                else:
                    sender.send(0, case.encode().ljust(64))
                    time.sleep(_QUIET_S + sender.latency_s)
                    require(not listener.receive(), f"{case}, from {sender_id}", "it arrived")
            require(list(listener.sockets()) == sockets, f"the sockets of {listener_id}", "they changed")
        finally:
            sender.silence(0)
            listener.silence(0)


def _check_arrivals(case: str, sender: FrameDriver, listener: FrameDriver) -> None:
    """Radios lose frames, so one of each size will do."""
    sizes, noise = (min(64, sender.max_frame_bytes), sender.max_frame_bytes), Random(0)
    frames = [noise.randbytes(size) for size in sizes * 4]
    poller = zmq.Poller()
    for socket in listener.sockets():
        poller.register(socket, zmq.POLLIN)
    sent_s = time.monotonic()
    for frame in frames:
        sender.send(0, frame)
    heard: list[Received] = []
    while len(heard) < len(frames) and time.monotonic() < sent_s + _PATIENCE_S and poller.poll(_PATIENCE_S * 1000):
        heard += listener.receive()
    now_s, unheard = time.monotonic(), iter(frames)
    require(bool(heard), case, "none arrived, or no socket became readable")
    require(all(one.frame in unheard for one in heard), case, "one arrived damaged, twice or out of order")
    require({len(one.frame) for one in heard} == set(sizes), case, f"not both sizes of {sizes} bytes arrived")
    require(all(one.radio == 0 for one in heard), case, "one is said to have come by another radio")
    require(all(sent_s <= one.at_s <= now_s for one in heard), case, "at_s is not its time on the monotonic clock")
