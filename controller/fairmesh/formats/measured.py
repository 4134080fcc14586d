"""Turns a controller's estimates into a scenario file."""

import json
from typing import Any

from fairmesh.formats.scenario import scenario_to_dict
from fairmesh.model.scenario import Link, MeasuredLink, Scenario


def measured_scenario_file(document: dict[str, Any]) -> str:
    """`document` is the scenario with which a controller answers `measured_scenario`."""
    scenario = Scenario.model_validate_json(json.dumps(document))
    return json.dumps(scenario_to_dict(_with_estimates_folded_in(scenario)), indent=1) + "\n"


def _with_estimates_folded_in(scenario: Scenario) -> Scenario:
    """Move `measured_links` into `links`, where those are listed. Links by range have no entry to hold them.

    The `link` events are left out, or an emulation would play them over the air that they have already changed.
    """
    scenario = scenario.model_copy(update={"events": tuple(event for event in scenario.events if event.do != "link")})
    if scenario.links is None:
        return scenario
    measured = {frozenset((link.a, link.b)): link for link in scenario.measured_links}
    channels, heard = [channel.id for channel in scenario.channels], set(map(frozenset, scenario.hears))
    links, hears = [], list(scenario.hears)
    for link in scenario.links:
        if (estimate := measured.get(ends := frozenset((link.a, link.b)))) is None:
            links.append(link)
        elif delivery := _live_channels(link, estimate, channels):
            is_uniform = len(delivery) == len(channels) and len(set(delivery.values())) == 1
            links.append(link.model_copy(update={"delivery": delivery[channels[0]] if is_uniform else delivery}))
        elif ends not in heard:
            hears.append((link.a, link.b))  # they may still disturb each other
    return scenario.model_copy(update={"links": tuple(links), "hears": tuple(hears), "measured_links": ()})


def _live_channels(link: Link, estimate: MeasuredLink, channels: list[int]) -> dict[int, float]:
    stated, measured = (
        delivery if isinstance(delivery, dict) else dict.fromkeys(channels, delivery)
        for delivery in (link.delivery, estimate.delivery)
    )
    return {channel: delivery for channel, own in stated.items() if (delivery := measured.get(channel, own))}
