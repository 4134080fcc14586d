"""Each link's signal, rates and margin in a frame, for the dashboard, the figures, the tables and exports."""

from collections import Counter, defaultdict
from typing import NamedTuple

from fairmesh.interference.model import InterferenceModel
from fairmesh.model.links import ends_of
from fairmesh.model.plan import Frame
from fairmesh.model.scenario import Scenario


class RateBudget(NamedTuple):
    """A link's cells on one channel at one rate."""

    channel: int
    mbps: float
    cells: int
    signal_dbm: float
    """That of the weaker direction."""
    sinr_db: float
    """The least over these cells, each beside the rest of its slot."""
    margin_db: float
    """How far `sinr_db` is above what the rate needs. A valid plan keeps the scenario's `margin_db` or more."""


class LinkBudget(NamedTuple):
    a: str
    b: str
    rates: tuple[RateBudget, ...]
    """Fastest first, and then by channel."""

    @property
    def signal_dbm(self) -> float:
        return min(rate.signal_dbm for rate in self.rates)

    @property
    def sinr_db(self) -> float:
        return min(rate.sinr_db for rate in self.rates)

    @property
    def margin_db(self) -> float:
        return min(rate.margin_db for rate in self.rates)

    @property
    def mean_mbps(self) -> float:
        """The rate on the air, averaged over the link's cells."""
        return sum(rate.mbps * rate.cells for rate in self.rates) / sum(rate.cells for rate in self.rates)


def link_budgets(scenario: Scenario, frame: Frame) -> dict[tuple[str, str], LinkBudget]:
    """Return the links that have cells, by their ends in alphabetical order, with the least margin first.

    There are none unless the scenario sums power.
    """
    if not (radio := scenario.radio):
        return {}
    model = InterferenceModel(scenario)
    sinrs_db = defaultdict[tuple[str, str], dict[tuple[int, float], list[float]]](lambda: defaultdict(list))
    for slot, repeats in Counter(frame.slots).items():
        for cell, sinr_db in zip(slot, model.sinr_db([cell[:3] for cell in slot]), strict=True):
            ends = ends_of(cell.a, cell.b)
            sinrs_db[ends][cell.channel, cell.mbps or model.cell_mbps(cell)] += [sinr_db] * repeats
    links = []
    for (a, b), by_use in sinrs_db.items():
        rates = []
        for (channel, mbps), found in by_use.items():
            signal_dbm = min(model.signal_dbm(a, b, channel), model.signal_dbm(b, a, channel))
            margin_db = min(found) - radio.needed_sinr_db(mbps)
            rates.append(RateBudget(channel, mbps, len(found), signal_dbm, min(found), margin_db))
        links.append(LinkBudget(a, b, tuple(sorted(rates, key=lambda rate: (-rate.mbps, rate.channel)))))
    return {(link.a, link.b): link for link in sorted(links, key=lambda link: (link.margin_db, link.a, link.b))}
