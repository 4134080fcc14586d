"""Forwards a node's packets, with no device and no clock of its own."""

import math
from collections import Counter
from collections.abc import Callable, Iterator

from fairmesh_agent.common.settings import AgentSettings
from fairmesh_agent.dataplane import Packet, Watcher, ipv4_target
from fairmesh_agent.dataplane.framing import pack_datagram, unpack_datagram, unpack_frame
from fairmesh_agent.dataplane.link import PeerLink, Turn
from fairmesh_agent.dataplane.queues import FairQueue
from fairmesh_agent.dataplane.routes import Resequencer, Routes
from fairmesh_agent.hardware.drivers import FrameDriver, RadioDriver
from fairmesh_agent.protocol.messages import Routing


class Forwarder(RadioDriver):
    """Wraps the agent's driver, and fills each transmit window with frames.

    Call `route_by` and then `tick` at `next_deadline_s`. `deliver` hands an IP packet to the node's kernel, and
    `to_gateway` sends a datagram along the backbone.
    """

    def __init__(
        self,
        driver: FrameDriver,
        deliver: Callable[[bytes], None],
        to_gateway: Callable[[int, bytes], None],
        settings: AgentSettings | None = None,
    ) -> None:
        self.watcher = Watcher()
        self.drops = Counter[str]()
        self._driver = driver
        self._deliver = deliver
        self._to_gateway = to_gateway
        self._settings = settings or AgentSettings()
        self._routing: Routing | None = None
        self._routes: Routes | None = None
        self._links: dict[int, PeerLink] = {}
        self._addresses: dict[str, int] = {}
        self._granted: dict[int, tuple[int, str, float, float]] = {}
        """Windows that become turns at the next call, once their routing is known."""
        self._turns: dict[int, Turn] = {}
        self._resequencer = Resequencer(self._hand_to_host)

    @property
    def next_deadline_s(self) -> float:
        if self._granted:
            return -math.inf
        due_s = self._resequencer.next_deadline_s
        for turn in self._turns.values():  # quicker than min(), and this runs for every frame
            if turn.due_s < due_s:
                due_s = turn.due_s
        return due_s

    def queued(self) -> Iterator[tuple[int, Packet]]:
        return ((peer, packet) for peer, link in self._links.items() for packet in link.queue)

    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        self._driver.activate(radio, channel, peer, start_s, until_s)
        self._granted[radio] = (channel, peer, start_s, until_s)

    def silence(self, radio: int) -> None:
        self._granted.pop(radio, None)
        self._turns.pop(radio, None)
        self._driver.silence(radio)

    def route_by(self, routing: Routing | None, now_s: float) -> None:
        """Reroute the queued packets. With no routing they wait, since the controller may soon be back."""
        if routing is None or routing is self._routing:
            return
        earlier, self._routing = self._routing, routing
        if routing == earlier:
            return
        routes = self._routes = Routes(routing, self._routes)
        kept = {peer: link for peer, link in self._links.items() if link.address == routing.address}
        queued = [packet for link in self._links.values() for packet in link.queue]
        self._addresses = {neighbour.peer: neighbour.address for neighbour in routing.neighbours}
        self._links = {}
        for _, peer, hold_s, rates in routing.neighbours:
            link = self._links[peer] = kept.get(peer) or self._new_link(routing.address, peer)
            link.mbps = dict(rates)
            link.queue.reset(routes.mbps[peer], self._settings.max_queue_delay_s or hold_s)
        self._turns = {radio: t for radio, t in self._turns.items() if self._links.get(t.link.peer) is t.link}
        for packet in sorted(queued, key=lambda packet: packet.queued_s):
            self._route(routes, packet, now_s)

    def tick(self, now_s: float) -> None:
        self._resequencer.tick(now_s)
        self._open_turns()
        for turn in list(self._turns.values()):
            while turn.due_s <= now_s:
                turn.link.serve(turn, now_s)

    def from_host(self, data: bytes, now_s: float) -> None:
        routes, target = self._routes, ipv4_target(data)
        if target is None or routes is None:
            self.drops["not IPv4" if target is None else "no route"] += 1
            return
        packet = Packet(routes.address, target, routes.hop_limit, data, now_s)
        self.watcher.entered(packet)
        if gateway := routes.gateway_for(packet, now_s):
            self._cross_backbone(routes.address, gateway, packet)
        else:
            self._route(routes, packet, now_s)

    def from_backbone(self, datagram: bytes, now_s: float) -> None:
        if routes := self._routes:
            gateway, packets = unpack_datagram(datagram, now_s)
            self._take_in(routes, gateway, packets, now_s)

    def from_radio(self, radio: int, frame: bytes, at_s: float) -> None:
        routes, unpacked = self._routes, unpack_frame(frame)
        if routes is None or unpacked is None:
            return
        header, segment = unpacked
        if header.receiver == routes.address and (link := self._links.get(header.sender)):
            self._open_turns()
            turn = self._turns.get(radio)
            packets = link.hear(header, segment, turn if turn and turn.link is link else None, at_s)
            self._take_in(routes, link.peer, packets, at_s)

    def _new_link(self, address: int, peer: int) -> PeerLink:
        queue = FairQueue(self._settings.max_queued_packets, self._drop)
        return PeerLink(address, peer, self._driver, queue, lambda peer, packet: self.watcher.sent(peer, packet))

    def _open_turns(self) -> None:
        while self._granted:
            radio, (channel, peer, start_s, until_s) = self._granted.popitem()
            last, link = self._turns.pop(radio, None), self._links.get(self._addresses.get(peer, -1))
            if link and (turn := link.open_turn(radio, channel, start_s, until_s, last)):
                self._turns[radio] = turn

    def _take_in(self, routes: Routes, peer: int, packets: list[Packet], now_s: float) -> None:
        for packet in packets:
            self.watcher.received(peer, packet)
            packet.hops_left -= 1
            self._route(routes, packet, now_s)

    def _route(self, routes: Routes, packet: Packet, now_s: float) -> None:
        address = routes.address
        via = address if packet.target == address else routes.next_hop(packet, now_s)
        leaving = via == address and packet.origin != address and routes.is_outside(packet.target)
        if packet.target == address or (leaving and routes.exit_for(packet) == address):
            if routes.may_be_overtaken(packet):
                self._resequencer.take(packet, now_s)
            else:
                self._hand_to_host(packet)
        elif packet.hops_left <= 0:
            self._drop(packet, "hop limit")
        elif via is not None and via != address:
            link = self._links[via]
            link.queue.put(packet)
            for turn in self._turns.values():
                if turn.link is link and turn.due_s == math.inf:
                    link.wake(turn)
        elif gateway := routes.exit_for(packet) if leaving else routes.gateway_for(packet, now_s):
            self._cross_backbone(address, gateway, packet)
        else:
            self._drop(packet, "no route")

    def _hand_to_host(self, packet: Packet) -> None:
        self.watcher.delivered(packet)
        self._deliver(packet.data)

    def _cross_backbone(self, address: int, gateway: int, packet: Packet) -> None:
        self.watcher.sent(gateway, packet)
        self._to_gateway(gateway, pack_datagram(address, packet))

    def _drop(self, packet: Packet, reason: str) -> None:
        self.drops[reason] += 1
        self.watcher.dropped(packet, reason)
