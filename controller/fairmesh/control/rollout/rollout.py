"""Takes plans to the nodes: prepare, commit, release what was withheld, and resend until acknowledged."""

import math
from dataclasses import replace

from fairmesh.control.actions import Action, PlanActive, PlanUpdated, Send
from fairmesh.control.membership.roster import Roster
from fairmesh.control.rollout.ledger import Ledger
from fairmesh.control.rollout.node_plans import bands_of, node_plans
from fairmesh.control.rollout.restart import RestartState
from fairmesh.control.settings import ControllerSettings, RolloutTiming
from fairmesh.interference.handover import same_channels
from fairmesh.model.plan import Plan
from fairmesh.model.scenario import Scenario
from fairmesh_agent.protocol.codec import Encoder, encode
from fairmesh_agent.protocol.messages import Lease, Report, Schedule, TrafficOrder

_QUICK_RESENDS = 12  # after these, a node gets its schedule only in answer to a report


def to_us(time_s: float) -> int:
    return math.ceil(time_s * 1e6)


def _identity(plan: Plan) -> tuple[object, ...]:
    """What makes a plan need an epoch of its own. Epochs are announced with the allocator's name, so it counts."""
    return plan.allocator, plan.unreachable, plan.frame, plan.routes


class Rollout:
    def __init__(
        self, ledger: Ledger, roster: Roster, settings: ControllerSettings, restart: RestartState, last_epoch: int
    ) -> None:
        self.last_epoch = last_epoch
        """The highest epoch that any controller is known to have given out."""
        self.epoch = last_epoch
        """The epoch of the newest plan, which may not be in force yet."""
        self.active: PlanActive | None = None
        self._ledger = ledger
        self._roster = roster
        self._settings = settings
        self._restart = restart
        self._bands = bands_of(ledger.interference().scenario)
        self._preparing: Plan | None = None
        self._is_repeat, self._began_s = False, -math.inf
        self._coming: list[tuple[float, PlanActive]] = []
        self._start_us = 0
        self._outdated = False
        """Whether the scenario has been reloaded since the newest plan."""
        self._timing = RolloutTiming(settings, len(ledger.accounts))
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

    def busy_until_s(self) -> float:
        """Until then, a plan that is not needed should wait."""
        if self._preparing or len(self._coming) > 1:
            return math.inf
        # A node that does not answer may hold the cells of any plan, so each further one would withhold more.
        return self._began_s + 2 * self._settings.lease_s if self._ledger.incomplete else -math.inf

    def take(self, plan: Plan, mesh: Scenario, is_repeat: bool, now_s: float) -> list[Action]:
        """Roll a plan out, unless nodes could not tell it from the newest one. From a repeat, that is no news."""
        if not self._update(plan):
            self._is_repeat, self._began_s = is_repeat, now_s
            return self.begin(plan, mesh, now_s)
        return [] if is_repeat else [PlanUpdated(self.epoch, plan.status, plan.bound_mbps)]

    def _update(self, plan: Plan) -> bool:
        announced = self._coming[-1][1] if self._coming else self.active
        newest = self._preparing or (announced.plan if announced else None)
        if newest is None or self._outdated or _identity(newest) != _identity(plan):
            return False
        if self._preparing:
            self._preparing = plan
        elif self._coming:
            start_s, coming = self._coming[-1]
            self._coming[-1] = (start_s, replace(coming, plan=plan))
        elif self.active:
            self.active = replace(self.active, plan=plan)
        return True

    def resume(self, plan: Plan, epoch: int, mesh: Scenario, now_s: float) -> None:
        """Start from an earlier controller's plan. Agents use only what they hold of it, until the wait is over."""
        self.epoch, self.active = epoch, PlanActive(epoch, plan.allocator, plan)
        self._ledger.prepare(node_plans(plan, epoch, self._ledger.model_for(mesh), mesh), 0, to_us(now_s))
        self._ledger.commit(0, to_us(now_s))

    def begin(self, plan: Plan, mesh: Scenario, now_s: float) -> list[Action]:
        plans = node_plans(plan, self.last_epoch + 1, self._ledger.model_for(mesh), mesh)
        self.epoch = self.last_epoch = self.last_epoch + 1
        self._preparing, self._outdated = plan, False
        self._timing = RolloutTiming(self._settings, len(self._ledger.accounts))
        self._commit_due_s = now_s + self._timing.prepare_s
        start_us = self._next_start_us(self._commit_due_s + self._timing.commit_s, plan.frame.slot_us)
        sends = self._push(self._ledger.prepare(plans, start_us, to_us(now_s)), now_s)
        return sends or self._commit(now_s)

    def reload(self, old: Scenario, new: Scenario, now_s: float) -> list[Action]:
        """Withdraw the cells at removed nodes and on removed or retuned channels. The rest stay for now."""
        old_bands, self._bands, self._outdated = self._bands, bands_of(new), True
        same = same_channels(old, new)
        channels = {node: allowed & same for node, allowed in self._roster.allowed.items()}
        # Agents learn their channels and frequencies only from a new revision.
        everyone = old_bands != self._bands or any(
            self._roster.allowed.get(node.id) not in (None, old.allowed_channels(node)) for node in old.nodes
        )
        start_us = self._next_start_us(now_s + self._settings.min_delay_s, self._ledger.grid.slot_us)
        revised = self._ledger.withdraw(channels, everyone, start_us)
        return [*self._push(revised, now_s), *(self._schedule(n, now_s) for n in revised if n in self._roster.departed)]

    def answer_departed(self, report: Report, now_s: float) -> list[Action]:
        """A removed node's lease is not renewed. Its acknowledgement frees its cells for others sooner."""
        node = report.node
        account, member = self._ledger.accounts[node], self._roster.members[node]
        if (report.boot, report.incarnation) != (member.report.boot, self._restart.incarnation):
            return []
        if account.confirmed < report.revision <= account.revision:
            account.confirm(report.revision, to_us(now_s))
            self._acknowledged(node, now_s)
        return [self._schedule(node, now_s)] if report.revision < account.revision else []

    def out_of_step_until_us(self, node: str, now_s: float) -> int:
        """Until then, frames to and from the node may have been missed though the air was good."""
        return self._ledger.accounts[node].out_of_step_until_us(to_us(now_s))

    def replace_agent(self, node: str, now_s: float) -> None:
        self._ledger.accounts[node].replace_agent(math.floor(now_s * 1e6))
        if node not in self._ledger.incomplete:
            self._ledger.incomplete.append(node)
        if not self._preparing:
            self._commit_due_s = min(self._commit_due_s, now_s + self._timing.release_s)

    def answer(
        self,
        address: bytes,
        report: Report,
        traffic: tuple[TrafficOrder, ...] | None,
        now_s: float,
        encoder: Encoder = encode,
    ) -> list[Action]:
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
        restart = self._restart
        wait_s = restart.wait_s(now_s)
        lease = Lease(
            boot=report.boot,
            incarnation=restart.incarnation,
            echo_s=report.sent_s,
            time_s=now_s,
            revision=account.revision,
            until_us=account.lease_until_us,
            heartbeat_s=settings.heartbeat_s,
            min_delay_s=settings.min_delay_s,
            timebase=restart.timebase,
            carry_from_us=to_us(restart.started_s) if wait_s else None,
            wait_s=wait_s or None,
            min_gap_s=self._timing.min_gap_s,
            wall=restart.system_clock.read(now_s) if restart.system_clock else None,
            count_every_us=to_us(settings.count_every_s),
            traffic=traffic,
        )
        renewal = Send(address, encoder(lease))
        # A report that crossed the schedule on its way is no sign that it was lost.
        if report.revision == account.revision or now_s < account.sent_s + self._timing.resend_s:
            return [renewal]
        return [renewal, self._schedule(node, now_s)]

    def tick(self, now_s: float) -> list[Action]:
        actions: list[Action] = []
        if now_s >= self._resend_due_s:
            self._resends_left = {
                n: left - 1 for n, left in self._resends_left.items() if left and n in self._roster.live
            }
            self._resend_due_s = now_s + self._timing.resend_s if self._resends_left else math.inf
            actions += [self._schedule(node, now_s) for node in self._resends_left]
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
            self._commit_due_s = min(self._commit_due_s, now_s + self._timing.release_s)

    def _commit(self, now_s: float) -> list[Action]:
        start_us = self._next_start_us(now_s + self._settings.min_delay_s, self._ledger.grid.slot_us)
        revised = self._ledger.commit(start_us, math.floor(now_s * 1e6))
        self._commit_due_s = max(self._ledger.retry_at_us / 1e6, now_s + self._timing.release_s)
        if plan := self._preparing:
            self._preparing = None
            self._coming.append((start_us / 1e6, PlanActive(self.epoch, plan.allocator, plan, self._is_repeat)))
        return self._push(revised, now_s)

    def _next_start_us(self, earliest_s: float, slot_us: int) -> int:
        """The first slot boundary from `earliest_s` on, and never before an earlier revision's start."""
        self._start_us = -(-max(self._start_us, to_us(earliest_s)) // slot_us) * slot_us
        return self._start_us

    def _push(self, nodes: list[str], now_s: float) -> list[Action]:
        live = [node for node in nodes if node in self._roster.live]
        if live:
            self._resends_left.update(dict.fromkeys(live, _QUICK_RESENDS))
            self._resend_due_s = now_s + self._timing.resend_s
        return [self._schedule(node, now_s) for node in live]

    def _schedule(self, node: str, now_s: float) -> Send:
        account, member = self._ledger.accounts[node], self._roster.members[node]
        account.sent_s = now_s
        schedule = Schedule(
            boot=member.report.boot,
            incarnation=self._restart.incarnation,
            revision=account.revision,
            phase=account.phase,
            start_us=account.start_us,
            until_us=account.lease_until_us,
            channels=tuple(sorted(self._roster.allowed.get(node, self._roster.departed.get(node, ())))),
            epoch=account.sent.epoch,
            grid=account.sent.grid,
            turns=account.sent.turns(),
            forwarding=account.sent.forwarding,
            routing=account.sent.routing() if account.sent.routing and member.report.forwards else None,
            bands=self._bands,
            quiet=account.sent.quiet,
        )
        return Send(member.address, encode(schedule))
