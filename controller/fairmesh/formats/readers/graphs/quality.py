"""Convert a routing metric or measured quality to delivery ratios or ETX. The whole file decides the scale."""

import re
from collections.abc import Sequence
from statistics import median

from fairmesh.formats.readers import FoundLink
from fairmesh.formats.readers.graphs.entry import Entry
from fairmesh.formats.readers.graphs.values import as_number, shown, spelling
from fairmesh.formats.readers.words import INFINITE

_Links = Sequence[tuple[FoundLink, Entry]]

_BEST_TQ = 255
_OLSR_UNIT = 1024
_OLSR_BROKEN = 4096
_BABEL_UNIT = 256
_BABEL_WIRED = 96
_BROKEN = 1e9
_MIN_SPEED_MBPS = 0.1
"""olsrd2 reports about 1 kbit/s for a link whose speed it does not know."""

_SPEED = re.compile(r"([\d.,]{1,20}) {0,3}([kmg]?)(?:bit/s|bps|b/s|bit)", re.IGNORECASE)
_MBPS = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}


def positive(value: object) -> float | None:
    return number if (number := as_number(value)) and number > 0 else None


def speed_mbps(value: object) -> float | None:
    """Parse text with a unit, such as "54 Mbit/s"."""
    if isinstance(value, str) and (speed := _SPEED.fullmatch(value.strip())) and (number := positive(speed[1])):
        return number * _MBPS[speed[2].lower()]
    return None


def read_qualities(links: _Links, metric: str, protocol: str) -> None:
    """`metric` and `protocol` say what the links' `cost` is, where the file tells."""
    for link, entry in links:
        link.rate_mbps = entry.get("rate_mbps", positive)
        link.capacity_mbps = entry.get("capacity_mbps", not_negative)
        if link.capacity_mbps is None:
            link.capacity_mbps = _capacity(entry)
    _read_etx(_numbers(links, "etx"))
    _read_costs([pair for pair in links if not _is_measured(pair[0])], spelling(metric), spelling(protocol))
    unmeasured = [pair for pair in links if not _is_measured(pair[0])]
    _read_tq(_numbers(unmeasured, "tq"))
    for link, share in _shares(_numbers(unmeasured, "delivery")):
        link.delivery = share
    for link, share in _shares(_numbers(unmeasured, "reverse_delivery")):
        link.reverse_delivery = share
    for link, share in _shares(_numbers(unmeasured, "lq")):
        # Beside NLQ, OLSR's LQ is how well the link's source hears its target.
        if link.delivery is None:
            link.delivery = share
        elif link.reverse_delivery is None:
            link.reverse_delivery = share


def _is_measured(link: FoundLink) -> bool:
    return link.etx is not None or link.delivery is not None


def _capacity(entry: Entry) -> float | None:
    if (number := positive(entry.values.get("capacity"))) is not None:
        entry.notes.assume("capacities with no unit are in Mb/s", f"{number:g} at {entry.where}")
        return number
    return entry.get("capacity", speed_mbps)


_Numbers = list[tuple[FoundLink, Entry, float]]


def _numbers(links: _Links, meaning: str) -> _Numbers:
    convert = _cost if meaning in ("cost", "etx") else _share
    return [(link, entry, number) for link, entry in links if (number := entry.get(meaning, convert)) is not None]


def not_negative(value: object) -> float | None:
    return number if (number := as_number(value)) is not None and number >= 0 else None


def _share(value: object) -> float | None:
    if isinstance(value, str) and value.endswith("%"):
        return None if (percent := not_negative(value[:-1])) is None else percent / 100
    return not_negative(value)


def _cost(value: object) -> float | None:
    if isinstance(value, str | float) and str(value).lower() in INFINITE:
        return _BROKEN
    return not_negative(value)


def _typical(numbers: _Numbers) -> float:
    return median([number for _, _, number in numbers if 0 < number < _BROKEN] or [1.0])


def _shares(numbers: _Numbers, best: int | None = None) -> list[tuple[FoundLink, float]]:
    """Convert qualities on a scale of 1, 100 or 255 to fractions."""
    if best is None:
        above_100 = any(100 < number <= _BEST_TQ for _, _, number in numbers)
        best = 1 if _typical(numbers) <= 1 else _BEST_TQ if above_100 else 100
    for _, entry, number in numbers:
        if number > best:
            entry.unreadable("quality", number)
        elif best > 1:
            entry.notes.assume(f"qualities are out of {best}", f"{number:g} at {entry.where}")
    return [(link, number / best) for link, _, number in numbers if number <= best]


def _read_costs(links: _Links, metric: str, protocol: str) -> None:
    costs = _numbers(links, "cost")
    typical = _typical(costs)
    if "babel" in protocol + metric and typical >= _BABEL_WIRED:
        _read_babel(costs)
    elif "etx" in metric or (not metric and protocol in ("olsr", "olsrd", "olsrv1", "olsr1")):
        _read_etx(costs, marks_ethernet="eth" in metric)
    elif metric == "tq" or (not metric and protocol in ("batman", "batmanadv", "batmaniv")):
        _read_tq(costs)
    elif metric in ("lq", "pdr", "prr", "delivery", "quality"):
        for link, share in _shares(costs):
            link.delivery = share
    elif not metric and _looks_like_etx(costs):
        _read_etx(costs)
        for _, entry, cost in costs:
            entry.notes.assume("weights of no stated metric are ETX, as they look", f"{cost:g} at {entry.where}")
    else:
        _read_speeds(costs)


def _looks_like_etx(costs: _Numbers) -> bool:
    """Most radio links lose little, so that ETX crowds just above 1. Lengths, counts and ranks do not."""
    # Old versions of olsrd give a dead link the cost 0.
    numbers = [number for _, _, number in costs if number]
    return (
        sum(number < 1 for number in numbers) <= len(numbers) / 10
        and _typical(costs) <= 2.5
        and not all(number.is_integer() for number in numbers)
    )


def _read_speeds(costs: _Numbers) -> None:
    all_one = all(cost == 1 for _, _, cost in costs)
    for link, entry, cost in costs:
        if (mbps := speed_mbps(entry.values.get("cost_text"))) and mbps >= _MIN_SPEED_MBPS:
            link.capacity_mbps = link.capacity_mbps or mbps
        elif not all_one:
            entry.notes.skip("costs that do not tell a link's quality", f"{shown(cost)} at {entry.where}")


def _read_etx(costs: _Numbers, *, marks_ethernet: bool = False) -> None:
    numbers = [number for _, _, number in costs if number > 0]
    # olsrd's jsoninfo gives its own fixed-point number.
    is_fixed_point = _typical(costs) >= _OLSR_UNIT and any(_OLSR_UNIT <= number < _OLSR_BROKEN for number in numbers)
    for link, entry, cost in costs:
        etx = cost / _OLSR_UNIT if is_fixed_point else cost
        example = f"{cost:g} at {entry.where}"
        if is_fixed_point:
            entry.notes.assume(f"costs are ETX times {_OLSR_UNIT}", example)
        if etx >= 1:
            link.etx = etx
        elif etx == 0:
            entry.unreadable("ETX", cost)
        elif marks_ethernet and "medium" not in entry.values:
            link.medium = "cable"
            entry.notes.assume("links with an ETX below 1 are cables, as etx_ffeth marks them", example)
        else:
            link.etx = 1.0
            entry.notes.assume("links with an ETX below 1 lose nothing", example)


def _read_babel(costs: _Numbers) -> None:
    for link, entry, cost in costs:
        link.etx = max(1.0, cost / _BABEL_UNIT)
        if cost == _BABEL_WIRED and "medium" not in entry.values:
            link.medium = "cable"
            entry.notes.assume(f"links with Babel's cost of {_BABEL_WIRED} are cables", entry.where)


def _read_tq(numbers: _Numbers) -> None:
    """batman-adv's TQ comes as a part of 1, as a part of 255, and from its vis tools as 255 / TQ."""
    if _typical(numbers) > 10:
        shares = _shares(numbers, _BEST_TQ)
    elif sum(number > 1 for _, _, number in numbers) > sum(0 < number < 1 for _, _, number in numbers):
        shares = [(link, 1 / max(number, 1.0)) for link, _, number in numbers if number]
    else:
        shares = _shares(numbers, 1)
    for link, share in shares:
        link.delivery = share
