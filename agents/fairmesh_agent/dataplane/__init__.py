"""Carries IP packets over the schedule. docs/how-to/carry-ip.md explains how."""

import struct
from dataclasses import dataclass

_TCP, _UDP = 6, 17
_IPV4 = struct.Struct("!BxH4x4sII")
_TEST_MARK = bytes([0, 253, 0, 0])
"""No time to live, the protocol for experiments and no checksum: a kernel that is handed such a packet drops it."""


@dataclass(slots=True, eq=False)
class Packet:
    """An IP packet in the mesh. Nodes are named by their IPv4 addresses, as integers."""

    origin: int
    """The node at which it entered the mesh."""
    target: int
    hops_left: int
    data: bytes
    queued_s: float
    downward: bool = False
    """Whether it is following its target's routes, away from the gateways."""

    @property
    def router(self) -> int:
        """The router whose bandwidth the packet uses."""
        return self.target if self.downward else self.origin

    @property
    def flow(self) -> bytes:
        """The flow's key: the protocol, the addresses and, for unfragmented TCP and UDP, the ports."""
        data = self.data
        ports_at = self._payload_at if data[9] in (_TCP, _UDP) else 0
        return data[9:10] + data[12:20] + (data[ports_at : ports_at + 4] if ports_at else b"")

    @property
    def is_test(self) -> bool:
        """Whether an agent made it, to be counted and discarded where it arrives."""
        return self.data[8:12] == _TEST_MARK

    @property
    def tcp_at(self) -> int:
        """Where its TCP header begins, or 0."""
        return self._payload_at if self.data[9] == _TCP else 0

    @property
    def _payload_at(self) -> int:
        """The payload's offset, or 0 for a fragment."""
        data = self.data
        return 0 if data[6] & 0x3F or data[7] else (data[0] & 15) * 4


def ipv4_target(data: bytes) -> int | None:
    """Return the destination address, or None if this is not an IPv4 packet."""
    return int.from_bytes(data[16:20]) if 20 <= len(data) < 2**16 and data[0] >> 4 == 4 else None


def make_test_data(source: int, target: int, size_bytes: int) -> bytes:
    """Return a test packet of that size, or of the nearest that IPv4 allows."""
    size_bytes = min(max(size_bytes, _IPV4.size), 2**16 - 1)
    return _IPV4.pack(0x45, size_bytes, _TEST_MARK, source, target).ljust(size_bytes, b"\0")


class Watcher:
    """Observes the packets at one node. It must not change them."""

    def entered(self, packet: Packet) -> None:
        """The packet came from the node's kernel."""

    def sent(self, peer: int, packet: Packet) -> None:
        """The packet went to a neighbour, or along the backbone to a gateway."""

    def received(self, peer: int, packet: Packet) -> None: ...

    def delivered(self, packet: Packet) -> None:
        """The packet went to the node's kernel."""

    def dropped(self, packet: Packet, reason: str) -> None: ...
