"""Orders a script's traffic from a live testbed, and keeps the orders alive for as long as the script is."""

import secrets
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress

from fairmesh.control.operators.client import Operator
from fairmesh.control.operators.experiments import MAX_ORDERS_PER_REQUEST, ORDERS_LAST_S
from fairmesh.emulation.random_streams import random_stream, seed_of_run
from fairmesh.run.request import RunRequest
from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.protocol.messages import TrafficOrder

FlowKey = tuple[str, str]
"""A router, and `up` or `down`."""


def orders_of(request: RunRequest, addresses: Mapping[str, int]) -> dict[FlowKey, TrafficOrder]:
    """Only what was asked for. An emulation's default would flood a mesh that may be carrying real traffic."""
    orders, draws = {}, seed_of_run(request.seed, request.run)
    for node in request.scenario.nodes:
        for direction, model in (("up", node.up), ("down", node.down)):
            kind = model.kind or ("none" if model.mbps is None else "constant")
            if kind != "none" and not node.gateway:
                seed = random_stream(draws, "traffic", node.id, direction).getrandbits(63)
                shape = (model.mbps or 0.0, model.packet_bytes, model.mean_on_s, model.mean_off_s)
                orders[node.id, direction] = TrafficOrder(addresses[node.id], direction == "down", kind, *shape, seed)
    return orders


class LiveTraffic:
    """Creating it reserves the testbed's test traffic, or raises if another script has it.

    A thread renews the orders, since the script's callbacks may take any time.
    """

    def __init__(self, operator: Operator) -> None:
        self.trouble: str | None = None
        """Why the orders last could not be renewed, or had been lost."""
        self._operator = operator
        self._script = secrets.randbits(63)
        self._orders: Sequence[TrafficOrder] = ()
        self._closed = threading.Event()
        operator.order_traffic(self._script, ())
        self._renewer = threading.Thread(target=self._renew, name="traffic", daemon=True)
        self._renewer.start()

    def start(self, orders: Sequence[TrafficOrder]) -> None:
        self._send(orders)
        self._orders = orders

    def close(self) -> None:
        if self._closed.is_set():
            return
        self._closed.set()
        self._renewer.join()
        with suppress(FairmeshError):  # the orders then run out
            self._operator.stop_traffic(self._script)

    def _send(self, orders: Sequence[TrafficOrder]) -> None:
        for at in range(0, len(orders), MAX_ORDERS_PER_REQUEST):
            self._operator.order_traffic(self._script, orders[at : at + MAX_ORDERS_PER_REQUEST])

    def _renew(self) -> None:
        while not self._closed.wait(ORDERS_LAST_S / 5):
            orders = self._orders
            try:
                if self._operator.order_traffic(self._script, ()) < len(orders):
                    self.trouble = "the controller restarted, or did not hear from the script in time"
                    self._send(orders)
            except FairmeshError as error:
                self.trouble = str(error)
