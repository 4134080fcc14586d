"""What a script needs of a live controller: its orders for test traffic go to the agents, and their counters to it."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from itertools import chain, pairwise
from statistics import fmean
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, Strict, ValidationError

from fairmesh.control.measuring.monitor import Monitor
from fairmesh.control.membership.roster import Roster
from fairmesh.control.rollout.rollout import Rollout, to_us
from fairmesh.interference.model import InterferenceModel, PairLike
from fairmesh.model.fields import PeriodSeconds
from fairmesh.model.plan import Plan
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.protocol.messages import TrafficOrder

ORDERS_LAST_S = 5.0
MAX_ORDERS_PER_REQUEST = 50
_MAX_ORDERS_PER_NODE = 4096
_ENTRIES_PER_REPLY = 10_000  # so that packing one reply delays no lease

_Count = Annotated[int, Strict(), Field(ge=0, lt=2**63)]
_Order = tuple[
    _Count,
    Annotated[bool, Strict()],
    Literal["saturating", "constant", "poisson", "on_off"],
    Annotated[float, Strict(), Field(ge=0, le=1e6)],
    Annotated[int, Strict(), Field(ge=1, le=10**9)],
    Annotated[PeriodSeconds, Strict()],
    Annotated[PeriodSeconds, Strict()],
    _Count,
]
"""The fields of a `TrafficOrder`."""


class _Arguments(BaseModel):
    model_config = ConfigDict(extra="forbid")


class _StopTraffic(_Arguments):
    script: _Count


class _OrderTraffic(_StopTraffic):
    orders: tuple[_Order, ...] = Field(default=(), max_length=MAX_ORDERS_PER_REQUEST)


class _ReadCounters(_Arguments):
    start: _Count = 0
    epoch: _Count | None = None


Arguments = TypeVar("Arguments", bound=_Arguments)


class Experiments:
    """One script at a time holds the test traffic, until it stops or fails to renew its orders. They are not stored."""

    def __init__(
        self,
        roster: Roster,
        rollout: Rollout,
        monitor: Monitor,
        model: Callable[[], InterferenceModel],
        period_s: float,
    ) -> None:
        self._roster, self._rollout, self._monitor, self._model = roster, rollout, monitor, model
        self._period_s = period_s
        self._script: int | None = None
        self._until_s = -math.inf
        self._orders: dict[tuple[int, bool], TrafficOrder] = {}
        self._by_node: dict[str, tuple[TrafficOrder, ...]] = {}
        self._shared_for: Plan | None = None

    def orders_for(self, node: str, now_s: float) -> tuple[TrafficOrder, ...] | None:
        if now_s >= self._until_s or not (active := self._rollout.active):
            return None
        if active.plan is not self._shared_for:
            self._shared_for, self._by_node = active.plan, self._share_out(active.plan, now_s)
        return self._by_node.get(node)

    def order_traffic(self, arguments: Mapping[str, Any], now_s: float) -> dict[str, Any]:
        """Add to the script's orders, and renew them all."""
        asked = _checked(_OrderTraffic, "order_traffic", arguments)
        if now_s < self._until_s and asked.script != self._script:
            raise FairmeshError(
                "another script is running traffic on this testbed; try again once it has ended, "
                f"or {ORDERS_LAST_S:g} s after it was killed"
            )
        orders = {order[:2]: TrafficOrder(*order) for order in asked.orders}
        if strangers := [address for address, _ in orders if not self._router_at(address)]:
            raise InputError(f"order_traffic: no router has the address {strangers[0]}")
        self._orders = (self._orders if now_s < self._until_s else {}) | orders
        # Agents come and go, so each renewal shares the orders out again.
        self._script, self._until_s, self._shared_for = asked.script, now_s + ORDERS_LAST_S, None
        return {"orders": len(self._orders)}

    def stop_traffic(self, arguments: Mapping[str, Any], now_s: float) -> dict[str, Any]:
        is_holder = _checked(_StopTraffic, "stop_traffic", arguments).script == self._script and now_s < self._until_s
        if is_holder:
            self._until_s, self._orders, self._by_node = -math.inf, {}, {}
        return {"stopped": is_holder}

    def counters(self, arguments: Mapping[str, Any], now_s: float) -> dict[str, Any]:
        """The nodes' latest counters, from number `start` on. `plan` is None if it is that of `epoch`."""
        asked = _checked(_ReadCounters, "counters", arguments)
        known, nodes, room = list(self._monitor.collector.nodes.items()), {}, _ENTRIES_PER_REPLY
        for node, one in known[asked.start :]:
            if room <= 0:
                break
            nodes[node] = (one.boot, one.snapshots[-1].at_us, list(one.links.values()), list(one.flows.values()))
            room -= 1 + len(one.links) + len(one.flows)
        end = asked.start + len(nodes)
        result: dict[str, Any] = {"nodes": nodes, "next": end if end < len(known) else None}
        if asked.start:
            return result
        active, uncounted = self._rollout.active, self._uncounted(now_s)
        return result | {
            "now_us": to_us(now_s),
            "period_us": to_us(self._period_s),
            "traffic": now_s < self._until_s,
            "counting": [node for node in self._roster.free if node not in uncounted],
            "unmeasured": self._unmeasured(active.plan, uncounted) if active else {},
            "plan": self._describe(active.epoch, active.plan) if active and active.epoch != asked.epoch else None,
        }

    def _router_at(self, address: int) -> str | None:
        model, node = self._model(), self._monitor.node_at.get(address, "")
        return node if node in model.index and not model.scenario.nodes[model.index[node]].gateway else None

    def _uncounted(self, now_s: float) -> set[str]:
        """The nodes that are up, and whose agents do not both forward packets and count them."""
        reports = (self._roster.members[node].report for node in self._roster.free)
        return {one.node for one in reports if not (one.forwards and self._monitor.is_counting(one, now_s))}

    def _unmeasured(self, plan: Plan, uncounted: set[str]) -> dict[str, str]:
        """For each router whose traffic cannot be counted all the way, a node that is to blame."""
        blamed = {router: router for router in plan.unreachable if router in uncounted}
        airless = {hop for hop in self._monitor.collector.airless_links() if hop[1] in self._roster.free}
        for router, routes in plan.routes.items() if uncounted or airless else ():
            culprits = [node for route in routes for node in route.path if node in uncounted]
            culprits += [hop[1] for route in routes for hop in pairwise(route.path) if hop in airless]
            if culprits:
                blamed[router] = culprits[0]
        return blamed

    def _share_out(self, plan: Plan, now_s: float) -> dict[str, tuple[TrafficOrder, ...]]:
        """Traffic that could not be counted is not sent. Gateways share that going down as the plan's routes do."""
        uncounted = self._uncounted(now_s)
        unmeasured = self._unmeasured(plan, uncounted)
        gateways = [n.id for n in self._model().scenario.nodes if n.gateway and n.id in self._roster.free]
        by_node = defaultdict[str, list[TrafficOrder]](list)
        for order in self._orders.values():
            if (router := self._router_at(order.router)) is None or router in unmeasured:
                continue
            mbps = defaultdict[str, float](float)
            for route in plan.routes.get(router, ()):
                mbps[route.path[-1]] += max(route.mbps, 1e-9)
            # With no route, one gateway counts the traffic as offered and lost.
            senders = (mbps or dict.fromkeys(gateways[:1], 1.0)) if order.down else {router: 1.0}
            for node, part in senders.items():
                by_node[node].append(order._replace(mbps=order.mbps * part / sum(senders.values())))
        return {node: tuple(orders[:_MAX_ORDERS_PER_NODE]) for node, orders in by_node.items() if node not in uncounted}

    def _describe(self, epoch: int, plan: Plan) -> dict[str, Any]:
        """What turns a node's counters into those of its links: the routes, and the megabits of one turn."""
        model, frame = self._model(), plan.frame
        turn_s = (frame.slot_us - frame.guard_us) / 1e6
        rates_mbps = defaultdict[PairLike, list[float]](list)
        for cell in chain.from_iterable(frame.slots):
            if cell.a in model.index and cell.b in model.index:
                rates_mbps[cell[:3]].append(cell.mbps or model.link_mbps(*cell[:3]))
        # Agents count a pair's turns together, whatever their rates.
        turns = [(*pair, fmean(mbps) * turn_s) for pair, mbps in rates_mbps.items()]
        return {"epoch": epoch, "frame_s": frame.duration_s, "routes": dict(plan.routes), "turn_mbit": turns}


def _checked(model: type[Arguments], command: str, arguments: Mapping[str, Any]) -> Arguments:
    try:
        return model.model_validate(arguments)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{command}: {'/'.join(map(str, first['loc']))[:100]}: {first['msg']}") from None
