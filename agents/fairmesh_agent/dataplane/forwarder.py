"""Forwards a node's packets, with no device and no clock of its own."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterator

from fairmesh_agent.common.settings import AgentSettings
from fairmesh_agent.dataplane import Packet, Watcher, ipv4_target, make_test_data
from fairmesh_agent.dataplane.counters import FlowTally, Tallies
from fairmesh_agent.dataplane.framing import PACKET_HEADER_BYTES, pack_datagram, unpack_datagram, unpack_frame
from fairmesh_agent.dataplane.link import PeerLink, Turn
from fairmesh_agent.dataplane.queues import FairQueue
from fairmesh_agent.dataplane.routes import Resequencer, Routes
from fairmesh_agent.hardware.drivers import FrameDriver, RadioDriver
from fairmesh_agent.protocol.messages import FlowCounters, LinkCounters, Routing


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
        self._granted: dict[int, tuple[int, str, float, float, float | None]] = {}
        """Windows that become turns at the next call, once their routing is known."""
        self._turns: dict[int, Turn] = {}
        self._earlier_turns: dict[int, Turn] = {}
        """Each radio's turn before that, whose last frames may be read after the radio has moved on."""
        self._queue_bytes: int | None = None
        self._unrouted = deque[tuple[Packet, FlowTally]]()
        """Packets that wait for a route, which they do only in queues of a set size."""
        self._tallies = Tallies()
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

    def queued(self) -> Iterator[tuple[int | None, Packet]]:
        yield from ((peer, packet) for peer, link in self._links.items() for packet in link.queue)
        yield from ((None, packet) for packet, _ in self._unrouted)

    def counters(self) -> tuple[list[LinkCounters], list[FlowCounters]]:
        """Return the totals since the start. A router's traffic counts from its first radio link to its last."""
        return self._tallies.read(self._driver.late_frames())

    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        self._driver.activate(radio, channel, peer, start_s, until_s)
        self._granted[radio] = (channel, peer, start_s, until_s, None)

    def activate_at_rate(
        self, radio: int, channel: int, peer: str, start_s: float, until_s: float, mbps: float
    ) -> None:
        self._driver.activate_at_rate(radio, channel, peer, start_s, until_s, mbps)
        self._granted[radio] = (channel, peer, start_s, until_s, mbps)

    def silence(self, radio: int) -> None:
        self._granted.pop(radio, None)
        self._end_turn(radio)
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
        before, self._links = self._links, {}
        unrouted, self._unrouted, self._queue_bytes = self._unrouted, deque(), routing.queue_bytes
        max_delay_s = self._settings.max_queue_delay_s
        for _, peer, hold_s, rates in routing.neighbours:
            link = self._links[peer] = kept.get(peer) or self._new_link(routing.address, peer)
            link.mbps = dict(rates)
            link.queue.reset(routes.mbps[peer], max_delay_s or hold_s, bool(max_delay_s or not routing.queue_bytes))
        self._turns = {radio: t for radio, t in self._turns.items() if self._links.get(t.link.peer) is t.link}
        self._tallies.follow_plan(self._addresses, {hop.router for hop in (*routing.up, *routing.down)})
        for _, flow in unrouted:
            flow.queued_bytes = 0  # the table may have forgotten it
        for packet, flow in unrouted:
            self._route(routes, packet, now_s, flow)
        for packet in sorted(queued, key=lambda packet: packet.queued_s):
            self._route(routes, packet, now_s, self._flow_of(packet))
        for peer, link in before.items():
            if self._links.get(peer) is not link:
                for packet in link.close(now_s):
                    link.tally.received_bytes += len(packet.data)
                    self._take_in(routes, peer, packet, now_s, self._flow_of(packet))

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

    def offer_test(self, router: int, down: bool, size_bytes: int, now_s: float) -> None:
        """Send a test packet from this router to a gateway, or `down` from this gateway to `router`.

        It is queued and counted like any other, but reaches neither a kernel nor the backbone.
        """
        if routes := self._routes:
            self._route(routes, self._test_packet(routes, router, down, size_bytes, now_s), now_s)
        else:
            self.drops["no route"] += 1
            flow = self._tallies.flow(router, down)
            flow.offered_bytes += size_bytes
            flow.dropped_bytes += size_bytes

    def saturate(self, router: int, down: bool, size_bytes: int, most: int, now_s: float) -> int:
        """Top up each first hop's queue with test packets, `most` in all. Return how many that took.

        The backlog outlasts the link's longest burst of turns, and is gone well before any of it would be dropped.
        """
        if (routes := self._routes) is None:
            return 0
        count, hops, flow = 0, routes.hops_of(router, down), self._tallies.flow(router, down)
        if self._queue_bytes and not hops:
            room_bytes = min(self._queue_bytes, size_bytes * self._settings.max_queued_packets // 2) - flow.queued_bytes
            count = max(0, min(most, room_bytes // size_bytes))
            for _ in range(count):
                flow.offered_bytes += size_bytes
                self._await_route(self._test_packet(routes, router, down, size_bytes, now_s), flow)
        for via, bytes_per_s in hops.items():
            if link := self._links.get(via):
                share = routes.mbps[via][router] / sum(routes.mbps[via].values())
                backlog_bytes = bytes_per_s * link.queue.hold_s / 3
                if self._queue_bytes and not self._settings.max_queue_delay_s:
                    backlog_bytes = self._queue_bytes * bytes_per_s / sum(hops.values())
                packets = min(backlog_bytes / size_bytes, share * self._settings.max_queued_packets / 2)
                full_bytes = packets * (size_bytes + PACKET_HEADER_BYTES)
                while count < most and link.queue.bytes_of(router) < full_bytes and self._has_room(flow, size_bytes):
                    self._enqueue(link, self._test_packet(routes, router, down, size_bytes, now_s), None)
                    count += 1
        return count

    def from_backbone(self, datagram: bytes, now_s: float) -> None:
        if routes := self._routes:
            gateway, packets = unpack_datagram(datagram, now_s)
            for packet in packets:
                self._take_in(routes, gateway, packet, now_s, None)

    def from_radio(
        self, radio: int, frame: bytes, at_s: float, signal_dbm: float | None = None, rate_mbps: float | None = None
    ) -> None:
        routes, unpacked = self._routes, unpack_frame(frame)
        if routes is None or unpacked is None:
            return
        header, segment = unpacked
        if header.receiver == routes.address and (link := self._links.get(header.sender)):
            self._open_turns()
            turn = self._turns.get(radio)
            turn = turn if turn and turn.link is link else None
            heard_in, earlier = turn, self._earlier_turns.get(radio)
            if earlier and earlier.link is link and (not turn or at_s < (earlier.until_s + turn.start_s) / 2):
                heard_in = earlier
            tally = heard_in.tally if heard_in else link.tally
            if heard_in and (tally.radio == radio or at_s < tally.radio_since_s):
                tally.hear(signal_dbm, rate_mbps)
            for packet in link.hear(header, segment, turn, heard_in, at_s):
                tally.received_bytes += len(packet.data)
                if packet.downward:
                    routes.count_downward(link.peer, packet, at_s)
                self._take_in(routes, link.peer, packet, at_s, self._flow_of(packet))

    def _test_packet(self, routes: Routes, router: int, down: bool, size_bytes: int, now_s: float) -> Packet:
        source, target = (routes.network, router) if down else (routes.address, routes.test_target)
        packet = Packet(
            routes.address, target, routes.hop_limit, make_test_data(source, target, size_bytes), now_s, down
        )
        self.watcher.entered(packet)
        return packet

    def _new_link(self, address: int, peer: int) -> PeerLink:
        queue = FairQueue(self._settings.max_queued_packets, self._drop_queued)
        return PeerLink(address, peer, self._driver, queue, self._sent, self._drop_sent)

    def _end_turn(self, radio: int) -> Turn | None:
        if turn := self._turns.pop(radio, None):
            self._earlier_turns[radio] = turn
        return turn

    def _open_turns(self) -> None:
        while self._granted:
            radio, (channel, peer, start_s, until_s, mbps) = self._granted.popitem()
            last, link = self._end_turn(radio), self._links.get(self._addresses.get(peer, -1))
            if link is None:
                continue
            # An entry with no turns tells the controller that this driver has no air to the peer.
            tally = self._tallies.link(peer, channel)
            if self._driver.reaches(peer) and (
                turn := link.open_turn(radio, channel, start_s, until_s, mbps, tally, last)
            ):
                self._turns[radio] = turn

    def _take_in(self, routes: Routes, peer: int, packet: Packet, now_s: float, flow: FlowTally | None) -> None:
        self.watcher.received(peer, packet)
        packet.hops_left -= 1
        self._route(routes, packet, now_s, flow)

    def _route(self, routes: Routes, packet: Packet, now_s: float, flow: FlowTally | None = None) -> None:
        """`flow` has counted the packet so far. It is None for one that is new to the radio links."""
        address, size_bytes = routes.address, len(packet.data)
        via = address if packet.target == address else routes.next_hop(packet, now_s)
        path_ends = via == address and packet.origin != address
        leaving = path_ends and routes.is_outside(packet.target)
        if (
            packet.target == address
            or (leaving and routes.exit_for(packet) == address)
            or (path_ends and packet.target == routes.test_target and packet.is_test)
        ):
            if routes.may_be_overtaken(packet):
                self._resequencer.take(packet, now_s)
            else:
                self._hand_to_host(packet)
        elif packet.hops_left <= 0:
            self._drop(packet, "hop limit", flow or self._refused(routes, packet))
            return
        elif via is not None and via != address:
            self._enqueue(self._links[via], packet, flow)
            return
        elif not packet.is_test and (
            gateway := routes.exit_for(packet) if leaving else routes.gateway_for(packet, now_s)
        ):
            self._cross_backbone(address, gateway, packet)
        else:
            flow = flow or self._refused(routes, packet)
            # At a gateway, only a router can gain a route.
            if self._queue_bytes and not (routes.is_gateway and routes.is_outside(packet.target)):
                self._await_route(packet, flow)
            else:
                self._drop(packet, "no route", flow)
            return
        if flow:
            flow.delivered_bytes += size_bytes

    def _has_room(self, flow: FlowTally, size_bytes: int) -> bool:
        return not self._queue_bytes or flow.queued_bytes + size_bytes <= self._queue_bytes

    def _await_route(self, packet: Packet, flow: FlowTally) -> None:
        if not self._has_room(flow, len(packet.data)):
            self._drop(packet, "queue full", flow)
            return
        flow.queued_bytes += len(packet.data)
        self._unrouted.append((packet, flow))
        if len(self._unrouted) > self._settings.max_queued_packets:
            packet, flow = self._unrouted.popleft()
            flow.queued_bytes -= len(packet.data)
            self._drop(packet, "queue full", flow)

    def _enqueue(self, link: PeerLink, packet: Packet, flow: FlowTally | None) -> None:
        onward, size_bytes = self._flow_of(packet), len(packet.data)
        # Between two routers, a packet is one's upward traffic and then the other's downward traffic.
        if flow is None or (packet.downward and onward is not flow):
            onward.offered_bytes += size_bytes
            if flow:
                flow.delivered_bytes += size_bytes
        if self._queue_bytes and not self._has_room(onward, size_bytes):
            self._drop(packet, "queue full", onward)
            return
        onward.queued_bytes += size_bytes
        link.queue.put(packet)
        for turn in self._turns.values():
            if turn.link is link and turn.due_s == math.inf:
                link.wake(turn)

    def _flow_of(self, packet: Packet) -> FlowTally:
        """A packet from outside stays its target's, even while a change of plan sends it back up."""
        routes = self._routes
        down = packet.downward or (
            routes is not None
            and not routes.is_outside(packet.target)
            and routes.is_outside(int.from_bytes(packet.data[12:16]))
        )
        return self._tallies.flow(packet.target if down else packet.origin, down)

    def _refused(self, routes: Routes, packet: Packet) -> FlowTally:
        """Count a packet that has no first link as offered, and return its flow."""
        if routes.is_gateway and routes.is_outside(packet.target):
            return FlowTally()
        flow = self._tallies.flow(packet.target if routes.is_gateway else routes.address, routes.is_gateway)
        flow.offered_bytes += len(packet.data)
        return flow

    def _sent(self, peer: int, packet: Packet, now_s: float) -> None:
        self._dequeued(packet).waited_byte_s += len(packet.data) * max(0.0, now_s - packet.queued_s)
        self.watcher.sent(peer, packet)

    def _dequeued(self, packet: Packet) -> FlowTally:
        flow = self._flow_of(packet)
        flow.queued_bytes -= len(packet.data)
        return flow

    def _hand_to_host(self, packet: Packet) -> None:
        self.watcher.delivered(packet)
        if not packet.is_test:
            self._deliver(packet.data)

    def _cross_backbone(self, address: int, gateway: int, packet: Packet) -> None:
        self.watcher.sent(gateway, packet)
        self._to_gateway(gateway, pack_datagram(address, packet))

    def _drop_sent(self, packet: Packet) -> None:
        self._drop(packet, "not acknowledged", self._flow_of(packet))

    def _drop_queued(self, packet: Packet, reason: str) -> None:
        self._drop(packet, reason, self._dequeued(packet))

    def _drop(self, packet: Packet, reason: str, flow: FlowTally) -> None:
        flow.dropped_bytes += len(packet.data)
        self.drops[reason] += 1
        self.watcher.dropped(packet, reason)
