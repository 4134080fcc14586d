"""What a controller remembers, and its form in the store."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import fields
from types import MappingProxyType
from typing import Any, NamedTuple

import msgpack

from fairmesh.model.bounds import brought_within_bounds
from fairmesh.model.plan import Cell, Flow, Frame, Ideal, Pair, Plan, Route, TimeShare
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import (
    NOTHING_OBSERVED,
    Announced,
    FreeChannels,
    Node,
    Observed,
    announced_from_dict,
    announced_to_dict,
)


class StoredState(NamedTuple):
    epoch: int
    """The last epoch that was given out."""
    lease_s: float
    """The longest lease that may be running."""
    policy: Policy
    flags: Policy
    """The policy that the controller was started with."""
    unlisted_nodes: tuple[Node, ...]
    finished_for: str | None
    """The digest of the scenario, if the search for the newest plan ran to its end."""
    earlier_policy: Policy | None = None
    """The policy that a rollback restores."""
    addresses: Mapping[str, str] = MappingProxyType({})
    """The nodes' IPv4 addresses, where a reload has kept ones that the scenario alone would not give."""


class StoredPlan(NamedTuple):
    epoch: int
    plan: Plan
    free: FreeChannels
    announced: Announced = MappingProxyType({})
    observed: Observed = NOTHING_OBSERVED


class HistoryEntry(NamedTuple):
    """An event in the history."""

    time_s: float
    level: str
    event: str
    details: dict[str, Any]


class Save(NamedTuple):
    """One write to the store, all or nothing. Event times are offsets from now. Answer it with `saved`."""

    state: StoredState | None
    plan: StoredPlan | None
    events: Sequence[HistoryEntry]
    durable: bool = False
    """Whether the write must wait for the disk."""


def pack_state(state: StoredState) -> bytes:
    models = {"policy": state.policy.model_dump(), "flags": state.flags.model_dump()}
    earlier = {"earlier_policy": state.earlier_policy and state.earlier_policy.model_dump()}
    record: dict[str, Any] = state._asdict() | models | earlier | {"addresses": dict(state.addresses)}
    record["guests"] = [node.model_dump() for node in record.pop("unlisted_nodes")]
    return _with_checksum(record)


def unpack_state(data: bytes) -> StoredState:
    found = _checked(data)
    return StoredState(
        int(found["epoch"]),
        float(found["lease_s"]),
        _policy(found["policy"]),
        _policy(found["flags"]),
        tuple(map(Node.model_validate, found["guests"])),
        found["finished_for"],
        _policy(earlier) if (earlier := found.get("earlier_policy")) else None,
        dict(found.get("addresses", {})),
    )


def pack_plan(stored: StoredPlan) -> bytes:
    """Records stay arrays, which for a large plan is many times quicker than `Plan.to_dict`."""
    plan = stored.plan
    parts = {"ideal": _shallow(plan.ideal), "frame": _shallow(plan.frame)}
    free = {node: sorted(channels) for node, channels in stored.free.items()}
    return _with_checksum(
        {
            "epoch": stored.epoch,
            "plan": _shallow(plan) | parts,
            "free": free,
            "announced": announced_to_dict(stored.announced),
            "observed": stored.observed.model_dump(mode="json", exclude_defaults=True),
        }
    )


def unpack_plan(data: bytes) -> StoredPlan:
    found = _checked(data)
    plan = found["plan"]
    ideal, frame = plan["ideal"], plan["frame"]
    for part in (ideal, frame):
        part["flows"] = tuple(map(Flow._make, part["flows"]))
    ideal["modes"] = tuple(TimeShare(share, tuple(map(_pair, links))) for share, links in ideal["modes"])
    frame["slots"] = tuple(tuple(map(_cell, slot)) for slot in frame["slots"])
    routes = {node: tuple(map(Route._make, routes)) for node, routes in plan["routes"].items()}
    plan |= {"ideal": Ideal(**ideal), "frame": Frame(**frame), "routes": routes}
    free = {node: frozenset(channels) for node, channels in found["free"].items()}
    announced, observed = announced_from_dict(found.get("announced", {})), found.get("observed", {})
    return StoredPlan(int(found["epoch"]), Plan(**plan), free, announced, Observed.model_validate(observed))


def _pair(row: tuple[Any, ...]) -> Pair:
    return Pair._make(row) if len(row) == len(Pair._fields) else Pair._make(row[:-1]).at(row[-1])


def _cell(row: tuple[Any, ...]) -> Cell:
    return Cell._make(row) if len(row) == len(Cell._fields) else Cell._make(row[:-1]).at(row[-1])


def _policy(data: object) -> Policy:
    return Policy.model_validate(brought_within_bounds(Policy, data))


def _shallow(record: Plan | Ideal | Frame) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def _with_checksum(document: dict[str, Any]) -> bytes:
    """Records carry a CRC, since SQLite checks its own structure but not what a row holds."""
    data: bytes = msgpack.packb(document, unicode_errors="surrogatepass")
    return zlib.crc32(data).to_bytes(4) + data


def _checked(data: bytes) -> Any:
    if zlib.crc32(data[4:]).to_bytes(4) != data[:4]:
        raise ValueError("a record fails its checksum")
    return msgpack.unpackb(data[4:], use_list=False, unicode_errors="surrogatepass")
