"""The data plane of a run with real packets: from each node's namespace, through its forwarder, to the air."""

import math
import select
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from ipaddress import IPv4Network
from pathlib import Path

from fairmesh.emulation.air import Air
from fairmesh.emulation.clocks import NodeClock
from fairmesh.emulation.medium import Medium
from fairmesh.emulation.netns import linux
from fairmesh.emulation.netns.counts import MBIT_PER_BYTE, NodeWatcher, PacketCounts
from fairmesh.emulation.netns.hosts import INTERNET, Host, labels
from fairmesh.emulation.netns.namespaces import Namespaces
from fairmesh.emulation.netns.options import NetnsOptions
from fairmesh.emulation.netns.port import Port
from fairmesh.emulation.netns.wire import Wire, wire_addresses
from fairmesh.model.addresses import addresses
from fairmesh.model.plan import Plan
from fairmesh.model.round_trip import round_trip_bounds_s
from fairmesh.model.scenario import Scenario
from fairmesh.results.result import PacketReport
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.settings import AgentSettings
from fairmesh_agent.dataplane.capture import Capture
from fairmesh_agent.hardware.drivers import RadioDriver
from fairmesh_agent.runtime.core import AgentCore
from fairmesh_agent.runtime.loop import Shell

_READING_S = 0.002
"""How long to read before the agents are served again, so that a flood does not cost them their slots."""
_FILES_A_NODE = 10
"""Its devices, its capture and its agent's sockets."""


class PacketMesh:
    """Takes nothing from the machine until `open`. It is then a shell, which serves all the nodes' devices."""

    def __init__(self, scenario: Scenario, options: NetnsOptions, now_s: Callable[[], float]) -> None:
        linux.require_root("--netns")
        linux.find_ip()
        self._options, self._now_s = options, now_s
        self._addresses = addresses(scenario)
        self._names = {int(address): node for node, address in self._addresses.items()}
        label_of = labels([node.id for node in scenario.nodes])
        self._hosts = {node: Host(node, label_of[node], str(address)) for node, address in self._addresses.items()}
        outside, on_wire = wire_addresses(scenario)
        internet = Host(None, INTERNET, str(outside))
        self.hosts = (*self._hosts.values(), internet)
        self.namespaces = Namespaces(self.hosts)
        self._wire = Wire(scenario, internet, self._hosts)
        wired = (n.model_copy(update={"backbone": str(on_wire[n.id])}) if n.gateway else n for n in scenario.nodes)
        self.scenario = scenario.model_copy(update={"nodes": tuple(wired)})
        """With the gateways' places on the emulated wire, for the controller."""
        routers = {self._addresses[node.id].packed: node.id for node in scenario.nodes if not node.gateway}
        self.counts = PacketCounts(routers, now_s, self._queued)
        self._ports: dict[str, Port] = {}
        self._capped: list[Port] = []
        self._gateways: dict[str, AgentCore] = {}
        self._readers: dict[int, Callable[[], None]] = {}
        self._poller = select.epoll()
        self._air: Air

    def open(self, medium: Medium) -> list[Shell]:
        """The shells to serve after the agents'. Call `close` even if this fails."""
        self._air = Air(medium, self._now_s)
        linux.allow_open_files(_FILES_A_NODE * len(self.hosts))
        self.namespaces.create()
        prefix_bits = IPv4Network(self.scenario.mesh_network).prefixlen
        for node in self.scenario.nodes:
            make = partial(Port, node, self._addresses[node.id], prefix_bits, self.counts, self._now_s)
            port = self._ports[node.id] = linux.inside(self._hosts[node.id].namespace, make)
            self._readers[port.tun.fileno()] = port.read_tun
            if port.backbone:
                self._readers[port.backbone.fileno()] = port.read_backbone
        for descriptor in self._readers:
            self._poller.register(descriptor, select.EPOLLIN)
        self._capped = [port for port in self._ports.values() if port.uplink]
        self._wire.lay()
        if self._options.capture_dir:
            self._start_captures(self._options.capture_dir)
        return [self, self._air]

    def close(self) -> None:
        try:
            self.namespaces.remove()
        finally:
            self._poller.close()
            for port in self._ports.values():
                port.close()

    def attach(self, node: str, radios: RadioDriver, clock: NodeClock, settings: AgentSettings) -> RadioDriver:
        """The driver for the node's agent, which is then to be given to `follow`."""
        port = self._ports[node]
        station = port.station = self._air.attach(node, radios, clock, port.deliver, port.to_gateway, settings)
        station.forwarder.watcher = NodeWatcher(
            node, self.counts, self._names, lambda: clock.local_s(self._now_s()), port.capture
        )
        self._wire.plug(node, True)
        return station

    def follow(self, core: AgentCore) -> None:
        port = self._ports[core.node]
        assert port.station, "attach comes first"
        port.station.routing = lambda: core.routing
        if port.backbone:
            self._gateways[core.node] = core

    def disconnect(self, node: str) -> None:
        self._ports[node].switch_off()
        self._air.detach(node)
        self._gateways.pop(node, None)
        self._wire.plug(node, False)

    def plan_began(self, plan: Plan, endpoint: str | None) -> None:
        rates = plan.frame.bandwidth_mbps
        planned_mbps = {address.packed: rates[node] for node, address in self._addresses.items() if node in rates}
        for port in self._capped:
            assert port.uplink
            port.uplink.planned_mbps = planned_mbps
        self.tend_wire()
        self.namespaces.publish(endpoint)

    def tend_wire(self) -> None:
        """Keep the outside's packets coming in by a gateway that has a plan."""
        for node, core in self._gateways.items():
            if backbone := self._ports[node].backbone:
                backbone.follow(core.routing)
        self._wire.enter_by([node for node, core in self._gateways.items() if core.routing])

    @property
    def behind_s(self) -> float:
        return self._air.behind_s

    def report(self, plan: Plan | None) -> PacketReport:
        return PacketReport(
            rate_scale=self._options.rate_scale,
            addresses={node: host.address for node, host in self._hosts.items()},
            round_trip_s=round_trip_bounds_s(plan) if plan else {},
            carried_mbit=self._air.carried_bytes * MBIT_PER_BYTE,
            drops=dict(sum((port.drops() for port in self._ports.values()), Counter[str]())),
            lost_frames=dict(self._air.lost),
            read_packets=sum(port.read_packets for port in self._ports.values()),
            unread_packets=sum(port.unread_packets() for port in self._ports.values()),
            lag_s=self._air.lag_s,
            behind_s=self._air.behind_s,
        )

    def mishaps(self) -> Iterator[str]:
        for node, port in self._ports.items():
            if port.capture and port.capture.stop_reason:
                yield f"the capture of {node} ends early: {port.capture.stop_reason}"

    def sockets(self) -> list[int]:
        return [self._poller.fileno()]

    def wait_s(self) -> float:
        if not self._capped:
            return math.inf
        return min(port.uplink.due_s for port in self._capped if port.uplink) - self._now_s()

    def on_readable(self) -> None:
        """One device at a time, which epoll hands out in turn."""
        until_s = self._now_s() + _READING_S
        while ready := self._poller.poll(0, 1):
            self._readers[ready[0][0]]()
            if self._now_s() > until_s:
                return

    def on_deadline(self) -> None:
        for port in self._capped:
            port.run_uplink(self._now_s())

    def _start_captures(self, folder: Path) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{folder}: cannot be the folder of captures: {error.strerror}") from None
        for node, port in self._ports.items():
            port.capture = Capture(folder / f"{self._hosts[node].label}.pcapng", self._names)

    def _queued(self) -> Iterator[tuple[str, str, bytes]]:
        for node, port in self._ports.items():
            for peer, packet in port.queued():
                yield node, self._names.get(peer or 0, ""), packet
