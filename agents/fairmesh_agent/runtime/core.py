"""The agent's decisions, with no socket and no clock of its own.

`tick` senses, and `_report` tells the controller the free channels. The answering schedule goes through
`_take_schedule` into the timetable. In each slot, `_begin_slot` looks up the cells and `_go_on_air` tunes the radios.
"""

import math
from collections.abc import Callable
from random import Random

from fairmesh_agent.common.settings import AgentSettings
from fairmesh_agent.hardware.drivers import RadioDriver
from fairmesh_agent.hardware.radios import RadioBank
from fairmesh_agent.hardware.sensors import Sensor
from fairmesh_agent.protocol import messages
from fairmesh_agent.protocol.codec import Decoder, VersionError, WireError, encode
from fairmesh_agent.protocol.messages import Lease, Probes, Refusal, Report, Routing, Schedule, Site, TrafficOrder
from fairmesh_agent.runtime.clock import SharedClock, SystemClock
from fairmesh_agent.runtime.counting import CounterReader, ReadCounters
from fairmesh_agent.runtime.equipment import Equipment, Spectrum, quiet_period_of
from fairmesh_agent.runtime.slew import ReadClocks, Slew
from fairmesh_agent.runtime.timetable import Forwarding, LocalCell, Revision, Timetable

NO_CONTROLLER = "no schedule from a controller yet"
LEASE_ENDED = "the lease has ended"
CLOCK_UNSURE = "the clock's uncertainty exceeds the guard time"
CLOCK_DISPROVED = "clock samples contradict the declared drift or minimum delay"
HELD_BACK = "waiting for the leases of an earlier controller to end"
RECOVERING = "waiting for the schedule again, after an unexpected error"

SENSING_GAP_S = 0.03  # longer than the usual slot, so that sensing then needs no wake-up of its own
_RETRY_S = 0.04
_QUICK_RETRIES = 5
_RECOVERY_S = 0.1  # a schedule that fails every time must not be asked for without a pause
_CLOCK_DEBOUNCE_S = 2.0  # how long the clock must be unfit, or fit again, before that is worth a new plan
_DECODER = Decoder[Lease | Schedule | Refusal](Lease, Schedule, Refusal, max_bytes=messages.MAX_BYTES_FROM_CONTROLLER)


class AgentCore:
    """One node's agent. Call `tick` at `next_deadline_s` and `receive` for each message, and send what they return.

    Times are seconds on the node's monotonic clock, read after the message arrived. `boot` is positive, and differs at
    each start. `site` describes an unlisted node. An agent that `forwards` packets is sent `routing`. `bank` holds the
    radios behind `driver`, if the node announces them. `probes` returns link discovery's counts, and `counters` those
    of frames and traffic. Give `clocks` on a real machine, whose monotonic clock may be slewed.
    """

    def __init__(
        self,
        node: str,
        boot: int,
        driver: RadioDriver,
        sensor: Sensor,
        now_s: float,
        settings: AgentSettings | None = None,
        site: Site | None = None,
        system_clock: SystemClock | None = None,
        forwards: bool = False,
        bank: RadioBank | None = None,
        probes: Callable[[], tuple[Probes, ...] | None] = lambda: None,
        counters: ReadCounters = lambda: None,
        clocks: ReadClocks | None = None,
    ) -> None:
        settings = settings or AgentSettings()
        self.node = node
        self.next_deadline_s = now_s
        self.epoch = 0
        self.forwarding: Forwarding = {}
        """The next hops of the plan in force. The mapping is replaced, never changed in place."""
        self.routing: Routing | None = None
        self.silent: str | None = NO_CONTROLLER
        """Why the node may not send, or None."""
        self.refusal: str | None = None
        """Why the controller does not serve this agent, or None."""
        self.malformed_messages = 0
        self.traffic: tuple[TrafficOrder, ...] = ()
        """The test traffic that the node is to generate. It ends with the lease."""

        self._boot = boot
        self._driver = driver
        self._sensor, self._bank = sensor, bank
        self._spectrum = Spectrum(sensor, settings)
        self._equipment = Equipment(bank, sensor, self._spectrum)
        self._site = site
        self._forwards = forwards
        self._probes = probes
        self._counters = CounterReader(counters)
        self._slew = Slew(clocks)
        self._slew.update(now_s)
        self._clock = SharedClock(settings.max_drift_ppm, system_clock)
        self._clock_fit, self._clock_fit_confirmed_s = True, now_s
        self._incarnation = self._revision = 0
        self._min_revision = 0
        """After `recover`, a delayed schedule must not undo a newer one that was acknowledged."""
        self._timebase: int | None = None
        self._following_since_s = self._sent_s = self._changed_s = self._slew.steady_s
        """These are steady times, as a lease's echo is."""
        self._timetable: Timetable | None = None
        self._confined = False
        """While earlier controllers' leases may run, only the cells of `_carried` may be used."""
        self._carried: Revision | None = None
        self._lease_s, self._leased_s = 0.0, now_s

        self._on_air: list[LocalCell] = []
        self._slot_unfinished = False
        self._slot_us: tuple[int, int] | None = None
        self._slot_due_s = self._slot_limit_s = math.inf
        """When the window ends, and the steady time at which its true slot may."""

        self._jitter = Random(boot)
        self._seq = 0
        self._report_due_s = self._reported_s = now_s
        self._unanswered = 0
        self._heartbeat_s = 0.5
        self._retry_s = _RETRY_S
        self._min_gap_s = 0.0

    def tick(self, now_s: float) -> list[bytes]:
        self._slew.update(now_s)
        if now_s >= self._leased_s + self._lease_s:
            self.traffic = ()
        if self._timetable is not None:
            if self._bank and self._bank.poll(now_s):
                self._spectrum.watch(self._bank.channels)
                self._leave_unusable(now_s)
            if self._spectrum.sense(now_s):
                self._leave_unusable(now_s)
            if self._on_air and self._slew.would_overrun(self._slot_due_s, self._slot_limit_s):
                self._keep_on_air([])
                self._slot_unfinished, self._slot_due_s = True, now_s
            if now_s >= self._slot_due_s:
                self._begin_slot(self._timetable, now_s)
        reports = [self._report(now_s)] if now_s >= self._report_due_s else []
        sensing_due_s = math.inf if self._timetable is None else now_s + SENSING_GAP_S
        check_due_s = self._slew.next_check_s(self._slot_due_s, self._slot_limit_s) if self._on_air else math.inf
        self.next_deadline_s = min(self._slot_due_s, self._report_due_s, sensing_due_s, check_due_s)
        return reports

    def receive(self, data: bytes, now_s: float) -> list[bytes]:
        self._slew.update(now_s)
        try:
            message = _DECODER.decode(data)
        except VersionError as error:
            message = Refusal(str(error))
        except WireError:
            self.malformed_messages += 1
            return []
        if isinstance(message, Refusal):
            self.refusal = f"refused by the controller: {message.reason}"[:500]
            self._unanswered = 2 * _QUICK_RETRIES
            if self._timetable is None:
                self.silent = self.refusal
        elif message.boot == self._boot:
            if isinstance(message, Lease):
                self._take_lease(message, now_s)
            elif message.incarnation == self._incarnation:
                self._take_schedule(message, now_s)
        return self.tick(now_s)

    def leave(self, now_s: float) -> list[bytes]:
        """Silence the radios and tell the controller, so that others need not wait out the lease. Call this last."""
        self._slew.update(now_s)
        self._drop_schedules("the agent has stopped")
        self.next_deadline_s = math.inf
        return [self._report(now_s, leaving=True)]

    def recover(self, now_s: float) -> None:
        """Call this if `tick` or `receive` raised. The schedule may be half applied, so fall silent and ask for it."""
        self._min_revision, self._carried = max(self._min_revision, self._revision), None
        self._drop_schedules(RECOVERING)
        self.next_deadline_s = self._report_due_s = now_s + _RECOVERY_S
        self._changed_s = self._slew.steady_s + _RECOVERY_S

    def _take_lease(self, lease: Lease, now_s: float) -> None:
        if lease.echo_s > self._sent_s:
            return
        if lease.incarnation != self._incarnation:
            # A controller that has been replaced cannot have answered a report that was sent since.
            if lease.echo_s < self._following_since_s:
                return
            self._change_controller(lease)
        self.refusal = None
        self._counters.period_us, self.traffic = lease.count_every_us, lease.traffic or ()
        self._heartbeat_s, self._min_gap_s = lease.heartbeat_s, lease.min_gap_s or 0.0
        self._retry_s = max(_RETRY_S + 2 * lease.min_delay_s, self._min_gap_s)
        self._lease_s, self._leased_s = min(max(lease.until_us / 1e6 - lease.time_s, 0), 3600), now_s
        if not self._clock.take(lease, self._slew.steady_s):
            self._keep_on_air([])
            self._slot_us = None
        if self._confined and lease.carry_from_us is None:
            self._confined, self._carried = False, None
            if self._timetable and self._revision:
                self._timetable.newest.release()
        if self._timetable is None or lease.revision != self._revision:
            return
        newest = self._timetable.newest
        newest.until_us = max(newest.until_us, lease.until_us)
        if lease.echo_s >= self._changed_s:
            self._unanswered = 0
            self._report_due_s = self._reported_s + self._report_gap_s(newest) * self._jitter.uniform(0.8, 1)
            if self._confined and lease.wait_s is not None:
                released_s = now_s + lease.wait_s + self._retry_s * self._jitter.random()
                self._report_due_s = min(self._report_due_s, released_s)

    def _change_controller(self, lease: Lease) -> None:
        """Follow a new controller. If shared time is unchanged, the node's schedule runs on and may be carried over."""
        if lease.timebase is None or lease.timebase != self._timebase:
            self._drop_schedules(NO_CONTROLLER)
            self._clock.start_over()
        self._incarnation, self._timebase, self._revision = lease.incarnation, lease.timebase, 0
        self._min_revision = 0
        self._counters.start_over()
        self._following_since_s = math.nextafter(self._slew.steady_s, math.inf)
        carry_from_us = lease.carry_from_us
        self._confined, self._carried = carry_from_us is not None, None
        # Cells whose lease had ended by the controller's start may have gone to another node.
        if self._timetable and carry_from_us is not None and self._timetable.newest.until_us > carry_from_us:
            self._carried = self._timetable.newest

    def _report_gap_s(self, revision: Revision) -> float:
        """Every report is a clock probe, so they come faster as the uncertainty nears the guard time."""
        uncertainty_s = self._clock.uncertainty_s(self._slew.steady_s + self._heartbeat_s)
        if uncertainty_s <= revision.guard_s / 2:
            return self._heartbeat_s
        return max(self._heartbeat_s / (4 if uncertainty_s <= revision.guard_s * 0.75 else 25), self._min_gap_s)

    def _take_schedule(self, schedule: Schedule, now_s: float) -> None:
        if schedule.revision > self._revision and schedule.revision >= self._min_revision:
            self._revision = schedule.revision
            if (moved := self._equipment.follow(schedule)) is not None:
                self._keep_on_air([])
                for earlier in (self._timetable, self._carried):
                    if earlier:
                        earlier.withdraw(moved)
            revision = Revision(schedule)
            if self._confined:
                revision.confine_to(self._carried)
            if self._timetable is None:
                self._timetable = Timetable(revision)
                self._slot_due_s = self._clock_fit_confirmed_s = now_s
            else:
                self._timetable.add(revision)
            if self._slot_us is not None and self._slot_us[1] > revision.start_us:
                allowed = revision.cells(*self._slot_us)
                self._keep_on_air([cell for cell in self._on_air if cell in allowed])
            self._report_soon(now_s)
        else:  # the acknowledgement was lost, or the controller is behind with its reading
            self._report_due_s = min(self._report_due_s, self._reported_s + self._retry_s)

    def _begin_slot(self, timetable: Timetable, now_s: float) -> None:
        """Tune the radios for the next slot, or for more of this one. This runs as each transmit window ends."""
        self._on_air = []
        offset_s, slew = self._clock.offset_s, self._slew
        if offset_s is None:
            self._debounce_clock(False, now_s)
            self._set_silent(CLOCK_DISPROVED, now_s)
            self._slot_due_s = now_s + SENSING_GAP_S
            return
        at_us = math.ceil((slew.steady_s + offset_s) * 1e6)
        if self._slot_us is not None:
            at_us = max(at_us, self._slot_us[0 if self._slot_unfinished else 1])
        start_us, end_us = self._slot_us = timetable.slot_at(at_us)
        self._counters.at_boundary(start_us)
        revision = timetable.current
        self.forwarding, self.routing = revision.forwarding, revision.routing
        if revision.epoch != self.epoch:
            self.epoch = revision.epoch
            self._report_soon(now_s)

        start_s, end_s = start_us / 1e6 - offset_s, end_us / 1e6 - offset_s
        uncertainty_s = self._clock.uncertainty_s(end_s)
        unsure = uncertainty_s > revision.guard_s
        margin_s = revision.guard_s / 2 if unsure else max(revision.guard_s / 2, uncertainty_s)
        usable = self._spectrum.usable
        cells = [] if unsure else [cell for cell in revision.cells(start_us, end_us) if cell.channel in usable]
        self._slot_limit_s = end_s - uncertainty_s
        from_s = max(now_s, slew.start_s(start_s + margin_s, start_s + uncertainty_s))
        self._go_on_air(cells, from_s, slew.end_s(end_s - margin_s), now_s)
        self._equipment.tell_quiet(timetable, start_us, offset_s, uncertainty_s, slew)

        self._debounce_clock(not unsure, now_s)
        if end_us > timetable.newest.until_us:
            self._set_silent(self.refusal or LEASE_ENDED, now_s)
        elif unsure:
            self._set_silent("; ".join(filter(None, (CLOCK_UNSURE, self._clock.wall_fault))), now_s)
        elif not usable:
            self._set_silent(self._equipment.why_no_channel(), now_s)
        else:
            self._set_silent(HELD_BACK if revision.held_back else None, now_s)

    def _go_on_air(self, cells: list[LocalCell], start_s: float, until_s: float, now_s: float) -> None:
        # The driver ends the window as the reading goes stale, even if the agent has stalled.
        self._slot_unfinished = bool(cells) and self._spectrum.fresh_until_s < until_s
        if self._slot_unfinished:
            until_s = self._spectrum.fresh_until_s
        self._slot_due_s = max(now_s, until_s)
        if start_s < until_s:
            self._on_air = cells
            for radio, channel, peer, mbps in cells:
                if mbps is None:
                    self._driver.activate(radio, channel, peer, start_s, until_s)
                else:
                    self._driver.activate_at_rate(radio, channel, peer, start_s, until_s, mbps)

    def _debounce_clock(self, fit: bool, now_s: float) -> None:
        if fit != self._clock_fit:
            if now_s < self._clock_fit_confirmed_s + _CLOCK_DEBOUNCE_S:
                return
            self._clock_fit = fit
            self._report_soon(now_s)
        self._clock_fit_confirmed_s = now_s

    def _leave_unusable(self, now_s: float) -> None:
        self._keep_on_air([cell for cell in self._on_air if cell.channel in self._spectrum.usable])
        self._report_soon(now_s)

    def _keep_on_air(self, cells: list[LocalCell]) -> None:
        for cell in self._on_air:
            if cell not in cells:
                self._driver.silence(cell.radio)
        self._on_air = cells

    def _drop_schedules(self, reason: str) -> None:
        self._keep_on_air([])
        self._timetable = self._slot_us = None
        self._slot_due_s = math.inf
        self._revision = 0
        self.epoch, self.forwarding, self.routing, self.silent = 0, {}, None, reason

    def _set_silent(self, reason: str | None, now_s: float) -> None:
        if reason != self.silent:
            self.silent = reason
            self._report_soon(now_s)

    def _report_soon(self, now_s: float) -> None:
        """Report at once, and repeat until a report sent from now on is answered."""
        self._report_due_s, self._changed_s = now_s, self._slew.steady_s
        self._unanswered = 0

    def _report(self, now_s: float, leaving: bool = False) -> bytes:
        self._seq += 1
        self._reported_s, self._sent_s = now_s, self._slew.steady_s
        backoff = 2 ** min(max(self._unanswered - _QUICK_RETRIES, 0), 10)
        self._unanswered += 1
        wait_s = min(self._retry_s * backoff, self._heartbeat_s)
        if self._timetable and now_s - self._leased_s < self._heartbeat_s:
            # On a slow link, a clock probe cannot wait for the last one's answer.
            wait_s = min(wait_s, self._report_gap_s(self._timetable.newest))
        self._report_due_s = now_s + wait_s * self._jitter.uniform(1, 1.2)
        # A node that cannot hear the controller or keep time offers no channels, so that plans route around it.
        has_channels = self._timetable is not None and self._clock_fit and self.silent != (self.refusal or LEASE_ENDED)
        report = Report(
            node=self.node,
            boot=self._boot,
            seq=self._seq,
            sent_s=self._sent_s,
            incarnation=self._incarnation,
            revision=self._revision,
            epoch=self.epoch,
            free=tuple(sorted(self._spectrum.usable)) if has_channels else None,
            silent=self.silent,
            uncertainty_s=None if self._clock.offset_s is None else max(0.0, self._clock.uncertainty_s(self._sent_s)),
            leaving=leaving,
            lease_s=self._lease_s if now_s < self._leased_s + self._lease_s else None,
            site=self._site,
            forwards=self._forwards or None,
            radios=self._bank.abilities if self._bank else None,
            hush=quiet_period_of(self._sensor),
            overruns=self._bank.overruns or None if self._bank else None,
            probes=self._probes(),
            counters=self._counters.take(),
            rates_mbps=self._bank.slot_rates_mbps if self._bank else (),
        )
        return self._encode(report)

    def _encode(self, report: Report) -> bytes:
        return encode(report)
