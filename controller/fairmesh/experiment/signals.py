"""A script's changes to `radio` and `signals`. Shadowing becomes plain signals, which any other tool can read."""

import math
import random
from collections import defaultdict
from collections.abc import Mapping
from itertools import combinations

from fairmesh.formats.attributes import checked
from fairmesh.formats.files.limits import MAX_ENTRIES
from fairmesh.interference.power import SummedPower
from fairmesh.model.fields import MAX_DBM, MIN_DBM
from fairmesh.model.scenario import Scenario
from fairmesh.model.signals import PathLoss, RadioModel, Signal, replaced_signals
from fairmesh_agent.common.errors import InputError, suggest

_NS3_REFERENCE_DB = 46.7
"""The default of ns-3's log-distance model: free space at 1 m and 5.15 GHz."""


def with_radio(scenario: Scenario, **fields: object) -> Scenario:
    return scenario.model_copy(update={"radio": checked(RadioModel, **dict(scenario.radio or ()) | fields)})


def with_path_loss(scenario: Scenario, exponent: float, power_dbm: float, reference_db: float | None) -> Scenario:
    _require_radio(scenario, "path_loss")
    if reference_db is None and not any(channel.frequency_mhz for channel in scenario.channels):
        reference_db = _NS3_REFERENCE_DB
    loss = checked(PathLoss, exponent=exponent, reference_db=reference_db)
    return with_radio(scenario, path_loss=loss, power_dbm=power_dbm)


def with_signals(scenario: Scenario, dbm: Mapping[tuple[str, str], float], channel: int | None) -> Scenario:
    _require_radio(scenario, "signals")
    if channel is not None and all(channel != one.id for one in scenario.channels):
        raise InputError(f"there is no channel {channel!r}")
    ids, signals = {node.id for node in scenario.nodes}, []
    for ends, level in dbm.items():
        if not (isinstance(ends, tuple) and len(ends) == len(set(ends)) == 2):
            raise InputError(f"a signal's key is a sender and another node, such as ('n0', 'n1'), not {ends!r}")
        for end in ends:
            if end not in ids:
                raise InputError(f"there is no node {end!r}; {suggest(str(end), ids)}")
        signals.append(checked(Signal, sender=ends[0], receiver=ends[1], dbm=level, channel=channel))
    return scenario.model_copy(update={"signals": replaced_signals(scenario.signals, signals)})


def _require_radio(scenario: Scenario, method: str) -> None:
    if not scenario.radio:
        raise InputError(f"{method}() needs the radios' rates and noise; call phy() first")


def shadowed(scenario: Scenario, sigma_db: float, seed: int, run: int) -> Scenario:
    """Each pair has its own random stream, and one draw for both directions and all channels. Given signals stay."""
    assert scenario.radio
    if moved := next((event.node for event in scenario.events if event.do == "move"), None):
        raise InputError(f"{moved!r} cannot move in a mesh with shadowing, whose signals are drawn once")
    channels = [channel.id for channel in scenario.channels]
    mean = SummedPower(scenario.model_copy(update={"signals": ()}), scenario.radio)
    is_uniform = len({mean.table_key(channel) for channel in channels}) == 1
    given: dict[frozenset[str], set[int | None]] = defaultdict(set)
    for signal in scenario.signals:
        given[frozenset((signal.sender, signal.receiver))].add(signal.channel)
    signals = list(scenario.signals)
    for (u, one), (v, other) in combinations(enumerate(scenario.nodes), 2):
        known = given.get(frozenset((one.id, other.id)), set())
        if None in known:
            continue
        shadow_db = random.Random(f"{seed}/{run}/shadow/{sorted((one.id, other.id))}").gauss(0, sigma_db)
        # An entry for all channels would override a channel's own entry for the other direction.
        for channel in [None] if is_uniform and not known else [c for c in channels if c not in known]:
            if math.isfinite(dbm := float(mean.received_dbm(channels[0] if channel is None else channel)[u, v])):
                dbm = min(max(round(dbm + shadow_db, 2), MIN_DBM), MAX_DBM)
                signals.append(Signal(sender=one.id, receiver=other.id, dbm=dbm, channel=channel))
        if len(signals) > (limit := MAX_ENTRIES["signals"]):
            raise InputError(f"shadowing of {len(scenario.nodes):,} nodes passes the limit of {limit:,} signals")
    return scenario.model_copy(update={"signals": tuple(signals)})
