"""The driver for Linux Wi-Fi cards, which injects frames in monitor mode."""

import math
import platform
import re
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing

import structlog

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware import check_number
from fairmesh_agent.hardware.drivers import DriverError, FrameDriver, Received
from fairmesh_agent.hardware.wifi import frames
from fairmesh_agent.hardware.wifi.radio import Setting, WifiRadio
from fairmesh_agent.hardware.wifi.rules import WIDTH_MHZ, Installation, Rule, radar_objection, rule_of_card
from fairmesh_agent.hardware.wifi.watch import RuleWatcher, interface_names
from fairmesh_agent.protocol.messages import Band

_NOTICE_S = 2.0  # how long the agent may take to learn from its sensor what the driver already knows
_INJECTS_BESIDE_RADAR = (6, 12)  # 6.1 drops all that a monitor sends on a radar channel; those between were not read


def _kernel_drops_on_radar_channels() -> bool:
    return tuple(map(int, re.findall(r"\d+", platform.release())[:2])) < _INJECTS_BESIDE_RADAR


class Nl80211Driver(FrameDriver):
    """Runs one radio on each of `interfaces`, which must be on different cards. See docs/reference/drivers.md."""

    capabilities = ("CAP_NET_ADMIN", "CAP_NET_RAW")
    max_frame_bytes = frames.MAX_FRAME_BYTES
    slot_rates_mbps = frames.RATES_MBPS

    def __init__(
        self,
        interfaces: Sequence[str],
        rate_mbps: float = 6,
        latency_us: float = 2000,
        outdoor: bool = False,
        radar_watched: bool = False,
    ) -> None:
        if not (names := interface_names(interfaces)):
            raise InputError("interfaces must name at least one")
        if rate_mbps not in frames.RATES_MBPS:
            raise InputError(f"rate_mbps must be one of {', '.join(map(str, frames.RATES_MBPS))}, not {rate_mbps!r}")
        self.latency_s = check_number("latency_us", latency_us, 0, 1e6) / 1e6
        self.radio_count = len(names)
        self.frame_overhead_s = frames.overhead_s(rate_mbps)
        self._rate_mbps = rate_mbps
        self._installation = Installation(outdoor, radar_watched).checked()
        self._bands: dict[int, Band] = {}
        self._power_dbm = math.inf
        self._granted: dict[int, tuple[int, Setting]] = {}
        self._cell_mbps: dict[int, float] = {}
        """By radio, the rate of a transmit window that has its own."""
        with ExitStack() as stack:
            self._watch = stack.enter_context(closing(RuleWatcher(names)))
            self._radios = [
                stack.enter_context(closing(WifiRadio(number, name, self.latency_s)))
                for number, name in enumerate(names)
            ]
            self._resources = stack.pop_all()
        self._evidence = {radio.card_id: radio.evidence for radio in self._radios}

    def configure(self, bands: Mapping[int, Band], power_dbm: float | None) -> frozenset[int]:
        self._power_dbm = math.inf if power_dbm is None else power_dbm
        if not (cards := self._watch.rules.values()):
            raise DriverError(f"{', '.join(radio.name for radio in self._radios)}: the interface has gone")
        self._bands = {
            channel: band
            for channel, band in bands.items()
            if band.width_mhz == WIDTH_MHZ
            and all(self._may_come_free(rule_of_card(card, band), band) for card in cards)
        }
        if _kernel_drops_on_radar_channels():
            rules = ((channel, rule_of_card(card, band)) for channel, band in self._bands.items() for card in cards)
            if radar := {channel for channel, rule in rules if rule and rule.dfs and self._installation.radar_watched}:
                reason = f"Linux {platform.release()} silently drops frames injected on radar channels; 6.12 does not"
                mhz = sorted(self._bands.pop(channel).centre_mhz for channel in radar)
                structlog.get_logger().warning("wifi.radar_channels_barred", mhz=mhz, reason=reason)
        return frozenset(self._bands)

    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        self.silence(radio)
        verdict = self._judge(radio, channel)
        if isinstance(verdict, Setting):
            self._granted[radio] = (channel, verdict)
            self._radios[radio].activate(verdict, start_s, until_s, (peer, channel))
        elif time.monotonic() > self._watch.changed_s + _NOTICE_S:
            raise DriverError(verdict, radio=radio)

    def activate_at_rate(
        self, radio: int, channel: int, peer: str, start_s: float, until_s: float, mbps: float
    ) -> None:
        if mbps not in frames.RATES_MBPS:  # the kernel would silently choose another
            self.silence(radio)
            raise DriverError(f"{self._radios[radio].name} has no rate of {mbps:g} Mb/s", radio=radio)
        self.activate(radio, channel, peer, start_s, until_s)
        self._cell_mbps[radio] = mbps

    def silence(self, radio: int) -> None:
        self._cell_mbps.pop(radio, None)
        self._granted.pop(radio, None)
        self._radios[radio].silence()

    def time_retune(self, radio: int, channel: int) -> float:
        self.silence(radio)
        verdict = self._judge(radio, channel)
        if not isinstance(verdict, Setting):
            raise DriverError(verdict, radio=radio)
        return self._radios[radio].time_retune(verdict)

    def measured_retune_s(self, radio: int) -> float | None:
        return self._radios[radio].quickest_retune_s()

    def check(self) -> None:
        for radio in self._radios:
            radio.check()

    def send(self, radio: int, frame: bytes) -> None:
        if radio not in self._granted or len(frame) > self.max_frame_bytes:
            return
        channel, setting = self._granted[radio]
        if self._judge(radio, channel) == setting:  # radar and new rules do not wait for the next slot
            self._radios[radio].send(frame, self._cell_mbps.get(radio, self._rate_mbps))

    def receive(self) -> list[Received]:
        heard = [received for radio in self._radios for received in radio.receive(self._evidence)]
        slowest_mbps = min(self._rate_mbps, *(radio.evidence.slowest_mbps for radio in self._radios))
        self.frame_overhead_s = frames.overhead_s(slowest_mbps)
        return heard

    def sockets(self) -> list[int]:
        return [radio.socket.fileno() for radio in self._radios]

    def rate_mbps(self, channel: int) -> float:
        return min(self._rate_mbps, *(self._top_mbps(radio, channel) for radio in self._radios))

    def pace_at_rate(self, radio: int, channel: int, mbps: float) -> tuple[float, float]:
        mbps = min(mbps, self._top_mbps(self._radios[radio], channel))
        return mbps, frames.overhead_s(mbps)

    def proven_mbps(self, radio: int, channel: int) -> float:
        band = self._bands.get(channel)
        return self._radios[radio].evidence.proven_mbps(band.centre_mhz) if band else math.inf

    def slowed_mbps(self) -> dict[tuple[int, int], float]:
        return {
            (number, channel): mbps
            for number, radio in enumerate(self._radios)
            if radio.evidence.slowest_mbps < math.inf
            for channel in self._bands
            if (mbps := self._top_mbps(radio, channel)) < math.inf
        }

    def mute_channels(self) -> dict[int, str]:
        return {
            channel: f"{radio.name} reports sending on other channels, and has sent none of its frames on {mhz} MHz"
            for radio in self._radios
            for mhz in radio.evidence.mute_mhz(time.monotonic())
            for channel, band in self._bands.items()
            if band.centre_mhz == mhz
        }

    def late_frames(self) -> Counter[tuple[str, int]]:
        return sum((radio.late for radio in self._radios), Counter())

    def close(self) -> None:
        self._resources.close()

    def _top_mbps(self, radio: WifiRadio, channel: int) -> float:
        return radio.evidence.top_mbps(band.centre_mhz) if (band := self._bands.get(channel)) else math.inf

    def _may_come_free(self, rule: Rule | None, band: Band) -> bool:
        """Check the rule but ignore radar, which comes and goes and is checked at each use."""
        return rule is not None and not self._installation.objection(rule._replace(radar=False, checked=True), band)

    def _judge(self, radio: int, channel: int) -> Setting | str:
        """Return the card's setting for the channel, or the reason why it may not be used now."""
        name, watch = self._radios[radio].name, self._watch
        if (rules := watch.rules.get(name)) is None:
            return f"{name}: the interface has gone"
        if (band := self._bands.get(channel)) is None:
            return f"{name} may not use channel {channel}"
        rule = rule_of_card(rules, band)
        objection = self._installation.objection(rule, band)
        objection = objection or radar_objection(watch.radar_until_s, band, time.monotonic())
        if objection or rule is None:
            return f"{name} may not use {band.centre_mhz:g} MHz: {objection}"
        return Setting(round(band.centre_mhz), math.floor(min(self._power_dbm, rule.max_power_dbm)))
