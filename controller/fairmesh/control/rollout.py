"""Takes plans to the nodes: prepare, commit, release what was withheld, and resend until acknowledged."""

import math
from dataclasses import replace

from fairmesh.control.actions import Action, PlanActive, PlanUpdated, Send
from fairmesh.control.ledger import Ledger
from fairmesh.control.roster import Roster
from fairmesh.control.settings import ControllerSettings
from fairmesh.control.shares import share_out
from fairmesh.model.plan import Plan
from fairmesh_agent.codec import encode
from fairmesh_agent.messages import Lease, Report, Schedule

_QUICK_RESENDS = 12  # after these, a node gets its schedule only in answer to a report
_RELEASE_BATCH_S = 0.01


def to_us(time_s: float) -> int:
    return math.ceil(time_s * 1e6)


def _essence(plan: Plan) -> tuple[object, ...]:
    """What an epoch stands for. The allocator is part of it, since each epoch is announced under that name."""
    return plan.allocator, plan.unreachable, plan.frame, plan.routes


class Rollout:
    def __init__(
        self, ledger: Ledger, roster: Roster, settings: ControllerSettings, incarnation: int, last_epoch: int
    ) -> None:
        self.epoch = last_epoch
        """Of the newest plan, which may not be in force yet."""
        self.active: PlanActive | None = None
        self._ledger = ledger
        self._roster = roster
        self._settings = settings
        self._incarnation = incarnation
        self._preparing: Plan | None = None
        self._coming: list[tuple[float, PlanActive]] = []
        any_account = next(iter(ledger.accounts.values()))
        self._grid, self._start_us = any_account.wanted.grid, any_account.start_us
        self._commit_due_s = math.inf
        self._resends_left: dict[str, int] = {}
        self._resend_due_s = math.inf

    @property
    def next_deadline_s(self) -> float:
        return min(self._commit_due_s, self._resend_due_s, self._coming[0][0] if self._coming else math.inf)

    @property
    def settled(self) -> bool:
        """Whether the newest plan is in force, in full, at every node that is up."""
        if self._preparing or self._coming or self._ledger.incomplete or self._resends_left:
            return False
        return all(self._roster.members[node].report.epoch == self.epoch for node in self._roster.free)

    def update(self, plan: Plan) -> list[Action]:
        """Let the plan stand in for the newest one, if nodes could not tell them apart. Otherwise nothing happens."""
        announced = self._coming[-1][1] if self._coming else self.active
        newest = self._preparing or (announced.plan if announced else None)
        if newest is None or _essence(newest) != _essence(plan):
            return []
        if self._preparing:
            self._preparing = plan
        elif self._coming:
            start_s, coming = self._coming[-1]
            self._coming[-1] = (start_s, replace(coming, plan=plan))
        elif self.active:
            self.active = replace(self.active, plan=plan)
        return [PlanUpdated(self.epoch, plan.status, plan.bound_mbps)]

    def begin(self, plan: Plan, now_s: float) -> list[Action]:
        self.epoch += 1
        self._preparing = plan
        shares = share_out(plan, self.epoch, self._ledger.accounts)
        self._grid = next(iter(shares.values())).grid
        self._commit_due_s = now_s + self._settings.prepare_s
        start_us = self._next_start_us(self._commit_due_s + self._settings.commit_s)
        sends = self._push(self._ledger.prepare(shares, start_us, to_us(now_s)), now_s)
        return sends or self._commit(now_s)

    def answer(self, address: bytes, report: Report, now_s: float) -> list[Action]:
        """Note what the report acknowledges, renew the lease, and send the schedule if the node lacks it."""
        node, settings = report.node, self._settings
        account = self._ledger.accounts[node]
        if report.leaving:
            account.vacate(to_us(now_s))
            self._acknowledged(node, now_s)
            return []
        if account.confirmed < report.revision <= account.revision:
            account.confirm(report.revision, to_us(now_s))
            self._acknowledged(node, now_s)
        account.lease_until_us = to_us(now_s + settings.lease_s)
        lease = Lease(
            boot=report.boot,
            incarnation=self._incarnation,
            echo_s=report.sent_s,
            time_s=now_s,
            revision=account.revision,
            until_us=account.lease_until_us,
            heartbeat_s=settings.heartbeat_s,
            min_delay_s=settings.min_delay_s,
        )
        renewal = Send(address, encode(lease))
        return [renewal] if report.revision == account.revision else [renewal, self._schedule(node)]

    def tick(self, now_s: float) -> list[Action]:
        actions: list[Action] = []
        if now_s >= self._resend_due_s:
            self._resends_left = {node: left - 1 for node, left in self._resends_left.items() if left}
            self._resend_due_s = now_s + self._settings.resend_s if self._resends_left else math.inf
            actions += map(self._schedule, self._resends_left)
        if now_s >= self._commit_due_s:
            actions += self._commit(now_s)
        while self._coming and self._coming[0][0] <= now_s:
            self.active = self._coming.pop(0)[1]
            actions.append(self.active)
        return actions

    def _acknowledged(self, node: str, now_s: float) -> None:
        account = self._ledger.accounts[node]
        if account.confirmed == account.revision or node not in self._roster.live:
            self._resends_left.pop(node, None)
        if self._preparing:
            if not self._resends_left:
                self._commit_due_s = now_s
        elif self._ledger.incomplete and account.retiring:
            self._commit_due_s = min(self._commit_due_s, now_s + _RELEASE_BATCH_S)

    def _commit(self, now_s: float) -> list[Action]:
        start_us = self._next_start_us(now_s + self._settings.min_delay_s)
        revised = self._ledger.commit(self._grid, start_us)
        self._commit_due_s = self._ledger.retry_at_us / 1e6
        if plan := self._preparing:
            self._preparing = None
            self._coming.append((start_us / 1e6, PlanActive(self.epoch, plan.allocator, plan)))
        return self._push(revised, now_s)

    def _next_start_us(self, earliest_s: float) -> int:
        """The first slot boundary from then on. Starts never go back, whatever plan they were for."""
        slot_us = self._grid.slot_us
        self._start_us = -(-max(self._start_us, to_us(earliest_s)) // slot_us) * slot_us
        return self._start_us

    def _push(self, nodes: list[str], now_s: float) -> list[Action]:
        live = [node for node in nodes if node in self._roster.live]
        if live:
            self._resends_left.update(dict.fromkeys(live, _QUICK_RESENDS))
            self._resend_due_s = now_s + self._settings.resend_s
        return [self._schedule(node) for node in live]

    def _schedule(self, node: str) -> Send:
        account, member = self._ledger.accounts[node], self._roster.members[node]
        schedule = Schedule(
            boot=member.report.boot,
            incarnation=self._incarnation,
            revision=account.revision,
            phase=account.phase,
            start_us=account.start_us,
            until_us=account.lease_until_us,
            channels=tuple(sorted(self._roster.allowed[node])),
            **account.sent._asdict(),
        )
        return Send(member.address, encode(schedule))
