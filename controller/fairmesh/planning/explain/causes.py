"""What holds routers down, read from the duals of a solved program."""

import math
from typing import Literal, NamedTuple

import numpy as np

from fairmesh.interference.cliques import Clique
from fairmesh.interference.mesh import Mesh
from fairmesh.model.bitsets import members
from fairmesh.planning.programs.airtime import AirtimeProgram
from fairmesh.planning.programs.modes import ModeProgram

Kind = Literal["radios", "channels", "uplink", "demand", "interference", "modes", "allocator", "time_limit", "unproven"]

NO_PRICE = 1e-7
_IDLE = 1e-9


class Cause(NamedTuple):
    kind: Kind
    nodes: tuple[str, ...] = ()
    channels: tuple[int, ...] = ()
    taken_channels: tuple[int, ...] = ()
    """Like `channels`, but lost to a primary user at one of the nodes or more."""
    links: tuple[tuple[str, str], ...] = ()
    limit: float | None = None
    """The number of radios or channels, or the Mb/s of an uplink."""
    gain_mbps: float | None = None
    """The dual: the most that one more unit of `limit` could add to the level. Another limit may come first."""


def full_limits(program: AirtimeProgram) -> list[Cause]:
    """The radios, channels and uplinks that have a price."""
    mesh, prices, limits = program.mesh, program.limit_prices(), program.limits()
    count = len(mesh.ports)
    busy = program.airtime() > _IDLE
    causes = []
    for number in np.flatnonzero(prices > NO_PRICE).tolist():
        if number < count:
            cause = Cause("radios", (mesh.node_ids[mesh.ports[number].node],))
        else:
            clique = program.cliques.found[number - count]
            cause = _crowded(mesh, clique, clique.lanes[busy[clique.lanes]].tolist())
        causes.append(cause._replace(limit=round(limits[number]), gain_mbps=float(prices[number])))
    return causes + _full_uplinks(program)


def competing_links(program: ModeProgram, kind: Kind) -> list[Cause]:
    """The links whose time has a price, and any uplinks that have one."""
    mesh = program.mesh
    priced = (program.link_prices() > NO_PRICE) & (np.abs(program.traffic().flow_mbps) > _IDLE)
    links = tuple((mesh.node_ids[mesh.link_a[n]], mesh.node_ids[mesh.link_b[n]]) for n in np.flatnonzero(priced))
    # These duals hold for the plan's modes alone, so they put no ceiling on a gain.
    return [Cause(kind, links=links), *(cause._replace(gain_mbps=None) for cause in _full_uplinks(program))]


def _full_uplinks(program: AirtimeProgram | ModeProgram) -> list[Cause]:
    mesh, prices = program.mesh, -program.solution.duals
    return [
        Cause("uplink", (mesh.node_ids[n],), limit=mesh.uplink_mbps[n], gain_mbps=float(prices[n]))
        for n in mesh.gateways
        if math.isfinite(mesh.uplink_mbps[n]) and prices[n] > NO_PRICE
    ]


def _crowded(mesh: Mesh, clique: Clique, busy_lanes: list[int]) -> Cause:
    interference, scenario = mesh.interference, mesh.interference.scenario
    nodes = sorted({end for lane in busy_lanes for end in mesh.lane_ends[lane]})
    alike = interference.kinds[mesh.lane_kind[clique.lanes[0]]].channels
    taken = {
        channel
        for node in nodes
        for channel in members(alike & ~mesh.free[node])
        if mesh.channel_ids[channel] in scenario.allowed_channels(scenario.nodes[node])
    }
    return Cause(
        "channels",
        tuple(mesh.node_ids[node] for node in nodes),
        tuple(mesh.channel_ids[channel] for channel in members(clique.channels)),
        tuple(mesh.channel_ids[channel] for channel in sorted(taken)),
    )
