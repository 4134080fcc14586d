"""Write a schedule for EMANE's TDMA radio model, and the map from a mesh's radios to EMANE's (NEMs).

A plan's turn serves both directions of a link, but an EMANE slot has one sender, so each turn is given a direction.
Nothing is left to EMANE's defaults: an unlisted slot may receive, and an unlisted NEM keeps its old schedule.
Node names appear only in the map, so none can spoil the schedule.
"""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from fractions import Fraction
from itertools import chain, groupby, pairwise
from typing import NamedTuple

from fairmesh.formats.exporters.view import Export, Files
from fairmesh.formats.files.remarks import examples, quoted
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.plan import Cell, Frame
from fairmesh_agent.common.errors import InputError

RadioName = tuple[str, int]
"""A node, and the number of one of its radios."""

_MAX_FRAMES = 20
_MIN_PART_OF_SHARE = Fraction(9, 10)
_MAP_VERSION = 1
_MAX_SLOTS = 2**16 - 1
_MAX_NEMS = 2**16 - 2
"""The last id is the broadcast address."""
_MAX_EVENT_BYTES = 2**16 - 1
_HEADER_BYTES = 20 + 8 + 2
"""IP's, UDP's, and the event's length."""
_UUID_BYTES, _POWER_BYTES = 16, 9
_SMALL_BYTES = 2
"""A field below 128: a slot's type, a service class, or the event's id."""
_USUAL_WIDTH_HZ = 20_000_000
_FIRST_STAND_IN_HZ = 2_400_000_000


class Transmission(NamedTuple):
    sender: RadioName
    receiver: RadioName
    channel: int
    bps: int


def _directed_frames(
    frame: Frame, bps_of: Callable[[Cell], int], upload_share: float
) -> list[list[list[Transmission]]]:
    """Repeat the frame until each direction of each pair of radios has 90 % of its share.

    A turn that is alone in the frame thus changes direction from one repeat to the next.
    """
    share = Fraction(upload_share).limit_denominator(_MAX_FRAMES)
    flow_mbps = defaultdict[tuple[str, str], float](float)
    for source, target, mbps in frame.flows:
        flow_mbps[source, target] += mbps

    def upward(cell: Cell) -> Transmission:
        ends = sorted([(cell.a, cell.radio_a), (cell.b, cell.radio_b)])
        if flow_mbps[ends[1][0], ends[0][0]] > flow_mbps[ends[0][0], ends[1][0]]:
            ends.reverse()
        return Transmission(ends[0], ends[1], cell.channel, bps_of(cell))

    uploads = {cell: upward(cell) for cell in set().union(*frame.slots)}
    # Turns are counted apart for each rate, so that the split is exact after `share.denominator` frames.
    turns = Counter[tuple[RadioName, RadioName, int]]()
    sent = Counter[tuple[RadioName, RadioName]]()

    def directed(cell: Cell) -> Transmission:
        turn = uploads[cell]
        key = (turn.sender, turn.receiver, turn.bps)
        if -turns[key] * share.numerator % share.denominator >= share.numerator:
            turn = turn._replace(sender=turn.receiver, receiver=turn.sender)
        turns[key] += 1
        sent[turn.sender, turn.receiver] += turn.bps
        return turn

    def is_close(lower: RadioName, upper: RadioName) -> bool:
        up, down = sent[lower, upper], sent[upper, lower]
        needed = _MIN_PART_OF_SHARE * (up + down)
        return up >= needed * share and down >= needed * (1 - share)

    frames = []
    while True:
        frames.append([[directed(cell) for cell in slot] for slot in frame.slots])
        if all(is_close(lower, upper) for lower, upper, _ in turns):
            return frames


def render_emane(export: Export) -> Files:
    scenario, plan = export.scenario, export.plan
    if plan is None:
        raise InputError("an EMANE schedule needs a plan; make one with `fairmesh plan SCENARIO --json`")
    radios = [(node.id, radio) for node in scenario.nodes for radio in range(node.radios)]
    for count, limit, what in ((len(radios), _MAX_NEMS, "radios"), (len(plan.frame.slots), _MAX_SLOTS, "slots")):
        if count > limit:
            raise InputError(f"{export.path}: the plan has {count:,} {what}, and EMANE takes at most {limit:,}")
    nems = {radio: nem for nem, radio in enumerate(radios, start=1)}
    hertz, width_hz = _spectrum(export, {cell.channel for slot in plan.frame.slots for cell in slot})
    export.notice_lost_delivery("a schedule holds no losses; the plan's turns allow for them")
    export.notice_lost_signals("a schedule holds only each turn's rate; give EMANE the same path losses and noise")
    frames = _frames_that_fit(export, plan.frame, nems, hertz, width_hz)

    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        "<emane-tdma-schedule>",
        f'  <structure frames="{len(frames)}" slots="{len(plan.frame.slots)}" slotoverhead="{plan.frame.guard_us}"'
        f' slotduration="{plan.frame.slot_us}" bandwidth="{width_hz}"/>',
        "  <multiframe>",
    ]
    for number, slots in enumerate(frames):
        lines.append(f'    <frame index="{number}">')
        for index, slot in enumerate(slots):
            for nodes, action in _actions(slot, nems, hertz, export.power_dbm):
                lines.append(f'      <slot index="{index}" nodes="{nodes}">{action}</slot>')
        lines.append("    </frame>")
    lines += ["  </multiframe>", "</emane-tdma-schedule>", ""]

    radio_map = {
        "version": _MAP_VERSION,
        "nems": [{"nem": nem, "node": node, "radio": radio} for (node, radio), nem in nems.items()],
        "channels": [
            {"id": channel.id, "frequency_hz": hertz[channel.id], "stand_in": channel.frequency_mhz is None}
            for channel in scenario.channels
        ],
    }
    return {export.path: "\n".join(lines), export.beside(".nems.json"): json.dumps(radio_map, indent=1) + "\n"}


def _frames_that_fit(
    export: Export, frame: Frame, nems: Mapping[RadioName, int], hertz: Mapping[int, int], width_hz: int
) -> list[list[list[Transmission]]]:
    """Direct the turns. Spare cells are given up if the schedule is too long with them."""
    rates = InterferenceModel(export.scenario)
    for tried in (frame, frame.without_spare()) if any(frame.spare) else (frame,):
        frames = _directed_frames(tried, lambda cell: _millions(rates.cell_mbps(cell)), export.upload_share or 0.5)
        structure = (len(frame.slots), len(frames), frame.slot_us, frame.guard_us, width_hz)
        size, (node, radio) = max(_event_bytes(frames, nems, hertz, structure))
        if size <= _MAX_EVENT_BYTES:
            if tried is not frame:
                export.on_notice("spare cells are left out to fit EMANE's event, so waits are longer than planned")
            return frames
    fitting = len(frame.slots) * _MAX_EVENT_BYTES // size
    raise InputError(
        f"{export.path}: the schedule of radio {radio} of {quoted(node)} takes {size:,} bytes, for {len(frames)} x "
        f"{len(frame.slots):,} slots, and an EMANE event holds at most {_MAX_EVENT_BYTES:,}; "
        f"plan again with fewer slots, such as --slots {fitting * 9 // 10}"
    )


def _event_bytes(
    frames: list[list[list[Transmission]]],
    nems: Mapping[RadioName, int],
    hertz: Mapping[int, int],
    structure: Iterable[int],
) -> Iterator[tuple[int, RadioName]]:
    """Yield the size of the one datagram in which emaneevent-tdmaschedule sends each NEM its schedule.

    It holds the protobuf messages of EMANE's event.proto and tdmascheduleevent.proto.
    """
    schedule = dict.fromkeys(nems, _nested(sum(map(_number, structure))))
    for index, slots in enumerate(frames):
        all_idle = _number(index) + sum(_nested(_number(slot) + _SMALL_BYTES) for slot in range(len(slots)))
        more = Counter[RadioName]()
        for turn in chain.from_iterable(slots):
            frequency = _number(hertz[turn.channel])
            settings = _number(turn.bps) + _SMALL_BYTES + _POWER_BYTES + _number(nems[turn.receiver])
            more[turn.sender] += _nested(frequency + settings)
            more[turn.receiver] += _nested(frequency)
        for radio in nems:
            schedule[radio] += _nested(all_idle + more[radio])
    for radio, nem in nems.items():
        addressed = _nested(_nested(_number(nem) + _SMALL_BYTES + _nested(schedule[radio])))
        # The events are numbered, one for each NEM.
        yield _HEADER_BYTES + _nested(_UUID_BYTES) + _number(len(nems)) + addressed, radio


def _number(value: int) -> int:
    """The bytes of a protobuf field that holds a whole number: a tag, and one for every seven bits."""
    return 1 + max(1, math.ceil(value.bit_length() / 7))


def _nested(size: int) -> int:
    return _number(size) + size


def _actions(
    slot: list[Transmission], nems: Mapping[RadioName, int], hertz: Mapping[int, int], power_dbm: int
) -> Iterator[tuple[str, str]]:
    """Yield what every NEM does in one slot."""
    idle = set(nems.values())
    for turn in slot:
        sender, receiver, frequency = nems[turn.sender], nems[turn.receiver], f'frequency="{hertz[turn.channel]}"'
        settings = f'datarate="{turn.bps}" class="0" power="{power_dbm}" destination="{receiver}"'
        yield str(sender), f"<tx {frequency} {settings}/>"
        yield str(receiver), f"<rx {frequency}/>"
        idle -= {sender, receiver}
    if idle:
        yield ",".join(_ranges(sorted(idle))), "<idle/>"


def _ranges(numbers: Iterable[int]) -> Iterator[str]:
    for _, members in groupby(enumerate(numbers), key=lambda entry: entry[1] - entry[0]):
        run = [number for _, number in members]
        yield f"{run[0]}:{run[-1]}" if len(run) > 1 else str(run[0])


def _spectrum(export: Export, used: set[int]) -> tuple[dict[int, int], int]:
    """Return each channel's frequency, and EMANE's single width, which is narrow enough to avoid overlap."""
    channels = export.scenario.channels
    hertz = {channel.id: _millions(channel.frequency_mhz) for channel in channels if channel.frequency_mhz}
    in_order = sorted((hz, channel) for channel, hz in hertz.items() if channel in used)
    gaps_hz = []
    for (low_hz, low), (high_hz, high) in pairwise(in_order):
        if low_hz == high_hz:
            export.on_notice(f"channels {low} and {high} have one frequency, so in EMANE they will interfere")
        else:
            gaps_hz.append(high_hz - low_hz)
    widths_hz = {_millions(channel.width_mhz) for channel in channels if channel.width_mhz and channel.id in used}
    width_hz = min([*(widths_hz or [_USUAL_WIDTH_HZ]), *gaps_hz])
    if widths_hz - {width_hz}:
        export.on_notice(f"EMANE has one width for all channels; it is {width_hz / 1e6:g} MHz, so that none overlap")

    step_hz = 2 * max(width_hz, _USUAL_WIDTH_HZ)
    first_hz = max(_FIRST_STAND_IN_HZ, (math.ceil(max(hertz.values(), default=0) / step_hz) + 1) * step_hz)
    unset = [channel.id for channel in channels if channel.id not in hertz]
    hertz |= {channel: first_hz + number * step_hz for number, channel in enumerate(unset)}
    if shown := [f"{channel} at {hertz[channel] / 1e6:g} MHz" for channel in unset if channel in used]:
        export.on_notice(f"channels with no frequency_mhz get stand-ins, for the emulator only: {examples(shown)}")
    return hertz, width_hz


def _millions(value: float) -> int:
    """EMANE's parser fails on 0 and on a fraction."""
    return max(1, round(value * 1e6))
