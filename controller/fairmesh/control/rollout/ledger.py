"""The record of which cells each node may be using, and until when. Every cell is granted through it."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from fairmesh.control.rollout.node_plans import CellEnd, Cells, NodePlan, without
from fairmesh.interference.handover import Handover, shared_period
from fairmesh.interference.mixes import Generation, RatedLink, withheld_slots
from fairmesh.interference.model import InterferenceModel, PairLike
from fairmesh.model.links import ends_of
from fairmesh.model.scenario import Scenario
from fairmesh_agent.protocol.messages import Grid


@dataclass
class RetiringCells:
    """Cells that are no longer renewed, and that a node may still be using."""

    model: InterferenceModel
    grid: Grid
    cells: Cells
    lease_until_us: int
    ended_by: int | None
    """The revision whose acknowledgement ends them early; None if their holder can no longer give one."""
    given_up_us: float = math.inf
    """The time from which their holder has promised not to use them."""


@dataclass
class Account:
    """One node's entry. `sent` is the only revision that is renewed, and never has a cell that `wanted` lacks."""

    wanted: NodePlan
    sent: NodePlan
    start_us: int
    lease_until_us: int
    revision: int = 1
    confirmed: int = 0
    phase: str = "commit"
    sent_s: float = -math.inf
    """When the node's schedule was last sent."""
    blocked_until_us: int = 0
    """An earlier agent of the node may be sending until then, so this one gets no cell."""
    retiring: list[RetiringCells] = field(default_factory=list)
    _unconfirmed_from_us: float = math.inf
    """The start of the first revision that changed cells, while the node has yet to confirm the newest."""
    _confirmed_late_us: int = 0

    def issue(self, node_plan: NodePlan, phase: str, start_us: int) -> None:
        assert start_us >= self.start_us, "cells that are kept were cleared only from the last start on"
        self.revision += 1
        if dropped := node_plan.lacks(self.sent.grid, self.sent.cells):
            assert self.sent.model, "only a plan has cells"
            self.retiring.append(
                RetiringCells(self.sent.model, self.sent.grid, dropped, self.lease_until_us, self.revision)
            )
        if dropped or node_plan.cells != self.sent.cells:
            self._unconfirmed_from_us = min(self._unconfirmed_from_us, start_us)
        self.sent, self.phase, self.start_us = node_plan, phase, start_us

    def confirm(self, revision: int, now_us: int) -> None:
        """Note that the agent holds this revision. Earlier ones end at its start, or now if that is past."""
        self.confirmed = revision
        self._end_retiring(revision, max(self.start_us, now_us))
        self._confirmed_late_us = self.out_of_step_until_us(now_us)
        if revision == self.revision:
            self._unconfirmed_from_us = math.inf

    def out_of_step_until_us(self, now_us: int) -> int:
        """The last time at which the node may have had other cells than its peers, or 0."""
        return now_us if self._unconfirmed_from_us < now_us else self._confirmed_late_us

    def vacate(self, now_us: int) -> None:
        """Note that the agent has stopped, with its radios silent."""
        self._end_retiring(self.revision, now_us)
        self.lease_until_us = now_us

    def replace_agent(self, now_us: int) -> None:
        """Note that a new agent runs the node. The old one may go on sending until its lease ends."""
        self.confirmed = 0
        self.sent_s = -math.inf
        self.issue(self.sent._replace(cells={}), "prepare", self.start_us)
        self.forget_ended(now_us)
        self.blocked_until_us = max((entry.lease_until_us for entry in self.retiring), default=0)
        for entry in self.retiring:
            entry.ended_by = None

    def forget_ended(self, now_us: int) -> None:
        self.retiring = [entry for entry in self.retiring if min(entry.lease_until_us, entry.given_up_us) > now_us]

    def _end_retiring(self, revision: int, at_us: int) -> None:
        for entry in self.retiring:
            if entry.ended_by is not None and entry.ended_by <= revision:
                entry.given_up_us = min(entry.given_up_us, at_us)


def _overlapped(slots: int, own: Grid, other: Grid) -> int:
    """The slots of the `other` grid that sooner or later overlap the given slots of the `own` grid."""
    if own == other:
        return slots
    period = shared_period(own, other)
    one_period, folded = (1 << period) - 1, 0
    while slots and folded != one_period:
        folded |= slots & one_period
        slots >>= period
    return folded * (((1 << other.frame_slots) - 1) // one_period)


def _link(node: str, end: CellEnd) -> RatedLink:
    channel, peer, mbps = end
    return RatedLink(*ends_of(node, peer), channel, mbps)


class Ledger:
    def __init__(self, scenario: Scenario, grid: Grid, now_us: int) -> None:
        self.grid = grid
        """The slot grid of the wanted plan."""
        self.accounts: dict[str, Account] = {}
        self.incomplete: list[str] = []
        """The nodes that have not yet been sent all of their cells in the wanted plan."""
        self.retry_at_us = math.inf
        """When the first lease ends that blocks one of those cells."""
        self._interference = self._planned_by = InterferenceModel(scenario)
        self._first_revision = 1
        self.follow(scenario, now_us)

    def follow(self, scenario: Scenario, now_us: int) -> None:
        """Switch to another version of the scenario. A node that it lacks keeps its account until its lease ends."""
        self._scenario = scenario
        nodes = [node.id for node in scenario.nodes]
        for node in self.accounts.keys() - nodes:
            if self.accounts[node].lease_until_us <= now_us:
                # Should the node come back, its agent would ignore revisions that are not above the one that it holds.
                self._first_revision = max(self._first_revision, self.accounts.pop(node).revision + 1)
        idle = NodePlan(0, self.grid, {})
        for node in nodes:
            if node not in self.accounts:
                self.accounts[node] = Account(idle, idle, 0, now_us, revision=self._first_revision)
        self.incomplete = [node for node in self.incomplete if node in self.accounts]

    def withdraw(self, channels: Mapping[str, frozenset[int]], everyone: bool, start_us: int) -> list[str]:
        """Withdraw from `start_us` each cell unless both its ends have its channel. Returns the nodes to tell.

        With `everyone`, those that lose no cell get a new revision too.
        """

        def kept(node: str, plan: NodePlan) -> NodePlan:
            cells = {
                (channel, peer, mbps): slots
                for (channel, peer, mbps), slots in plan.cells.items()
                if channel in channels.get(node, ()) and channel in channels.get(peer, ())
            }
            return plan._replace(cells=cells)

        revised = []
        for node, account in self.accounts.items():
            account.wanted, sent = kept(node, account.wanted), kept(node, account.sent)
            if everyone or sent != account.sent:
                account.issue(sent, "prepare", start_us)
                revised.append(node)
        return revised

    def interference(self) -> InterferenceModel:
        """The interference model of the present list of nodes, which a new plan is for."""
        if self._interference.scenario is not self._scenario:
            self._interference = InterferenceModel(self._scenario)
        return self._interference

    def model_for(self, mesh: Scenario) -> InterferenceModel:
        """Like `interference`, but with the signals of `mesh`, in which measured ones may replace the scenario's."""
        if mesh.signals == self._scenario.signals:
            return self.interference()
        measured = self._scenario.model_copy(update={"signals": mesh.signals})
        return self._planned_by if self._planned_by.scenario == measured else InterferenceModel(measured)

    def prepare(self, plans: dict[str, NodePlan], start_us: int, now_us: int) -> list[str]:
        """Aim for a new plan, and withdraw from `start_us` every cell that it lacks. Returns the nodes to tell."""
        revised = []
        first = next(iter(plans.values()))
        self.grid, self._planned_by = first.grid, first.model or self.interference()
        for node, account in self.accounts.items():
            account.forget_ended(now_us)
            account.wanted = plans.get(node) or NodePlan(first.epoch, first.grid, {})
            if dropped := account.wanted.lacks(account.sent.grid, account.sent.cells):
                account.issue(account.sent._replace(cells=without(account.sent.cells, dropped)), "prepare", start_us)
                revised.append(node)
        self.incomplete = list(self.accounts)
        return revised

    def commit(self, start_us: int, now_us: int) -> list[str]:
        """Grant, from `start_us`, every wanted cell that no retiring cell blocks. Returns the nodes to tell."""
        occupancy, first_end_us = self._retiring_cells(start_us, now_us)
        retry_at_us = first_end_us
        grants: dict[str, NodePlan] = {}
        for node in self.incomplete:
            account = self.accounts[node]
            node_plan = account.wanted
            if account.blocked_until_us > now_us:
                node_plan = node_plan._replace(cells={})
                retry_at_us = min(retry_at_us, account.blocked_until_us)
            elif first_end_us < math.inf:
                new = account.sent.lacks(self.grid, node_plan.cells)
                withheld = {
                    (channel, peer, mbps): slots & occupancy.blocked_slots(node, peer, channel)
                    for (channel, peer, mbps), slots in new.items()
                }
                node_plan = node_plan._replace(cells=without(node_plan.cells, withheld))
            grants[node] = node_plan
        if first_end_us < math.inf:
            grants = self._keeping_rates(grants, start_us, now_us)
        revised = [node for node, node_plan in grants.items() if node_plan != self.accounts[node].sent]
        for node in revised:
            self.accounts[node].issue(grants[node], "commit", start_us)
        self.incomplete = [node for node in self.incomplete if self.accounts[node].sent != self.accounts[node].wanted]
        self.retry_at_us = retry_at_us if self.incomplete else math.inf
        return revised

    def _retiring(self, start_us: int, now_us: int) -> Iterator[tuple[str, RetiringCells]]:
        """The retiring cells that may be on the air from `start_us` on, each with its holder."""
        for node, account in self.accounts.items():
            for entry in account.retiring:
                # A lease that is about to end does not count as ended: a successor may yet carry its cells over.
                if entry.lease_until_us > now_us and entry.given_up_us > start_us:
                    yield node, entry

    def _retiring_cells(self, start_us: int, now_us: int) -> tuple[Handover, float]:
        """The retiring cells that may be in a new cell's way, and when the first of them ends."""
        occupied: list[tuple[InterferenceModel, PairLike, int]] = []
        first_end_us = math.inf
        for node, entry in self._retiring(start_us, now_us):
            # A cell that the plan has again is no obstacle, unless a reload may have moved its channel.
            wanted = self.accounts[node].wanted
            cells = wanted.lacks(entry.grid, entry.cells) if entry.model is self._planned_by else entry.cells
            for (channel, peer, _), slots in cells.items():
                occupied.append((entry.model, (node, peer, channel), _overlapped(slots, entry.grid, self.grid)))
                first_end_us = min(first_end_us, entry.lease_until_us, entry.given_up_us)
        return Handover(self._planned_by, occupied), first_end_us

    def _keeping_rates(self, grants: dict[str, NodePlan], start_us: int, now_us: int) -> dict[str, NodePlan]:
        """The grants, less the new cells that under summed power would cost a cell its rate, their own included."""
        newest = Generation(self._planned_by, self.grid)
        holdings = [(n, Generation(one.model, one.grid), one.cells) for n, one in self._retiring(start_us, now_us)]
        if not newest.model.power and not any(generation.model.power for _, generation, _ in holdings):
            return grants
        holdings += [(node, newest, account.sent.cells) for node, account in self.accounts.items()]
        held = defaultdict[Generation, defaultdict[RatedLink, int]](lambda: defaultdict(int))
        for node, generation, cells in holdings:
            for end, slots in cells.items():
                held[generation][_link(node, end)] |= slots
        added = {node: without(grant.cells, self.accounts[node].sent.cells) for node, grant in grants.items()}
        new = defaultdict[RatedLink, int](int)
        for node, cells in added.items():
            for end, slots in cells.items():
                new[_link(node, end)] |= slots
        waiting = withheld_slots(newest, held, new)
        kept = {}
        for node, grant in grants.items():
            withheld = {end: slots & waiting.get(_link(node, end), 0) for end, slots in added[node].items()}
            kept[node] = grant._replace(cells=without(grant.cells, withheld))
        return kept
