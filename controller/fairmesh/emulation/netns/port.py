"""Passes packets between one node's kernel and its forwarder, and limits a gateway's uplink."""

import heapq
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from ipaddress import IPv4Address
from itertools import count
from pathlib import Path

from fairmesh.emulation.air import Station
from fairmesh.emulation.netns.counts import MBIT_PER_BYTE, PacketCounts
from fairmesh.model.scenario import Node
from fairmesh_agent.dataplane.backbone import BackboneSocket
from fairmesh_agent.dataplane.capture import Capture
from fairmesh_agent.dataplane.tun import Tun

_HOLD_S = 0.5
"""Each sender may queue this much of its share, which bridges the gaps between its turns."""
_MIN_QUEUE_BYTES = 16 * 1500
_MIN_SHARE = 0.01
_SENT_DROPS_COLUMN = 12


class Uplink:
    """A gateway's `uplink_mbps`, shared in proportion to planned rates by self-clocked fair queueing."""

    def __init__(self, mbps: float, queue_mbit: float | None = None) -> None:
        self.planned_mbps: Mapping[bytes, float] = {}
        """The planned rates, by the sender's address."""
        self._mbps = mbps
        self._queue_bytes = queue_mbit and round(queue_mbit / MBIT_PER_BYTE)
        self._heap: list[tuple[float, int, bytes]] = []
        self._order = count()
        self._held_bytes = Counter[bytes]()
        self._last_tags: dict[bytes, float] = {}
        self._tag = 0.0
        self._free_s = 0.0

    @property
    def due_s(self) -> float:
        return self._free_s if self._heap else math.inf

    def admit(self, packet: bytes, now_s: float) -> bool:
        sender = packet[12:16]
        mbps = min(self._mbps, max(self.planned_mbps.get(sender, 0.0), _MIN_SHARE * self._mbps))
        size_bytes = self._queue_bytes or max(_MIN_QUEUE_BYTES, mbps * _HOLD_S / MBIT_PER_BYTE)
        if self._held_bytes[sender] + len(packet) > size_bytes:
            return False
        if not self._heap:
            self._free_s = max(self._free_s, now_s)
        self._held_bytes[sender] += len(packet)
        tag = self._last_tags[sender] = max(self._tag, self._last_tags.get(sender, 0.0)) + len(packet) / mbps
        heapq.heappush(self._heap, (tag, next(self._order), packet))
        return True

    def take_due(self, now_s: float) -> Iterator[bytes]:
        while self.due_s <= now_s:
            self._tag, _, packet = heapq.heappop(self._heap)
            self._held_bytes[packet[12:16]] -= len(packet)
            self._free_s += len(packet) * MBIT_PER_BYTE / self._mbps
            yield packet

    def queued(self) -> list[bytes]:
        return [packet for _, _, packet in self._heap]

    def clear(self) -> None:
        self._heap.clear()
        self._held_bytes.clear()


class NodePort:
    """Create it inside the node's namespace. Like programs' sockets, it survives the node's power cuts."""

    def __init__(
        self, node: Node, address: IPv4Address, prefix_bits: int, counts: PacketCounts, now_s: Callable[[], float]
    ) -> None:
        self.station: Station | None = None
        """None while the node is off."""
        self.read_packets = 0
        self.capture: Capture | None = None
        self.uplink = Uplink(node.uplink_mbps, node.queue_mbit) if node.gateway and node.uplink_mbps else None
        self._address = address.packed
        self._counts = counts
        self._drops = Counter[str]()
        self._now_s = now_s
        self.tun = Tun()
        self.tun.configure(int(address), prefix_bits, default_route=not node.gateway)
        self.backbone = BackboneSocket() if node.gateway else None
        self._device_counters = Path("/proc/thread-self/net/dev").open()  # noqa: SIM115 - it stays in this namespace

    def read_tun(self) -> None:
        packets = self.tun.read()
        self.read_packets += len(packets)
        if station := self.station:
            for packet in packets:
                self._counts.enter(packet)
            station.from_host(*packets)

    def read_backbone(self) -> None:
        for datagram in self.backbone.read() if self.backbone else ():
            if self.station:
                self.station.from_backbone(datagram)

    def deliver(self, packet: bytes) -> None:
        if not self.uplink or packet[16:20] == self._address:
            self._hand_over(packet)
        elif not self.uplink.admit(packet, self._now_s()):
            self._drop(packet, "uplink full")

    def to_gateway(self, gateway: int, datagram: bytes) -> None:
        if self.backbone:
            self.backbone.send(gateway, datagram)

    def run_uplink(self, now_s: float) -> None:
        for packet in self.uplink.take_due(now_s) if self.uplink else ():
            self._hand_over(packet)

    def queued(self) -> Iterator[tuple[int | None, bytes]]:
        """Yield the next hop and bytes of each waiting packet. It is None for the uplink, and with no route."""
        if self.station:
            yield from ((peer, packet.data) for peer, packet in self.station.forwarder.queued())
        if self.uplink:
            yield from ((None, packet) for packet in self.uplink.queued())

    def switch_off(self) -> None:
        for _, packet in self.queued():
            self._drop(packet, "power cut")
        if self.uplink:
            self.uplink.clear()
        self._drops, self.station = self.drops(), None

    def drops(self) -> Counter[str]:
        """Count the packets dropped in the whole run, by reason."""
        return self._drops + self.station.forwarder.drops if self.station else self._drops

    def unread_packets(self) -> int:
        """Count the packets that the kernel dropped because the emulator read too slowly."""
        self._device_counters.seek(0)
        rows = (line.replace(":", " ").split() for line in self._device_counters)
        return sum(int(row[_SENT_DROPS_COLUMN]) for row in rows if row[0] == self.tun.name)

    def close(self) -> None:
        for part in (self._device_counters, self.capture, self.backbone, self.tun):
            if part:
                part.close()

    def _drop(self, packet: bytes, reason: str) -> None:
        self._drops[reason] += 1
        self._counts.lose(packet)

    def _hand_over(self, packet: bytes) -> None:
        self._counts.arrive(packet)
        self.tun.write(packet)
