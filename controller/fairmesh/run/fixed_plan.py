"""Puts one plan on the emulated air as it stands, with no controller, so that even an unsafe plan can be measured."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from fairmesh.control.rollout.node_plans import node_plans
from fairmesh.emulation.fluid.sources import default_sources
from fairmesh.emulation.fluid.traffic import FluidTraffic
from fairmesh.emulation.fluid.turns import FluidLinks
from fairmesh.emulation.medium import Medium, TransmitWindow
from fairmesh.model.addresses import addresses
from fairmesh.model.plan import Frame, Plan
from fairmesh.model.scenario import Scenario
from fairmesh.results.trace import Trace
from fairmesh.run.air_scenario import check_air
from fairmesh.run.meters import frames_to_fill
from fairmesh_agent.protocol.messages import Hop


class PlanOutcome(NamedTuple):
    delivered_mbps: dict[str, float]
    """By router, once the queues have filled."""
    loss: dict[tuple[str, str], float]
    """The share of each link's frames that were lost, by its ends in alphabetical order."""
    collisions: int


def run_plan(
    plan: Plan, scenario: Scenario, frames: int = 20, seed: int = 0, air: Scenario | None = None
) -> PlanOutcome:
    """Measure the scenario's traffic for this many frames. Clocks are perfect; no event or primary user happens."""
    if air:
        check_air(scenario, air)
    frame = plan.frame
    down = default_sources(scenario, seed, "down")
    traffic = FluidTraffic(scenario, default_sources(scenario, seed), frame.duration_s, down)
    medium = Medium(scenario, Trace(), seed=seed, air=air)
    numbers = {node: int(address) for node, address in addresses(scenario).items()}
    medium.carry = FluidLinks(traffic, medium.deliveries, numbers).carry
    for node, share in node_plans(plan, 1, medium.interference).items():
        table: dict[str, tuple[Hop, ...]] = {}
        for hop in share.forwarding:
            table[hop.origin] = (*table.get(hop.origin, ()), hop)
        traffic.connect(node, partial(_same, table))
    traffic.run_sources(0.0)
    filling = frames_to_fill(plan)
    before_mbit = traffic.delivered_mbit
    for number in range(filling + frames):
        if number == filling:
            before_mbit = traffic.delivered_mbit
        _play(frame, number * frame.duration_s, medium)
        traffic.run_uplinks((number + 1) * frame.duration_s)
    length_s = frames * frame.duration_s
    return PlanOutcome(
        {router: (mbit - before_mbit[router]) / length_s for router, mbit in traffic.delivered_mbit.items()},
        {ends: 1 - tally.arrived / tally.sent for ends, tally in sorted(medium.deliveries.tallies.items())},
        medium.collisions,
    )


def _same(table: Mapping[str, tuple[Hop, ...]]) -> Mapping[str, tuple[Hop, ...]]:
    return table


def _play(frame: Frame, from_s: float, medium: Medium) -> None:
    slot_s, margin_s = frame.slot_us / 1e6, frame.guard_us / 2e6
    for number, slot in enumerate(frame.slots):
        now_s = from_s + number * slot_s
        times_s = now_s + margin_s, now_s + slot_s - margin_s
        for cell in slot:
            for node, radio, peer in ((cell.a, cell.radio_a, cell.b), (cell.b, cell.radio_b, cell.a)):
                medium.tune(TransmitWindow(node, radio, cell.channel, peer, *times_s, node, mbps=cell.mbps), now_s)
        medium.settle(now_s + slot_s)
