"""The data plane of a run with real packets: from each node's namespace, through its forwarder, to the air."""

import math
import select
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path

from fairmesh.emulation.air import Air, Station
from fairmesh.emulation.clocks import NodeClock
from fairmesh.emulation.medium import Medium
from fairmesh.emulation.netns import linux
from fairmesh.emulation.netns.counts import MBIT_PER_BYTE, NodeWatcher, PacketCounts
from fairmesh.emulation.netns.hosts import INTERNET, Host, labels
from fairmesh.emulation.netns.namespaces import Namespaces
from fairmesh.emulation.netns.options import NetnsOptions
from fairmesh.emulation.netns.port import NodePort, Uplink
from fairmesh.model.addresses import addresses
from fairmesh.model.plan import Plan
from fairmesh.model.round_trip import round_trip_bounds_s
from fairmesh.model.scenario import Scenario
from fairmesh.results.result import PacketReport
from fairmesh.results.trace import Trace
from fairmesh.results.wording import is_notable
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.settings import AgentSettings
from fairmesh_agent.dataplane.capture import Capture
from fairmesh_agent.hardware.drivers import RadioDriver
from fairmesh_agent.runtime.core import AgentCore
from fairmesh_agent.runtime.loop import Shell

_CHECK_PERIOD_S = 2.0
_REPEAT_AFTER_S = 30.0
_READING_S = 0.002
"""How long to read before the agents are served again, so that a flood does not cost them their slots."""
_FILES_PER_NODE = 10
"""Open files for a node's devices, its capture and its agent's sockets."""
_PREFIX_BITS = 24


class LagMonitor:
    def __init__(self, trace: Trace, late_s: Callable[[], float]) -> None:
        self._trace = trace
        self._late_s = late_s
        self._checked_s = self._late_before_s = self._next_warning_s = 0.0

    def check(self, now_s: float) -> None:
        if now_s < self._checked_s + _CHECK_PERIOD_S:
            return
        late_s = self._late_s()
        fraction = min(1.0, (late_s - self._late_before_s) / (now_s - self._checked_s))
        self._checked_s, self._late_before_s = now_s, late_s
        if is_notable(fraction) and now_s >= self._next_warning_s:
            self._next_warning_s = now_s + _REPEAT_AFTER_S
            self._trace.emit(now_s, "run.behind", late_fraction=round(fraction, 6))


class PacketMesh:
    """A shell that serves all the nodes' devices. It changes nothing on the machine until `open`."""

    def __init__(self, scenario: Scenario, options: NetnsOptions, now_s: Callable[[], float]) -> None:
        linux.require_root("--netns")
        linux.find_ip()
        self._options, self._now_s = options, now_s
        self._addresses = addresses(scenario)
        self._names = {int(address): node for node, address in self._addresses.items()}
        label_of = labels([node.id for node in scenario.nodes])
        self._hosts = {node: Host(node, label_of[node], str(address)) for node, address in self._addresses.items()}
        outside = IPv4Network(scenario.mesh_network)[1]
        on_wire = {node.id: outside + n for n, node in enumerate((node for node in scenario.nodes if node.gateway), 1)}
        internet = Host(None, INTERNET, str(outside))
        self.hosts = (*self._hosts.values(), internet)
        self.namespaces = Namespaces(self.hosts)
        self._wire = Wire(scenario.mesh_network, internet, self._hosts, on_wire)
        wired = (n.model_copy(update={"backbone": str(on_wire[n.id])}) if n.gateway else n for n in scenario.nodes)
        self.scenario = scenario.model_copy(update={"nodes": tuple(wired)})
        """The controller's scenario, which has the gateways' addresses on the emulated wire."""
        routers = {self._addresses[node.id].packed: node.id for node in scenario.nodes if not node.gateway}
        self.counts = PacketCounts(routers, now_s, self._queued)
        self._ports: dict[str, NodePort] = {}
        self._uplinks: dict[NodePort, Uplink] = {}
        self._gateways: dict[str, AgentCore] = {}
        self._readers: dict[int, Callable[[], None]] = {}
        self._poller = select.epoll()
        self._air: Air

    def open(self, medium: Medium) -> list[Shell]:
        """Create the hosts, and return shells to serve after the agents'. Call `close` even if this fails."""
        self._air = Air(medium, self._now_s)
        linux.allow_open_files(_FILES_PER_NODE * len(self.hosts))
        self.namespaces.create()
        prefix_bits = IPv4Network(self.scenario.mesh_network).prefixlen
        for node in self.scenario.nodes:
            make = partial(NodePort, node, self._addresses[node.id], prefix_bits, self.counts, self._now_s)
            port = self._ports[node.id] = linux.inside(self._hosts[node.id].namespace, make)
            self._readers[port.tun.fileno()] = port.read_tun
            if port.backbone:
                self._readers[port.backbone.fileno()] = port.read_backbone
        for descriptor in self._readers:
            self._poller.register(descriptor, select.EPOLLIN)
        self._uplinks = {port: port.uplink for port in self._ports.values() if port.uplink}
        self._wire.create()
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

    def attach(self, node: str, radios: RadioDriver, clock: NodeClock, settings: AgentSettings) -> Station:
        """Return the driver for the node's agent. Pass that agent to `follow` afterwards."""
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
        for uplink in self._uplinks.values():
            uplink.planned_mbps = planned_mbps
        self.update_wire()
        self.namespaces.publish(endpoint)

    def update_wire(self) -> None:
        """Keep packets from outside entering by a gateway that has a plan."""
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

    def notes(self) -> Iterator[str]:
        for node, port in self._ports.items():
            if port.capture and port.capture.stop_reason:
                yield f"the capture of {node} ends early: {port.capture.stop_reason}"

    def sockets(self) -> list[int]:
        return [self._poller.fileno()]

    def wait_s(self) -> float:
        return min((uplink.due_s for uplink in self._uplinks.values()), default=math.inf) - self._now_s()

    def on_readable(self) -> None:
        """Read one device at a time. epoll returns them in turn."""
        until_s = self._now_s() + _READING_S
        while ready := self._poller.poll(0, 1):
            self._readers[ready[0][0]]()
            if self._now_s() > until_s:
                return

    def on_deadline(self) -> None:
        for port in self._uplinks:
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


class Wire:
    """A bridge that joins the gateways to each other and to the host behind them, in that host's namespace."""

    def __init__(
        self, network: str, internet: Host, hosts: Mapping[str, Host], gateways: Mapping[str, IPv4Address]
    ) -> None:
        self._network = network
        self._internet = internet
        self._hosts = hosts
        self._addresses = gateways
        self._ports = {node: f"gateway{number}" for number, node in enumerate(self._addresses)}
        self._entry: str | None = None
        self._unplugged: set[str] = set()

    def create(self) -> None:
        linux.inside(self._internet.namespace, self._make_bridge)
        for gateway in self._addresses:
            linux.inside(self._hosts[gateway].namespace, partial(self._make_uplink, gateway))
        self._at_bridge(*(f"link set {port} master mesh up" for port in self._ports.values()))
        self.enter_by(self._addresses)

    def plug(self, node: str, plugged: bool) -> None:
        if (port := self._ports.get(node)) and plugged == (node in self._unplugged):
            self._unplugged ^= {node}
            self._at_bridge(f"link set {port} {'up' if plugged else 'down'}")

    def enter_by(self, working: Collection[str]) -> None:
        """Route the outside through one working gateway for as long as it works. Any gateway reaches any node."""
        if working and self._entry not in working:
            self._entry = next(iter(working))
            self._at_bridge(f"route replace {self._network} via {self._addresses[self._entry]}")

    def _at_bridge(self, *commands: str) -> None:
        linux.inside(self._internet.namespace, partial(linux.ip_batch, *commands))

    def _make_bridge(self) -> None:
        _become_router()  # so that a packet for the real Internet is refused, and nobody waits for an answer
        # Left alone, a bridge takes its address from its ports, and changes it as they come and go.
        linux.ip_batch(
            "link add name mesh address 02:00:00:00:00:01 up type bridge",
            f"address add {self._internet.address}/{_PREFIX_BITS} dev mesh",
        )

    def _make_uplink(self, gateway: str) -> None:
        _become_router()
        linux.ip_batch(
            f"link add name uplink up type veth peer name {self._ports[gateway]} netns {self._internet.namespace}",
            f"address add {self._addresses[gateway]}/{_PREFIX_BITS} dev uplink",
            f"route add default via {self._internet.address}",
        )


def _become_router() -> None:
    """A flow may leave by one gateway and return by another. New namespaces copy the host's settings."""
    linux.set_ipv4("ip_forward", 1)
    for devices in ("all", "default"):
        linux.set_ipv4(f"conf/{devices}/rp_filter", 0)
        linux.set_ipv4(f"conf/{devices}/send_redirects", 0)
