"""What each node may be using, and until when. No cell is granted except by this record."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

from fairmesh.control.shares import Share
from fairmesh.model.topology import Topology
from fairmesh_agent.messages import Assignment, Grid


@dataclass
class Retiring:
    """Cells that are no longer renewed, and that a node may still be using."""

    grid: Grid
    cells: list[Assignment]
    until_us: int
    ended_by: int | None
    """The revision whose acknowledgement ends them early; None if their holder can no longer give one."""


@dataclass
class Account:
    """One node's entry. `sent` is the only revision that is renewed, and never has a cell that `wanted` lacks."""

    wanted: Share
    sent: Share
    start_us: int
    lease_until_us: int
    revision: int = 1
    confirmed: int = 0
    phase: str = "commit"
    retiring: list[Retiring] = field(default_factory=list)

    def issue(self, share: Share, phase: str, start_us: int) -> None:
        assert start_us >= self.start_us, "cells that are kept were cleared only from the last start on"
        self.revision += 1
        if dropped := share.split(self.sent.grid, self.sent.cells)[1]:
            self.retiring.append(Retiring(self.sent.grid, dropped, self.lease_until_us, self.revision))
        self.sent, self.phase, self.start_us = share, phase, start_us

    def confirm(self, revision: int, now_us: int) -> None:
        """The agent holds this revision, so earlier ones end at its start, or have ended if that is past."""
        self.confirmed = revision
        self._end_retiring(revision, max(self.start_us, now_us))

    def vacate(self, now_us: int) -> None:
        """The agent has silenced its radios for good."""
        self._end_retiring(self.revision, now_us)
        self.lease_until_us = now_us

    def change_hands(self) -> None:
        """Another agent speaks for the node now, and cannot vouch for what the last one is doing."""
        self.confirmed = 0
        self.retiring.append(Retiring(self.sent.grid, list(self.sent.cells), self.lease_until_us, None))
        for entry in self.retiring:
            entry.ended_by = None

    def _end_retiring(self, revision: int, at_us: int) -> None:
        for entry in self.retiring:
            if entry.ended_by is not None and entry.ended_by <= revision:
                entry.until_us = min(entry.until_us, at_us)


class Obstacles:
    """Where, from `start_us` on, a retiring cell may still be on the air, as seen from the wanted plan's grid."""

    def __init__(self, topology: Topology, accounts: dict[str, Account], grid: Grid, start_us: int) -> None:
        self.first_end_us = math.inf
        self._index = topology.index
        # period -> (slot modulo the period, channel) -> bit set of the nodes that would be disturbed
        self._disturbed: defaultdict[int, defaultdict[tuple[int, int], int]] = defaultdict(lambda: defaultdict(int))
        for node, account in accounts.items():
            for entry in account.retiring:
                if entry.until_us <= start_us:
                    continue
                # Slots of two frames coincide sooner or later exactly when they agree modulo the lengths' divisor.
                aligned = entry.grid.slot_us == grid.slot_us
                period = math.gcd(entry.grid.frame_slots, grid.frame_slots) if aligned else 1
                for cell in account.wanted.split(entry.grid, entry.cells)[1]:
                    hearing = topology.hearing(cell.channel)
                    nodes = hearing[self._index[node]] | hearing[self._index[cell.peer]]
                    self._disturbed[period][cell.slot % period, cell.channel] |= nodes
                    self.first_end_us = min(self.first_end_us, entry.until_us)

    def block(self, node: str, cell: Assignment) -> bool:
        ends = 1 << self._index[node] | 1 << self._index[cell.peer]
        return any(nodes.get((cell.slot % period, cell.channel), 0) & ends for period, nodes in self._disturbed.items())


class Ledger:
    def __init__(self, topology: Topology, nodes: list[str], idle: Share, now_us: int) -> None:
        self.accounts = {node: Account(idle, idle, start_us=now_us, lease_until_us=now_us) for node in nodes}
        self.incomplete: list[str] = []
        """The nodes that have yet to be sent all that is wanted of them."""
        self.retry_at_us = math.inf
        """When the first lease ends that stands in their way."""
        self._topology = topology

    def prepare(self, shares: dict[str, Share], start_us: int, now_us: int) -> list[str]:
        """Want a new plan, and withdraw from `start_us` every cell that it lacks. Returns the nodes to tell."""
        revised = []
        for node, account in self.accounts.items():
            account.retiring = [entry for entry in account.retiring if entry.until_us > now_us]
            account.wanted = shares[node]
            kept, dropped = account.wanted.split(account.sent.grid, account.sent.cells)
            if dropped:
                account.issue(account.sent._replace(cells=tuple(kept)), "prepare", start_us)
                revised.append(node)
        self.incomplete = list(self.accounts)
        return revised

    def commit(self, grid: Grid, start_us: int) -> list[str]:
        """Grant, from `start_us`, every wanted cell that nothing stands in the way of. Returns the nodes to tell."""
        obstacles = Obstacles(self._topology, self.accounts, grid, start_us)
        revised = []
        for node in self.incomplete:
            account = self.accounts[node]
            wanted = account.wanted
            withheld = {cell for cell in account.sent.split(grid, wanted.cells)[1] if obstacles.block(node, cell)}
            share = wanted._replace(cells=tuple(cell for cell in wanted.cells if cell not in withheld))
            if share != account.sent:
                account.issue(share, "commit", start_us)
                revised.append(node)
        self.incomplete = [node for node in self.incomplete if self.accounts[node].sent != self.accounts[node].wanted]
        self.retry_at_us = obstacles.first_end_us if self.incomplete else math.inf
        return revised
