"""Turn a node's `profile` into the abilities that its agent would announce, without opening a device."""

from functools import cache
from pathlib import Path

from fairmesh.model.places import Place
from fairmesh.model.radio_rates import with_rates
from fairmesh.model.scenario import MAX_RADIOS, Channel, Node, Radio, Scenario
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.limits import Limits
from fairmesh_agent.hardware.profile import Profile, named_profiles


class ProfileError(InputError):
    def __init__(self, place: Place, cause: str) -> None:
        super().__init__(f"{place}: {cause}")
        self.place, self.cause = place, cause


def with_profiles_read(scenario: Scenario, folder: Path = Path()) -> Scenario:
    """Replace profiles by abilities, so that the scenario means the same anywhere. Paths start from `folder`."""
    if all(node.profile is None for node in scenario.nodes):
        return scenario

    @cache
    def kinds_in(profile: str) -> list[tuple[int | None, Radio]]:
        parts = Profile(
            profile if profile in named_profiles() or "." not in profile else str(folder / profile), ""
        ).radios
        if not parts:
            raise InputError(f"profile {profile} has no radios")
        costs = _worst([part.frame_costs() for part in parts])
        return [
            (
                part.limits.count,
                with_rates(
                    _radio(part.limits, costs, scenario.channels),
                    part.slot_rates_mbps(),
                    scenario.radio,
                    part.overheads_us(),
                ),
            )
            for part in parts
        ]

    nodes = []
    for index, node in enumerate(scenario.nodes):
        try:
            nodes.append(node if node.profile is None else _with_abilities(node, kinds_in(node.profile)))
        except InputError as error:
            raise ProfileError(Place(("nodes", index, "profile"), node.id), str(error)) from None
    return scenario.model_copy(update={"nodes": tuple(nodes)})


def _with_abilities(node: Node, kinds: list[tuple[int | None, Radio]]) -> Node:
    """If the profile has one kind of radio, the node may say how many it has."""
    if node.abilities:
        raise InputError("cannot be given with abilities")
    counted = "radios" in node.model_fields_set
    stated = node.radios if counted and len(kinds) == 1 else None
    abilities = tuple(radio for count, radio in kinds for _ in range(stated or count or 1))
    if len(abilities) > MAX_RADIOS or (counted and len(abilities) != node.radios):
        raise InputError(
            f"it has {len(abilities)} radios, and the node {node.radios if counted else f'may have {MAX_RADIOS}'}"
        )
    return node.model_copy(update={"profile": None, "abilities": abilities, "radios": len(abilities)})


def _worst(costs: list[tuple[int, int, int]]) -> dict[str, int]:
    """An agent's frames suit all its radios, so each has the highest latency and overhead, and the shortest frame."""
    latencies_us, overheads_us, sizes_bytes = zip(*costs, strict=True)
    return {
        "latency_us": max(latencies_us),
        "frame_overhead_us": max(overheads_us),
        "max_frame_bytes": min(filter(None, sizes_bytes), default=0),
    }


def _radio(limits: Limits, costs: dict[str, int], channels: tuple[Channel, ...]) -> Radio:
    usable = None
    if limits.bands_mhz or limits.widths_mhz or limits.centres_mhz:
        if not any(channel.band for channel in channels):
            raise InputError("it needs channels that have frequency_mhz and width_mhz")
        usable = tuple(channel.id for channel in channels if channel.band and limits.fit(channel.band))
    return Radio(
        channels=usable, retune_us=limits.retune_us, min_slot_us=limits.min_slot_us, rate_mbps=limits.rate_mbps, **costs
    )
