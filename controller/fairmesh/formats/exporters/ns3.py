"""Write an ns-3 program that runs a plan on ns-3's 802.11a PHY.

The program is the same for every plan, which it holds as a block of text. So names never become C++, and one
compiled program can run any export.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from importlib.resources import files
from itertools import combinations
from urllib.parse import quote

from fairmesh.formats.exporters.view import Export, Files
from fairmesh.formats.files.remarks import examples, quoted
from fairmesh.interference.model import InterferenceModel
from fairmesh.interference.power import SummedPower
from fairmesh.model.plan import Cell, Plan
from fairmesh.model.scenario import Channel, Radio, Scenario
from fairmesh.model.signals import RATE_TABLES, RadioModel
from fairmesh_agent.common.errors import InputError

FRAME_OVERHEAD_US = 50
"""What the preamble, header and gap of a frame cost in the program: from 42 us at 54 Mb/s to 80 us at 6 Mb/s."""

_NIST_SINR_DB = RATE_TABLES["802.11a"]
_WIFI_CHANNELS = (*range(36, 65, 4), *range(100, 145, 4), *range(149, 162, 4))
"""The program keeps channel 165 for idle radios."""
_SOURCES = ("ns3.cc", "ns3_results.cc")
_WIDTH_MHZ = 20
_FRAME_BYTES = 1500
_RETUNE_US = 250


def render_ns3(export: Export) -> Files:
    if export.plan is None:
        raise InputError("an ns-3 program needs a plan; make one with `fairmesh plan SCENARIO --json`")
    program, results = ((files(__package__) / name).read_text(encoding="utf-8") for name in _SOURCES)
    program = program.replace("@RESULTS@", results).replace("@UPLOAD_SHARE@", f"{export.upload_share or 1:g}")
    return {export.path: program.replace("@PLAN@", "\n".join(_records(export, export.plan)))}


def _records(export: Export, plan: Plan) -> Iterator[str]:
    scenario, frame, air = export.scenario, plan.frame, export.air or export.scenario
    if air.radio is None and export.air:
        raise InputError("the scenario of --air has no `radio`, so it cannot say which frames arrive")
    if air.radio is None:
        raise InputError(
            "ns-3 needs signal strengths, and this mesh has no `radio`; name a scenario that has one with --air FILE"
        )
    cells = list(dict.fromkeys(cell for slot in frame.slots for cell in slot))
    nodes = {node.id: node for node in scenario.nodes}
    radios = {
        (end, number): abilities[number] if (abilities := nodes[end].abilities) else Radio()
        for end, number in sorted(frame.channels_by_radio())
    }
    planned = InterferenceModel(scenario)
    mbps = {cell: planned.cell_mbps(cell) for cell in cells}
    phy_mbps = {cell: _phy_mbps(air.radio, cell, mbps[cell]) for cell in cells}
    used = {cell.channel for cell in cells}
    numbers = _wifi_channels(export, [channel for channel in scenario.channels if channel.id in used])
    ends = {end for end, _ in radios}
    _check_air(air, ends, used)
    _notice_differences(export, plan, air.radio, set(phy_mbps.values()), list(radios.values()))

    yield "# frame SLOTS SLOT_US GUARD_US TURNAROUND_US NOISE_DBM"
    yield f"frame {len(frame.slots)} {frame.slot_us} {frame.guard_us} {frame.turnaround_us} {air.radio.noise_dbm:g}"
    yield "\n# channel ID WIFI_CHANNEL TABLE_OF_SIGNALS"
    power = SummedPower(air, air.radio)
    samples = {power.table_key(channel): channel for channel in numbers}
    for channel, number in numbers.items():
        yield f"channel {channel} {number} {list(samples).index(power.table_key(channel))}"
    yield "\n# router NAME PLANNED_MBPS"
    yield from (f"router {_word(router)} {promised:g}" for router, promised in frame.bandwidth_mbps.items())
    yield "\n# radio NODE NUMBER FIRST_WIFI_CHANNEL RETUNE_US"
    first = {end: cell.channel for cell in reversed(cells) for end in ((cell.a, cell.radio_a), (cell.b, cell.radio_b))}
    for (end, number), radio in radios.items():
        yield f"radio {_word(end)} {number} {numbers[first[end, number]]} {radio.retune_us}"
    yield "\n# route PLANNED_MBPS LIMIT_MBPS ROUTER ... GATEWAY. A limit other than 0 is its part of the uplink."
    yield from _routes(scenario, plan)
    yield "\n# cell SLOT NODE RADIO NODE RADIO CHANNEL PHY_MBPS PACED_TO_MBPS FRAME_BYTES FRAME_OVERHEAD_US"
    for number, slot in enumerate(frame.slots):
        for cell in slot:
            pair = radios[cell.a, cell.radio_a], radios[cell.b, cell.radio_b]
            size = min(_FRAME_BYTES, *(radio.max_frame_bytes or _FRAME_BYTES for radio in pair))
            yield (
                f"cell {number} {_word(cell.a)} {cell.radio_a} {_word(cell.b)} {cell.radio_b} {cell.channel} "
                f"{phy_mbps[cell]:g} {mbps[cell]:g} {size} "
                f"{max(radio.overhead_us_at(phy_mbps[cell]) for radio in pair)}"
            )
    yield "\n# signal TABLE FROM TO DBM"
    active = [(number, _word(node.id)) for number, node in enumerate(air.nodes) if node.id in ends]
    for table, channel in enumerate(samples.values()):
        dbm = power.received_dbm(channel).tolist()
        for u, sender in active:
            yield from (f"signal {table} {sender} {to} {dbm[u][v]:.3f}" for v, to in active if dbm[u][v] > -math.inf)


def _word(name: str) -> str:
    """Spell a name as one word that cannot end the raw string around it."""
    return "".join(one if one.isalnum() else quote(one, safe=":/", errors="surrogatepass") for one in name)


def _routes(scenario: Scenario, plan: Plan) -> Iterator[str]:
    routes = [route for group in plan.routes.values() for route in group if route.mbps > 0]
    uplinks_mbps = {node.id: node.uplink_mbps or 0 for node in scenario.nodes}
    loads_mbps = defaultdict[str, float](float)
    for path, mbps in routes:
        loads_mbps[path[-1]] += mbps
    for path, mbps in routes:
        yield f"route {mbps:g} {uplinks_mbps[path[-1]] * mbps / loads_mbps[path[-1]]:g} {' '.join(map(_word, path))}"


def _phy_mbps(radio: RadioModel, cell: Cell, mbps: float) -> float:
    """A cell that a cap holds between two rates is paced, at the rate whose SINR it was planned for."""
    if mbps in _NIST_SINR_DB:
        return mbps
    faster = [(rate.sinr_db, rate.mbps) for rate in radio.rates if rate.mbps >= mbps]
    if faster and (found := min(faster)[1]) in _NIST_SINR_DB:
        return found
    raise InputError(
        f"{quoted(cell.a)} and {quoted(cell.b)} send at {mbps:g} Mb/s on channel {cell.channel}, and ns-3's 802.11a "
        f'has only {", ".join(f"{rate:g}" for rate in _NIST_SINR_DB)}; plan with the rates "802.11a"'
    )


def _check_air(air: Scenario, ends: set[str], channels: set[int]) -> None:
    if missing := ends - {node.id for node in air.nodes}:
        raise InputError(f"the plan uses node {quoted(min(missing))}, which the scenario of --air does not have")
    if absent := channels - {channel.id for channel in air.channels}:
        raise InputError(f"the plan uses channel {min(absent)}, which the scenario of --air does not have")


def _wifi_channels(export: Export, channels: list[Channel]) -> dict[int, int]:
    """Give each frequency a Wi-Fi channel: its own, or else a free one. The signals are the mesh's in either case."""
    places = {channel.id: channel.frequency_mhz or f"channel {channel.id}" for channel in channels}
    if (count := len(set(places.values()))) > len(_WIFI_CHANNELS):
        raise InputError(f"the plan uses {count} channels, and ns-3's 802.11a has room for {len(_WIFI_CHANNELS)}")
    own: dict[float | str, int] = {5000 + 5 * number: number for number in _WIFI_CHANNELS}
    free = (number for mhz, number in own.items() if mhz not in places.values())
    numbers = {place: own.get(place) or next(free) for place in dict.fromkeys(places.values())}
    if moved := [f"{channel} as {numbers[place]}" for channel, place in places.items() if place not in own]:
        export.on_notice(f"channels that are not 802.11a's run as ones that are, with their signals: {examples(moved)}")
    if wide := [str(channel.id) for channel in channels if channel.width_mhz not in (None, _WIDTH_MHZ)]:
        export.on_notice(f"channels of other widths run {_WIDTH_MHZ} MHz wide, with their noise: {examples(wide)}")
    for one, other in combinations((channel for channel in channels if channel.frequency_mhz), 2):
        apart_mhz = abs((one.frequency_mhz or 0) - (other.frequency_mhz or 0))
        if not apart_mhz:
            export.on_notice(f"channels {one.id} and {other.id} have one frequency, so in ns-3 they will interfere")
        elif 2 * apart_mhz < (one.width_mhz or _WIDTH_MHZ) + (other.width_mhz or _WIDTH_MHZ):
            export.on_notice(f"channels {one.id} and {other.id} overlap, but in ns-3 they will not interfere")
    return {channel: numbers[place] for channel, place in places.items()}


def _notice_differences(export: Export, plan: Plan, radio: RadioModel, rates: set[float], radios: list[Radio]) -> None:
    """Say beforehand why ns-3 will not deliver what the plan promises."""
    export.notice_lost_delivery("ns-3 loses frames by their signals alone")
    if radio.fading:
        export.on_notice("the fading is left out: in ns-3 each signal keeps its mean")
    if not all(one.frame_overhead_us for one in radios):
        export.on_notice(
            "the plan allows nothing for Wi-Fi's preambles and headers, which take 4 to 16 % of the time; "
            f"to plan for them, give the radios a frame_overhead_us of {FRAME_OVERHEAD_US}"
        )
    if plan.frame.guard_us < _RETUNE_US and plan.frame.retunes():
        export.on_notice(
            f"ns-3 takes {_RETUNE_US} us to retune, which is more than the guard, so turns will start late"
        )
    if hopeful := [f"{r:g}" for r in sorted(rates) if radio.needed_sinr_db(r) + radio.margin_db < _NIST_SINR_DB[r]]:
        export.on_notice(f"ns-3 needs more SINR than the mesh's rates and margin allow at {', '.join(hopeful)} Mb/s")
