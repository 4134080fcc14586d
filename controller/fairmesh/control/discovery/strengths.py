"""From the strengths of probes to a scenario's `radio` and `signals`."""

import math
from collections.abc import Iterator, Mapping
from itertools import combinations
from statistics import fmean
from typing import Any, NamedTuple

from fairmesh.control.discovery.findings import PairMeasurement, ProbeCounts, measured
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.links import ends_of
from fairmesh.model.scenario import Scenario
from fairmesh.model.signals import RATE_TABLES, RadioModel, Signal
from fairmesh_agent.common.text import listed

_THERMAL_DBM_A_MHZ, _NOISE_FIGURE_DB = -114, 7
_WIFI, _WIFI_WIDTH_MHZ, _WIFI_CARRIER_SENSE_DBM = "802.11a", 20, -82
_NARROW_WIDTH_MHZ = 2
_ALIKE_DB = 1.0
"""Channels that agree this closely share one entry, since each one that differs makes more work for the planner."""
_MAX_NAMED = 5


class Survey(NamedTuple):
    scenario: Scenario
    notes: list[str]
    """What was assumed, for the user."""
    faint_dbm: float | None = None
    """What a node is taken to receive from one whose probes never arrived."""


def surveyed(
    scenario: Scenario,
    findings: ProbeCounts,
    pairs: list[PairMeasurement],
    choices: Mapping[str, Any],
    faint_dbm: float | None = None,
) -> Survey:
    """`choices` are fields of `radio`, which prevail over the scenario's. With no strengths, both are ignored."""
    plain = measured(scenario, pairs)
    if not any(found.a_to_b_dbm or found.b_to_a_dbm for found in pairs):
        return Survey(plain, [])
    radio, notes = _fitted_radio(scenario, pairs, choices)
    # A probe this loud would have arrived. Nothing shows that the signal is any weaker, and it disturbs all the same.
    fastest_probe_mbps = min(findings.fastest_probe_mbps, max(rate.mbps for rate in radio.rates))
    decodable_dbm = min(round(radio.noise_dbm + radio.needed_sinr_db(fastest_probe_mbps), 1), 100)
    cautious_dbm = min(decodable_dbm, _weakest_link_dbm(pairs))
    faint_dbm = cautious_dbm if faint_dbm is None else faint_dbm
    stated = InterferenceModel(scenario) if scenario.radio else None

    signals: list[Signal] = []
    hears = {ends_of(*pair) for pair in scenario.hears}
    listed = set() if scenario.radio else {ends_of(link.a, link.b) for link in scenario.links or ()}
    faint = unrated = 0
    for found in pairs:
        a, b, ends = found.a, found.b, ends_of(found.a, found.b)
        if found.a_to_b_dbm or found.b_to_a_dbm:
            for sender, receiver, own, reverse in (
                (a, b, found.a_to_b_dbm, found.b_to_a_dbm),
                (b, a, found.b_to_a_dbm, found.a_to_b_dbm),
            ):
                # Probes that arrived with no strength are taken to be like those that went the other way.
                dbm = {
                    c: own.get(c, reverse.get(c, decodable_dbm)) if findings.arrived(sender, receiver, c) else faint_dbm
                    for c in found.channels
                }
                signals += _entries(sender, receiver, dbm, found.is_link, len(scenario.channels))
        elif found.verdict != "apart":
            hears.add(ends)
            unrated += found.heard
            if found.is_link:
                signals.append(Signal(sender=a, receiver=b, dbm=min(decodable_dbm + radio.margin_db + 0.1, 100)))
        elif not (stated and all(stated.signal_dbm(a, b, c.id) > -math.inf for c in scenario.channels)):
            signals.append(Signal(sender=a, receiver=b, dbm=faint_dbm))
            faint += 1
        if ends in listed and found.verdict == "apart":
            hears.add(ends)

    replaced = {ends_of(one.sender, one.receiver) for one in signals}
    signals += [one for one in scenario.signals if ends_of(one.sender, one.receiver) not in replaced]
    ordered = [pair for pair in combinations([node.id for node in scenario.nodes], 2) if ends_of(*pair) in hears]
    result = plain.model_copy(update={"radio": radio, "signals": tuple(signals), "hears": tuple(ordered)})
    if faint:
        notes.append(
            f"{faint} of {len(pairs)} pairs decoded none of each other's probes; they still disturb, and are taken "
            f"to receive {faint_dbm:g} dBm"
            + (", just too little to decode; --faint sets another level" if faint_dbm == cautious_dbm else "")
        )
    if unrated:
        notes.append(
            f"{unrated} of {len(pairs)} pairs heard each other with no strength reported; they are in `hears`, "
            "and their links get the rate of the probes"
        )
    return Survey(result, notes + _lost_links(result), faint_dbm)


def _entries(sender: str, receiver: str, dbm: dict[int, float], is_link: bool, channel_count: int) -> Iterator[Signal]:
    if max(dbm.values()) - min(dbm.values()) <= _ALIKE_DB:
        yield Signal(sender=sender, receiver=receiver, dbm=round(fmean(dbm.values()), 1))
        return
    yield from (Signal(sender=sender, receiver=receiver, dbm=level, channel=c) for c, level in dbm.items())
    if len(dbm) < channel_count:
        # On a channel that was not tried, a link is taken to be weak, and a disturbance to be loud.
        yield Signal(sender=sender, receiver=receiver, dbm=(min if is_link else max)(dbm.values()))


def _fitted_radio(
    scenario: Scenario, pairs: list[PairMeasurement], choices: Mapping[str, Any]
) -> tuple[RadioModel, list[str]]:
    fields = (scenario.radio.model_dump(exclude_unset=True) if scenario.radio else {}) | dict(choices)
    capacity_mbps, notes = max(channel.capacity_mbps for channel in scenario.channels), []
    if "rates" not in fields:
        fields["rates"] = next((name for name, table in RATE_TABLES.items() if capacity_mbps in table), _WIFI)
        notes.append(f"the radios are taken to need the SINRs of {fields['rates']}; --rates names another table")
    is_wifi = str(fields["rates"]).startswith("802.11")
    if is_wifi and not scenario.radio:
        fields.setdefault("carrier_sense_dbm", _WIFI_CARRIER_SENSE_DBM)
    radio = RadioModel.model_validate({"noise_dbm": 0} | fields)
    if "noise_dbm" not in fields:
        usual_mhz = _WIFI_WIDTH_MHZ if is_wifi else _NARROW_WIDTH_MHZ
        width_mhz = max(channel.width_mhz or usual_mhz for channel in scenario.channels)
        noise_dbm = round(_THERMAL_DBM_A_MHZ + 10 * math.log10(width_mhz) + _NOISE_FIGURE_DB)
        # Where most probes arrived, the noise was low enough for them.
        most_dbm = _weakest_link_dbm(pairs) - radio.needed_sinr_db(0) + _ALIKE_DB
        noise_dbm = max(-200, math.floor(min(noise_dbm, most_dbm)))
        radio = radio.model_copy(update={"noise_dbm": float(noise_dbm)})
        notes.append(f"the noise is not measured, and is taken to be {noise_dbm} dBm; --noise sets another level")
    if (top_mbps := max(rate.mbps for rate in radio.rates)) < capacity_mbps:
        notes.append(f"the rate table ends at {top_mbps:g} Mb/s, so no link is planned at its channel's capacity")
    return radio, notes


def _weakest_link_dbm(pairs: list[PairMeasurement]) -> float:
    ways = [(way, one.delivery) for one in pairs for way in (one.a_to_b_dbm, one.b_to_a_dbm)]
    return min((way[c] for way, channels in ways for c in channels if c in way), default=math.inf)


def _lost_links(scenario: Scenario) -> list[str]:
    usable = set(InterferenceModel(scenario).links())
    lost = [f"{link.a} - {link.b}" for link in scenario.links or () if ends_of(link.a, link.b) not in usable]
    if not lost:
        return []
    names = listed(lost, _MAX_NAMED)
    return [f"plans leave out the links that are too weak to keep the margin: {names}; --margin sets another"]
