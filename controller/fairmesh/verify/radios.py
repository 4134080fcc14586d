"""Checks a plan against what the nodes' radios can do, and against the quiet periods that their sensors need."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

from fairmesh.model.plan import Cell, Frame, Pair, TimeShare
from fairmesh.model.policy import MAX_QUIET_RUN, MAX_QUIET_SHARE, Policy
from fairmesh.model.scenario import FreeChannels, Radio, Scenario


class RadioVerifier:
    def __init__(self, scenario: Scenario, free: FreeChannels, frame: Frame, policy: Policy | None) -> None:
        self._frame = frame
        self._policy = policy
        self._abilities = {node.id: node.abilities for node in scenario.nodes if node.abilities}
        self._quiet_periods = {node.id: node.hush for node in scenario.nodes if node.hush and node.id in free}
        self._tuned = frame.channels_by_radio() if self._abilities else {}
        self._probed = {(end, link.probe_channel) for link in scenario.measured_links for end in (link.a, link.b)}

    def carried_mbps(self, use: Pair | Cell, link_mbps: float) -> float:
        """Return what the slower end carries. A pair names no radio, so it may use the fastest."""
        mbps = link_mbps
        for _, radios in self._radios_at_ends(use) if self._abilities else ():
            rates = (radio.carried_mbps(link_mbps) for radio in radios if _suits(radio, use))
            mbps = min(mbps, max(rates, default=0.0))
        return mbps

    def rate_fault(self, use: Pair | Cell) -> str | None:
        for end, radios in self._radios_at_ends(use):
            tunable = [radio for radio in radios if radio.can_use(use.channel)]
            if tunable and not any(_suits(radio, use) for radio in tunable):
                rates = ", ".join(f"{mbps:g}" for mbps in sorted({m for one in tunable for m in one.rates_mbps or ()}))
                return f"{end} can send there only at {rates} Mb/s"
        return None

    def surely_share_a_rate(self, a: str, b: str, channel: int, most_mbps: float) -> bool:
        """Whether the two nodes could send at this rate or a slower one, whichever radios they have to spare."""
        radios = [radio for end in (a, b) for radio in self._abilities.get(end, ()) if radio.can_use(channel)]
        limited = [set(radio.rates_mbps) for radio in radios if radio.rates_mbps]
        return not limited or any(mbps <= most_mbps for mbps in set.intersection(*limited))

    def _radios_at_ends(self, use: Pair | Cell) -> Iterator[tuple[str, Sequence[Radio]]]:
        for side, end in enumerate(use[:2]):
            if radios := self._abilities.get(end):
                yield end, radios[use[3:][side] :][:1] if isinstance(use, Cell) else radios

    def surely_served(self, node: str, channels: frozenset[int]) -> frozenset[int]:
        """Return the channels on which the node could take another link, whichever ones its slow radios keep."""
        if node not in self._abilities:
            return channels
        served: set[int] = set()
        for number, radio in enumerate(self._abilities[node]):
            tuned = self._tuned.get((node, number), set())
            if len(tuned) > 1 or (radio.min_slot_us <= self._frame.slot_us and not radio.retune_us):
                served.update(filter(radio.can_use, channels))
            # A probe may borrow a slow radio that the plan leaves idle.
            served.update(channel for channel in tuned if (node, channel) not in self._probed)
        return channels & served

    def frame_faults(self) -> Iterator[str]:
        frame, policy = self._frame, self._policy
        if policy:
            as_asked = (frame.slot_us, frame.guard_us) == (policy.slot_us, policy.guard_us)
            within = policy.slot_us <= frame.slot_us <= policy.longest_slot_us and policy.guard_us <= frame.guard_us
            if not (within if self._abilities else as_asked):
                yield "its slot or guard time is not the policy's"
        for (node, number), channels in sorted(self._tuned.items()):
            if 0 <= number < len(radios := self._abilities.get(node, ())):
                yield from (f"radio {number} of {node} {fault}" for fault in self._faults_of(radios[number], channels))
        for number in frame.quiet:
            if not 0 <= number < len(frame.slots) or frame.slots[number]:
                yield f"slot {number} is listed as quiet, but is no empty slot"
        yield from self._quiet_period_faults()

    def mode_faults(self, modes: Sequence[TimeShare]) -> Iterator[str]:
        for number, mode in enumerate(modes if self._abilities else ()):
            wanted = defaultdict(list)
            for pair in mode.links:
                wanted[pair.a].append(pair)
                wanted[pair.b].append(pair)
            for node, pairs in wanted.items():
                holders: dict[int, Pair] = {}
                radios = self._abilities.get(node)
                if radios and not all(_match_radio(pair, radios, holders, set()) for pair in pairs):
                    needs = f"channels {sorted(pair.channel for pair in pairs)} at once"
                    needs += ", at these links' rates" if pairs[0].mbps else ""
                    yield f"mode {number} needs {needs}: the radios of {node} cannot"

    def _faults_of(self, radio: Radio, channels: set[int]) -> Iterator[str]:
        frame, policy = self._frame, self._policy
        for channel in sorted(channels):
            if not radio.can_use(channel):
                yield f"cannot use channel {channel}"
        if frame.slot_us < radio.min_slot_us:
            yield f"needs slots of at least {radio.min_slot_us} us"
        if len(channels) > 1:
            if frame.guard_us < radio.retune_us + (policy.guard_us if policy else 0):
                yield f"changes channel, and the guard time is too short for its retune of {radio.retune_us} us"
            elif policy and radio.retune_us > policy.max_retune_us:
                yield "changes channel, and is too slow for that by max_retune_us"

    def _quiet_period_faults(self) -> Iterator[str]:
        frame, count, quiet = self._frame, len(self._frame.slots), set(self._frame.quiet)
        needs = {
            node: (-(-(need.length_us + frame.guard_us) // frame.slot_us), need.every_us // frame.slot_us)
            for node, need in self._quiet_periods.items()
        }
        shares = {(run, period): run / period for run, period in needs.values() if period and run <= MAX_QUIET_RUN}
        unmet = set()
        for (run, period), share in shares.items():
            # A request may be refused only if it and the smaller ones together reach the limit.
            if sum(other for other in shares.values() if other <= share) < MAX_QUIET_SHARE + 1e-12:
                starts = [n for n in sorted(quiet) if all((n + step) % count in quiet for step in range(run))]
                if not starts or max(b - a for a, b in pairwise([*starts, starts[0] + count])) > period:
                    unmet.add((run, period))
        for node, need in needs.items():
            if need in unmet:
                yield f"{node} needs {need[0]} quiet slots in a row in every {need[1]}"


def _suits(radio: Radio, use: Pair | Cell) -> bool:
    return radio.can_use(use.channel) and (not (use.mbps and radio.rates_mbps) or use.mbps in radio.rates_mbps)


def _match_radio(pair: Pair, radios: Sequence[Radio], holders: dict[int, Pair], tried: set[int]) -> bool:
    """Find the pair a radio by an augmenting path, as in bipartite matching."""
    for number, radio in enumerate(radios):
        if number not in tried and _suits(radio, pair):
            tried.add(number)
            if number not in holders or _match_radio(holders[number], radios, holders, tried):
                holders[number] = pair
                return True
    return False
