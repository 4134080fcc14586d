"""Gives the forwarder its devices, sockets and clock on a real node."""

import time
from collections.abc import Callable
from ipaddress import IPv4Address

import structlog
import zmq

from fairmesh_agent.common.settings import AgentSettings
from fairmesh_agent.dataplane.backbone import BackboneSocket
from fairmesh_agent.dataplane.forwarder import Forwarder
from fairmesh_agent.dataplane.generator import Generator
from fairmesh_agent.dataplane.tun import Tun
from fairmesh_agent.hardware.drivers import FrameDriver, Received
from fairmesh_agent.protocol.messages import Routing, TrafficOrder

_POLL_STEP_S = 0.001


class DataPlaneShell:
    """Feeds a forwarder from the kernel, the other gateways and the radios. Run it after the core's own shell.

    With `default_route`, a router sends to the mesh whatever it has no other route for. A node with no `tun` and no
    `backbone` only relays, generates test traffic and counts.
    """

    def __init__(
        self,
        driver: FrameDriver,
        tun: Tun | None,
        backbone: BackboneSocket | None,
        settings: AgentSettings,
        default_route: bool = False,
    ) -> None:
        self.forwarder = Forwarder(
            driver, tun.write if tun else _discard, backbone.send if backbone else _discard, settings
        )
        """The radio driver to give to the core."""
        self.routing: Callable[[], Routing | None] = lambda: None
        """Set this to return the core's routing."""
        self.orders: Callable[[], tuple[TrafficOrder, ...]] = tuple
        """Set this to return the core's orders for test traffic."""
        self.overhear: Callable[[Received], None] = lambda _: None
        self._driver = driver
        self._generator = Generator(self.forwarder)
        self._sockets = [*(device.fileno() for device in (tun, backbone) if device), *driver.sockets()]
        self._tun = tun
        self._backbone = backbone
        self._default_route = default_route
        self._routing: Routing | None = None
        self._logged_address: tuple[int, int] | None = None

    def sockets(self) -> list[zmq.Socket[bytes] | int]:
        return self._sockets

    def wait_s(self) -> float:
        if self.routing() is not self._routing or self.orders() is not self._generator.orders:
            return 0.0
        return min(self.forwarder.next_deadline_s - _POLL_STEP_S, self._generator.next_deadline_s) - time.monotonic()

    def on_readable(self) -> None:
        now_s = time.monotonic()
        self._follow_plan(now_s)
        for received in self._driver.receive():
            self.overhear(received)
            self.forwarder.from_radio(*received, received.signal_dbm, received.rate_mbps)
        for datagram in self._backbone.read() if self._backbone else ():
            self.forwarder.from_backbone(datagram, now_s)
        for packet in self._tun.read() if self._tun else ():
            self.forwarder.from_host(packet, now_s)

    def on_deadline(self) -> None:
        # The loop waits in whole milliseconds, a twentieth of the usual slot. So wake early, and sleep the rest.
        if 0 < (early_s := self.forwarder.next_deadline_s - time.monotonic()) <= _POLL_STEP_S:
            time.sleep(early_s)
        self.on_readable()  # what has arrived may still make this turn
        self.forwarder.tick(time.monotonic())
        self._generator.follow(self.orders(), now_s := time.monotonic())
        self._generator.tick(now_s)

    def _follow_plan(self, now_s: float) -> None:
        routing = self._routing = self.routing()
        self.forwarder.route_by(routing, now_s)
        if self._backbone:
            self._backbone.follow(routing)
        # Between plans the address stays, so that connections outlast a controller's restart.
        if self._tun and routing is not None:
            self._tun.configure(routing.address, routing.prefix_bits, self._default_route and not routing.gateway)
            if (routing.address, routing.prefix_bits) != self._logged_address:
                self._logged_address = (routing.address, routing.prefix_bits)
                address = f"{IPv4Address(routing.address)}/{routing.prefix_bits}"
                structlog.get_logger().info("agent.addressed", device=self._tun.name, address=address)


def _discard(*_: object) -> None:
    pass
