"""The verifier's judgement of what a plan asks of radios and sensors. It too shares no code with the planner."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

from fairmesh.model.plan import Cell, Frame, Pair, TimeShare
from fairmesh.model.policy import MAX_QUIET_RUN, MAX_QUIET_SHARE, Policy
from fairmesh.model.scenario import FreeChannels, Radio, Scenario


class RadioJudge:
    def __init__(self, scenario: Scenario, free: FreeChannels, frame: Frame, policy: Policy | None) -> None:
        self._frame = frame
        self._policy = policy
        self._abilities = {node.id: node.abilities for node in scenario.nodes if node.abilities}
        self._hushes = {node.id: node.hush for node in scenario.nodes if node.hush and node.id in free}
        self._tuned = frame.channels_by_radio() if self._abilities else {}

    def rate_mbps(self, use: Pair | Cell) -> float:
        """The cap that the radios put on it. A pair names none, so it may have the fastest."""
        mbps = math.inf
        for side, end in enumerate(use[:2]):
            if radios := self._abilities.get(end):
                if isinstance(use, Cell):
                    radios = radios[use[3:][side] :][:1]
                rates = (radio.rate_mbps or math.inf for radio in radios if radio.can_use(use.channel))
                mbps = min(mbps, max(rates, default=0.0))
        return mbps

    def surely_served(self, node: str, channels: frozenset[int]) -> frozenset[int]:
        """Those that the node could take a further link on, whichever channels its slow radios keep."""
        if node not in self._abilities:
            return channels
        served: set[int] = set()
        for number, radio in enumerate(self._abilities[node]):
            tuned = self._tuned.get((node, number), set())
            if len(tuned) > 1 or (radio.min_slot_us <= self._frame.slot_us and not radio.retune_us):
                served.update(filter(radio.can_use, channels))
            served |= tuned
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
        yield from self._hush_faults()

    def mode_faults(self, modes: Sequence[TimeShare]) -> Iterator[str]:
        for number, mode in enumerate(modes if self._abilities else ()):
            wanted = defaultdict(list)
            for a, b, channel in mode.links:
                wanted[a].append(channel)
                wanted[b].append(channel)
            for node, channels in wanted.items():
                holders: dict[int, int] = {}
                if (radios := self._abilities.get(node)) and not all(
                    _seat(c, radios, holders, set()) for c in channels
                ):
                    yield f"mode {number} needs channels {sorted(channels)} at once: the radios of {node} cannot"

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

    def _hush_faults(self) -> Iterator[str]:
        frame, count, quiet = self._frame, len(self._frame.slots), set(self._frame.quiet)
        needs = {
            node: (-(-(hush.length_us + frame.guard_us) // frame.slot_us), hush.every_us // frame.slot_us)
            for node, hush in self._hushes.items()
        }
        shares = {(run, period): run / period for run, period in needs.values() if period and run <= MAX_QUIET_RUN}
        unmet = set()
        for (run, period), share in shares.items():
            # A need may be refused only if it and the cheaper ones come to too much.
            if sum(other for other in shares.values() if other <= share) < MAX_QUIET_SHARE + 1e-12:
                starts = [n for n in sorted(quiet) if all((n + step) % count in quiet for step in range(run))]
                if not starts or max(b - a for a, b in pairwise([*starts, starts[0] + count])) > period:
                    unmet.add((run, period))
        for node, need in needs.items():
            if need in unmet:
                yield f"{node} needs {need[0]} quiet slots on end in every {need[1]}"


def _seat(channel: int, radios: Sequence[Radio], holders: dict[int, int], tried: set[int]) -> bool:
    """Give the channel a radio, moving others along where that helps."""
    for number, radio in enumerate(radios):
        if number not in tried and radio.can_use(channel):
            tried.add(number)
            if number not in holders or _seat(holders[number], radios, holders, tried):
                holders[number] = channel
                return True
    return False
