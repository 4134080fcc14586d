"""Checks a second scenario that the emulated air is to follow, while the controller knows only the first."""

from collections.abc import Iterator

from fairmesh.interference.model import InterferenceModel
from fairmesh.model.consistency import scenario_faults
from fairmesh.model.scenario import Scenario
from fairmesh_agent.common.errors import InputError


class AirError(InputError):
    """The air's scenario does not fit the run. The caller knows which file it came from."""


def check_air(scenario: Scenario, air: Scenario) -> None:
    if not air.radio:
        raise AirError("the air's scenario has no `radio`, so it cannot say which frames arrive")
    for place, cause in scenario_faults(air):
        raise AirError(f"the air's scenario, {place}: {cause}")
    for kind, wanted, found in (("node", scenario.nodes, air.nodes), ("channel", scenario.channels, air.channels)):
        ids = {one.id for one in found}
        if missing := [one.id for one in wanted if one.id not in ids]:
            raise AirError(f"the air's scenario has no {kind} {missing[0]!r}; it needs every {kind} of the mesh")


def air_notes(scenario: Scenario, air: Scenario) -> Iterator[str]:
    assert air.radio
    yield f"the air followed the signals of {air.name or 'another scenario'}, which the controller was not given"
    for part in ("events", "primary_users"):
        if getattr(air, part) not in ((), getattr(scenario, part)):
            yield f"the `{part}` of the air's scenario were left out; only those of the mesh's own scenario happen"
    model, top_mbps = InterferenceModel(scenario), max(rate.mbps for rate in air.radio.rates)
    fast = [channel.id for channel in scenario.channels if channel.capacity_mbps > top_mbps]
    if any(model.capacity_mbps(a, b, channel) > top_mbps for a, b in model.links() for channel in fast):
        yield f"the air's fastest rate is {top_mbps:g} Mb/s, so it loses every frame of the links that send faster"
