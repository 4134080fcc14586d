"""Draws random meshes like those in the paper's eight scenarios."""

import math
import random

from fairmesh.model.scenario import Channel, Node, PrimaryUser, Scenario

_SIZES = ((20, 2), (20, 4), (40, 2), (40, 4))
_CHANNELS_OF_EACH_RATE = 8
_PRIMARY_USERS = 12


def paper_channels(number: int) -> tuple[Channel, ...]:
    """The 24 channels of the paper's scenario `number`, 1 to 8."""
    ranges_m = {11: 250, 36: 250, 54: 250} if number <= 4 else {11: 500, 36: 250, 54: 100}
    rates = [rate for rate in ranges_m for _ in range(_CHANNELS_OF_EACH_RATE)]
    return tuple(
        Channel(id=channel_id, capacity_mbps=rate, range_m=ranges_m[rate], interference_range_m=2 * ranges_m[rate])
        for channel_id, rate in enumerate(rates, start=1)
    )


def paper_scenario(number: int, seed: int, scale: float = 1.0) -> Scenario:
    """A mesh of the paper's scenario `number`, with `scale` times the nodes, gateways and area.

    The paper does not say how it connected its meshes. Here each node is drawn until it is in range of an earlier one.
    """
    if not 1 <= number <= 8:
        raise ValueError(f"the paper has scenarios 1 to 8, not {number}")
    rng = random.Random(f"{number}/{seed}")
    node_count, gateway_count = (max(1, round(count * scale)) for count in _SIZES[(number - 1) % 4])
    side_m = (1300 if number <= 4 else 2500) * math.sqrt(scale)
    channels = paper_channels(number)
    reach_m = max(channel.range_m or 0 for channel in channels)

    def somewhere() -> tuple[float, float]:
        return round(rng.uniform(0, side_m), 1), round(rng.uniform(0, side_m), 1)

    places = [somewhere()]
    while len(places) < node_count:
        place = somewhere()
        if any(math.dist(place, earlier) <= reach_m for earlier in places):
            places.append(place)
    # The first places lie close together, and the gateways should not.
    rng.shuffle(places)
    nodes = tuple(Node(id=f"n{n}", x=x, y=y, gateway=n < gateway_count) for n, (x, y) in enumerate(places))
    user_places = [somewhere() for _ in range(_PRIMARY_USERS)]
    users = tuple(PrimaryUser(x=x, y=y, channel=rng.choice(channels).id) for x, y in user_places)
    return Scenario(name=f"paper-{number}-{seed}", channels=channels, nodes=nodes, primary_users=users)
