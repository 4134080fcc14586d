"""Channels to give an experiment."""

from collections.abc import Iterable

from fairmesh.experiment.checks import positive, whole
from fairmesh.formats.attributes import checked
from fairmesh.model import random_mesh
from fairmesh.model.scenario import Channel
from fairmesh_agent.common.errors import InputError


def channels(
    capacities_mbps: Iterable[float], *, range_m: float = 250, interference_range_m: float | None = None
) -> tuple[Channel, ...]:
    """A channel for each capacity, numbered from 1. Interference reaches twice the range unless told otherwise."""
    if isinstance(capacities_mbps, str) or not isinstance(capacities_mbps, Iterable):
        raise InputError(f"channels() needs a list of capacities in Mb/s, such as [54, 36], not {capacities_mbps!r}")
    reach_m = 2 * positive("range_m", range_m) if interference_range_m is None else interference_range_m
    return tuple(
        checked(Channel, id=number, capacity_mbps=mbps, range_m=range_m, interference_range_m=reach_m)
        for number, mbps in enumerate(capacities_mbps, start=1)
    )


def paper_channels(number: int = 5) -> tuple[Channel, ...]:
    """The 24 channels of the paper's scenario 1 to 8."""
    return random_mesh.paper_channels(whole("the paper's scenario", number, 1, 8))
