"""Checks that a scenario's `radio` and `signals` agree with the rest of it."""

from collections.abc import Iterator

from fairmesh.model.places import Faults, Place, repeats, unknown_node
from fairmesh.model.scenario import Scenario

MAX_NODES = 2_000
MAX_TABLE_ENTRIES = 32_000_000
"""Summed power keeps a figure for each sender and receiver, and for each channel whose signals differ."""


def signal_faults(scenario: Scenario) -> Faults:
    if not (radio := scenario.radio):
        return
    for index, first in repeats(rate.mbps for rate in radio.rates):
        yield (
            Place(("radio", "rates", index)),
            f"duplicate rate: rates[{first}] has the same mbps",
        )
    yield from _entry_faults(scenario)
    if radio.path_loss:
        if radio.power_dbm is None:
            yield Place(("radio", "power_dbm")), "is missing, and path_loss needs it"
        for index, channel in enumerate(scenario.channels):
            if channel.frequency_mhz is None and radio.path_loss.reference_db is None:
                cause = "is missing, and is needed where radio.path_loss has no reference_db"
                yield Place(("channels", index, "frequency_mhz")), cause
    elif scenario.max_unlisted_nodes:
        yield Place(("max_unlisted_nodes",)), "an unlisted node could have no link, since radio has no path_loss"
    # An empty list of links marks a mesh that is yet to be measured, or whose links are in another file.
    if not scenario.signals and scenario.links != ():
        if not radio.path_loss:
            yield Place(("radio",)), "has no path_loss and there are no signals, so no node would receive another"
        for index, node in enumerate(scenario.nodes):
            if node.x is None:
                yield Place(("nodes", index), node.id), "has no position; path_loss needs x and y, or else give signals"


def size_faults(scenario: Scenario) -> Faults:
    if not (radio := scenario.radio):
        return
    count = len(scenario.nodes) + scenario.max_unlisted_nodes
    by_frequency = radio.path_loss and radio.path_loss.reference_db is None
    named = {signal.channel for signal in scenario.signals}
    tables = len({(by_frequency and c.frequency_mhz, c.id if c.id in named else None) for c in scenario.channels})
    if count > MAX_NODES:
        yield Place(("nodes",)), f"there may be {count:,} nodes, and with radio the limit is {MAX_NODES:,}"
    elif count**2 * tables > MAX_TABLE_ENTRIES:
        cause = f"{tables:,} of them differ in their signals, and with {count:,} nodes the limit is "
        yield Place(("channels",)), f"{cause}{MAX_TABLE_ENTRIES // count**2:,}"


def unused_settings(scenario: Scenario) -> Iterator[tuple[str, list[str]]]:
    """Yield each kind of setting that is allowed but does less than it seems to, with the cases of it."""
    if not (radio := scenario.radio):
        limited = [repr(node.id) for node in scenario.nodes if any(one.rates_mbps for one in node.abilities or ())]
        yield "rates_mbps of nodes' radios, which count only with radio", limited
        return
    guarded = {user.channel for user in scenario.primary_users if user.range_m is None}
    ranged = [c for c in scenario.channels if c.range_m or (c.interference_range_m and c.id not in guarded)]
    yield "ranges of channels, since with radio the signals decide links and interference", [str(c.id) for c in ranged]
    if radio.power_dbm is not None and not radio.path_loss:
        yield "settings of radio that count only with path_loss", ["power_dbm"]
    unplaced = [repr(node.id) for node in scenario.nodes if node.x is None]
    yield "path loss for nodes that have no position", unplaced if radio.path_loss and scenario.signals else []
    measured = {end for signal in scenario.signals for end in (signal.sender, signal.receiver)}
    moved = dict.fromkeys(event.node for event in scenario.events if event.do == "move")
    yield "the effect of moves on entries of signals, which stay", [repr(node) for node in moved if node in measured]


def _entry_faults(scenario: Scenario) -> Faults:
    node_ids, channel_ids = {node.id for node in scenario.nodes}, {None, *(c.id for c in scenario.channels)}
    for index, signal in enumerate(scenario.signals):
        yield from unknown_node(("signals", index, "from"), signal.sender, node_ids)
        yield from unknown_node(("signals", index, "to"), signal.receiver, node_ids)
        if signal.sender == signal.receiver:
            yield Place(("signals", index)), f"is from {signal.sender!r} to itself"
        if signal.channel not in channel_ids:
            yield Place(("signals", index, "channel")), f"there is no channel {signal.channel}"
    for index, first in repeats((one.sender, one.receiver, one.channel) for one in scenario.signals):
        yield Place(("signals", index)), f"duplicate signal: signals[{first}] has the same from, to and channel"
