"""Checks that a scenario's parts agree, whether it comes from a file or from Python."""

from collections.abc import Collection, Iterator
from ipaddress import IPv4Address, IPv4Network

from fairmesh.model.addresses import backbone_endpoint, node_range
from fairmesh.model.fields import MAX_MBPS, MAX_RATIO, MIN_MBPS
from fairmesh.model.places import Faults, KeyPath, Place, repeats, unknown_node
from fairmesh.model.scenario import SET_BY_DUTY_CYCLE, Scenario, link_channels
from fairmesh.model.signal_checks import signal_faults, size_faults

NO_GATEWAY = "no node is a gateway"

_ROUNDING = 1 + 1e-9
_EVENT_FIELDS = {
    "policy": ("allocator", "mode_finder", "settings"),
    "node_down": ("node",),
    "node_up": ("node",),
    "partition": ("node",),
    "heal": ("node",),
    "move": ("node", "x", "y", "z"),
    "link": ("a", "b", "delivery", "channel", "dbm"),
}


def scenario_faults(scenario: Scenario) -> Faults:
    """Yield the place and cause of all that keeps a scenario from being planned."""
    yield from contradictions(scenario)
    yield from size_faults(scenario)
    yield from _precision_faults(scenario)


def contradictions(scenario: Scenario) -> Faults:
    """Yield each contradiction or omission. A stored scenario need only be free of these to be shown."""
    node_ids = {node.id for node in scenario.nodes}
    if scenario.signals and not scenario.radio:
        yield Place(("signals",)), "needs radio, which gives the noise and the rates"
    yield from _channel_faults(scenario)
    yield from _node_faults(scenario)
    yield from _address_faults(scenario)
    yield from _link_faults(scenario, node_ids)
    yield from signal_faults(scenario)
    yield from _primary_user_faults(scenario)
    yield from _event_faults(scenario, node_ids)
    yield from _mentioned_link_faults(scenario, node_ids)
    if not any(node.gateway for node in scenario.nodes):
        yield Place(("nodes",)), NO_GATEWAY
    if scenario.max_unlisted_nodes and scenario.links is not None:
        yield Place(("max_unlisted_nodes",)), "an unlisted node could have no link, since only the listed links exist"


def _precision_faults(scenario: Scenario) -> Faults:
    """The lightest router's share of the slowest link must stay well above the solver's tolerances."""
    routers = [(n, node) for n, node in enumerate(scenario.nodes) if not node.gateway and node.demand_mbps != 0]
    if not (routers and scenario.channels):
        return
    highest_mbps = max(channel.capacity_mbps for channel in scenario.channels)
    if scenario.links:
        highest_mbps = min(highest_mbps, max(link.capacity_mbps or MAX_MBPS for link in scenario.links))
    if scenario.radio:
        highest_mbps = min(highest_mbps, max(rate.mbps for rate in scenario.radio.rates))
    lowest_mbps, place = min(_rates(scenario), key=lambda rate: rate[0])
    if lowest_mbps * _ROUNDING < (min_mbps := max(MIN_MBPS, highest_mbps / MAX_RATIO)):
        where = f" in a mesh whose fastest link carries {highest_mbps:g} Mb/s" if min_mbps > MIN_MBPS else ""
        yield place, f"must be at least {min_mbps:g}{where}, not {lowest_mbps:g}"
        return
    slowest_mbps = min(mbps for mbps, place in _rates(scenario) if place.path[-1] in ("capacity_mbps", "mbps"))
    for mbps, place in _lossy_rates(scenario):
        if mbps * _ROUNDING < min_mbps:
            yield place, f"leaves the link {mbps:g} Mb/s, and in this mesh a link must supply at least {min_mbps:g}"
            return
        slowest_mbps = min(slowest_mbps, mbps)
    max_ratio = min(MAX_RATIO, slowest_mbps / min_mbps)
    # A node that joins unlisted has the default weight.
    weights = [node.weight for _, node in routers] + [1.0] * bool(scenario.max_unlisted_nodes)
    lightest, heaviest = min(weights), max(weights)
    if heaviest > lightest * max_ratio * _ROUNDING:
        index, node = max(routers, key=lambda router: max(router[1].weight, 1 / router[1].weight))
        where = f" in a mesh with links of {slowest_mbps:g} to {highest_mbps:g} Mb/s" if max_ratio < MAX_RATIO else ""
        cause = f"routers' weights run from {lightest:g} to {heaviest:g}, and may differ by a factor of {max_ratio:g}"
        yield Place(("nodes", index, "weight"), node.id), f"{cause} at most{where}"


def _rates(scenario: Scenario) -> Iterator[tuple[float, Place]]:
    """Yield each capacity, rate on the air, uplink and demand above 0."""
    for index, rate in enumerate(scenario.radio.rates if scenario.radio else ()):
        yield rate.mbps, Place(("radio", "rates", index, "mbps"))
    for index, channel in enumerate(scenario.channels):
        yield channel.capacity_mbps, Place(("channels", index, "capacity_mbps"))
    for index, link in enumerate(scenario.links or ()):
        if link.capacity_mbps:
            yield link.capacity_mbps, Place(("links", index, "capacity_mbps"))
    for index, node in enumerate(scenario.nodes):
        field = "uplink_mbps" if node.gateway else "demand_mbps"
        if mbps := getattr(node, field):
            yield mbps, Place(("nodes", index, field), node.id)


def _lossy_rates(scenario: Scenario) -> Iterator[tuple[float, Place]]:
    """Yield the least that each lossy link supplies. What was measured is left out, since it cannot be refused."""
    slowest_mbps = min(rate.mbps for rate in scenario.radio.rates) if scenario.radio else MAX_MBPS
    for index, link in enumerate(scenario.links or ()):
        if (delivery := link.delivery) != 1:
            supplied_mbps = [
                min(channel.capacity_mbps, link.capacity_mbps or MAX_MBPS, slowest_mbps) * chance
                for channel in scenario.channels
                if (chance := delivery.get(channel.id) if isinstance(delivery, dict) else delivery)
            ]
            yield min(supplied_mbps, default=MAX_MBPS), Place(("links", index, "delivery"))


def _channel_faults(scenario: Scenario) -> Faults:
    if not scenario.channels:
        yield Place(("channels",)), "there are no channels"
    for index, first in repeats(channel.id for channel in scenario.channels):
        yield Place(("channels", index, "id")), f"duplicate id: channels[{first}] is {scenario.channels[first].id} too"
    if scenario.links is None and not scenario.radio:
        for index, channel in enumerate(scenario.channels):
            for field in ("range_m", "interference_range_m"):
                if getattr(channel, field) is None:
                    yield Place(("channels", index, field)), "is missing, and is needed where no links are listed"


def _node_faults(scenario: Scenario) -> Faults:
    for index, node in enumerate(scenario.nodes):
        if node.gateway and node.max_round_trip_s:
            yield Place(("nodes", index, "max_round_trip_s"), node.id), "only a router has a round trip to a gateway"
    if not scenario.nodes:
        yield Place(("nodes",)), "there are no nodes"
    for index, first in repeats(node.id for node in scenario.nodes):
        yield Place(("nodes", index, "id"), scenario.nodes[index].id), f"duplicate id: nodes[{first}] has it too"
    channel_ids = {channel.id for channel in scenario.channels}
    for index, node in enumerate(scenario.nodes):
        place = Place(("nodes", index), node.id)
        if (node.x is None) != (node.y is None):
            yield place, "has y but no x" if node.x is None else "has x but no y"
        elif node.x is None and scenario.links is None and not scenario.radio:
            yield place, "has no position; x and y are needed where no links are listed"
        for position, channel in enumerate(node.channels or ()):
            if channel not in channel_ids:
                yield Place(("nodes", index, "channels", position), node.id), f"there is no channel {channel}"
        if node.profile is not None:
            yield place, "its profile has not been read; pass the scenario through with_profiles_read"
        if node.abilities is not None and len(node.abilities) != node.radios:
            yield place, f"has {node.radios} radios, but abilities for {len(node.abilities)}"
        for number, radio in enumerate(node.abilities or ()):
            for channel in sorted(set(radio.channels or ()) - channel_ids):
                path = ("nodes", index, "abilities", number, "channels")
                yield Place(path, node.id), f"there is no channel {channel}"
        for direction, model in (("up", node.up), ("down", node.down)):
            if model.mbps is None and model.kind in ("constant", "poisson", "on_off"):
                yield Place(("nodes", index, direction, "mbps"), node.id), f"is missing, and {model.kind} needs it"


def _address_faults(scenario: Scenario) -> Faults:
    try:
        network = IPv4Network(scenario.mesh_network)
    except ValueError:
        yield Place(("mesh_network",)), f"{scenario.mesh_network!r} is no IPv4 network, such as 10.77.0.0/16"
        return
    usable, needed = node_range(network), len(scenario.nodes) + scenario.max_unlisted_nodes
    if not network.prefixlen or (len(usable) + 1) // 256 * 254 < max(needed, 1):
        yield Place(("mesh_network",)), f"{network} cannot hold {needed} nodes after the outside's first 256 addresses"
        return
    seen: dict[object, int] = {}
    for index, node in enumerate(scenario.nodes):
        for field, text in (("address", node.address), ("backbone", node.backbone)):
            if text is None:
                continue
            place = Place(("nodes", index, field), node.id)
            try:
                value = int(IPv4Address(text)) if field == "address" else backbone_endpoint(text)
            except ValueError:
                yield place, f"{text!r} is no IPv4 address{'' if field == 'address' else ', with or without a :PORT'}"
                continue
            if seen.setdefault(value, index) != index:
                yield place, f"nodes[{seen[value]}] has {text} too"
            elif field == "address" and value not in usable:
                yield place, f"must lie from {IPv4Address(usable[0])} to {IPv4Address(usable[-1])}, in mesh_network"
            elif field == "backbone" and not node.gateway:
                yield place, "only a gateway can be on the backbone"


def _link_faults(scenario: Scenario, node_ids: Collection[str]) -> Faults:
    links, channel_ids = scenario.links or (), {channel.id for channel in scenario.channels}
    for index, link in enumerate(links):
        yield from unknown_node(("links", index, "a"), link.a, node_ids)
        yield from unknown_node(("links", index, "b"), link.b, node_ids)
        if link.a == link.b:
            yield Place(("links", index)), f"joins {link.a!r} to itself"
        for channel in sorted(link.delivery.keys() - channel_ids) if isinstance(link.delivery, dict) else ():
            yield Place(("links", index, "delivery")), f"there is no channel {channel}"
    for index, first in repeats(frozenset((link.a, link.b)) for link in links):
        yield Place(("links", index)), f"duplicate link: links[{first}] joins the same nodes, and links work both ways"
    for index, pair in enumerate(scenario.hears):
        for end, node_id in enumerate(pair):
            yield from unknown_node(("hears", index, end), node_id, node_ids)


def _primary_user_faults(scenario: Scenario) -> Faults:
    channels = {channel.id: channel for channel in scenario.channels}
    for index, user in enumerate(scenario.primary_users):
        path = ("primary_users", index)
        if user.channel not in channels:
            yield Place((*path, "channel")), f"there is no channel {user.channel}"
        elif user.range_m is None and channels[user.channel].interference_range_m is None:
            yield Place((*path, "range_m")), f"is missing, and channel {user.channel} has no interference_range_m"
        for position, (start_s, end_s) in enumerate(user.active_s or ()):
            if end_s < start_s:
                yield Place((*path, "active_s", position)), f"ends at {end_s:g} s, before it starts at {start_s:g} s"
            elif user.repeat_s and end_s > user.repeat_s:
                yield Place((*path, "active_s", position)), f"ends at {end_s:g} s, after repeat_s ({user.repeat_s:g})"
        if user.duty_cycle is not None:
            for key in SET_BY_DUTY_CYCLE:
                if getattr(user, key) is not None:
                    yield Place((*path, key)), "cannot be given with duty_cycle, which draws the times"
        elif (user.mean_on_s is None) != (user.mean_off_s is None):
            yield Place(path), "needs both mean_on_s and mean_off_s, or neither"
        elif user.mean_on_s and user.active_s is not None:
            yield Place((*path, "active_s")), "cannot be given with mean_on_s and mean_off_s, which draw the times"
        if user.repeat_s and user.active_s is None:
            yield Place((*path, "repeat_s")), "has no active_s to repeat"
    for index, first in repeats(user.id or index for index, user in enumerate(scenario.primary_users)):
        yield Place(("primary_users", index, "id")), f"duplicate id: primary_users[{first}] has it too"


def _event_faults(scenario: Scenario, node_ids: Collection[str]) -> Faults:
    for index, event in enumerate(scenario.events):
        fields = _EVENT_FIELDS.get(event.do, ())
        given = list(event.model_dump(exclude={"at_s", "do"}, exclude_none=True))
        if event.do == "move" and not {"node", "x", "y"} <= set(given):
            yield Place(("events", index)), "a move event needs 'node', 'x' and 'y'"
        elif event.do == "link" and not ({"a", "b"} <= set(given) and {"delivery", "dbm"} & set(given)):
            yield Place(("events", index)), "a link event needs 'a', 'b' and 'delivery', or 'dbm' in its place"
        elif fields and not set(fields) & set(given):
            yield Place(("events", index)), f"a {event.do} event needs {' or '.join(map(repr, fields))}"
        for field in given:
            if field not in fields:
                yield Place(("events", index, field)), f"has no meaning in a {event.do} event"
        for key in event.settings or ():
            if (field := key.replace("-", "_")) in ("allocator", "mode_finder"):
                yield Place(("events", index, "settings", key)), f"is no setting; give the event its own {field!r}"
        if event.node is not None:
            yield from unknown_node(("events", index, "node"), event.node, node_ids)


def _mentioned_link_faults(scenario: Scenario, node_ids: Collection[str]) -> Faults:
    """The links that events and measurements name must exist, on each channel that they name."""
    mentions: list[tuple[KeyPath, str, str, list[tuple[str, int | None]]]] = [
        (("events", index), event.a, event.b, [("channel", event.channel)])
        for index, event in enumerate(scenario.events)
        if event.do == "link" and event.a and event.b
    ]
    for index, link in enumerate(scenario.measured_links):
        given = [("delivery", channel) for channel in link.delivery] if isinstance(link.delivery, dict) else []
        mentions.append((("measured_links", index), link.a, link.b, [*given, ("probe_channel", link.probe_channel)]))
    for index, first in repeats(frozenset((link.a, link.b)) for link in scenario.measured_links):
        yield Place(("measured_links", index)), f"duplicate link: measured_links[{first}] joins the same nodes"
    if not mentions:
        return
    channels_of, channel_ids = link_channels(scenario), {channel.id for channel in scenario.channels}
    moving = {event.node for event in scenario.events if event.do == "move" and scenario.links is None}
    for path, a, b, named in mentions:
        # Any two nodes have a signal, whether or not they have a link.
        is_signal = path[0] == "events" and scenario.events[int(path[1])].delivery is None
        yield from unknown_node((*path, "a"), a, node_ids)
        yield from unknown_node((*path, "b"), b, node_ids)
        # A node that moves may be in range at another time.
        channels = channel_ids if a != b and (is_signal or moving & {a, b}) else channels_of(a, b)
        if not channels and a in node_ids and b in node_ids:
            why = "they are out of range" if scenario.links is None else "it is not among the links"
            yield Place(path), f"joins {a!r} to itself" if a == b else f"there is no link from {a!r} to {b!r}: {why}"
        for field, channel in named if channels else ():
            if channel is not None and channel not in channels:
                missing = f"link from {a!r} to {b!r} on channel" if channel in channel_ids else "channel"
                yield Place((*path, field)), f"there is no {missing} {channel}"
