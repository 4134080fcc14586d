"""The exact linear program, in which the time shares of the modes found so far limit the flows."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, pairwise

import numpy as np

from fairmesh.interference.mesh import Floats, Indexes, Mesh, Mode
from fairmesh.planning.programs.solver import Entries
from fairmesh.planning.programs.traffic import Traffic, TrafficProgram

Schedule = list[tuple[float, Mode]]
"""Modes with their shares of the time."""

_MIN_SHARE = 1e-10
_MIN_PRICE = 1e-13


class ModeProgram(TrafficProgram):
    """A column is a mode's share of the time, or a link's flow in one direction.

    Link capacity, for each link:  flow(a→b) + flow(b→a) ≤ Σ share(mode) · capacity(mode, link)
    Time share, for each part:     Σ share(mode) ≤ 1

    A *part* is a piece of the mesh that cannot interfere with the rest, so it has its own modes and all of the time.
    """

    def __init__(
        self, mesh: Mesh, solver: str, part_of_lane: list[int], slot_count: int | None = None, usable: float = 1.0
    ) -> None:
        super().__init__(mesh, solver, usable)
        self._part_of_lane = part_of_lane
        self._in_whole_slots = slot_count is not None
        self._column_share = 1 / (slot_count or 1)
        if self._in_whole_slots:
            self._lp.set_option("mip_rel_gap", 9e-3)
            self._lp.set_option("mip_max_nodes", 300)
        self.part_count = max(part_of_lane) + 1
        self._time_share_rows = self._lp.add_rows(np.full(self.part_count, -np.inf), 1.0)
        self._link_capacity_rows = np.full(mesh.link_count, -1)
        self._flow_columns = np.full((2, mesh.link_count), -1)
        self.modes: list[Mode] = []
        self._mode_columns: list[int] = []
        self._known: set[tuple[int, ...]] = set()

    def add_modes(self, modes: Iterable[Mode]) -> int:
        """Return how many were new. Modes with the same lanes share one column, unless their rates may differ."""
        mesh = self.mesh
        if mesh.rates:
            modes = mesh.rates.without_drowned(list(modes))
        new = []
        for mode in chain.from_iterable(map(self._split, modes)):
            key = tuple(sorted(mode if mesh.rates else (pair // mesh.channel_count for pair in mode)))
            if key and key not in self._known:
                self._known.add(key)
                new.append(mode)
        if new:
            self.modes += new
            new = [tuple(sorted(mode)) for mode in new]
            lane = np.fromiter(chain.from_iterable(new), np.intp) // mesh.channel_count
            column = np.repeat(np.arange(len(new)), [len(mode) for mode in new])
            limit_columns, limit_rows = self._limit_entries(new, column, lane)
            places, place_of = np.unique(column * mesh.link_count + mesh.lane_link[lane], return_inverse=True)
            column, link = np.divmod(places, mesh.link_count)
            self._add_links(np.unique(link[self._link_capacity_rows[link] < 0]))
            factors = [-np.bincount(place_of, mesh.supplies_mbps(new)), np.ones(len(limit_rows))]
            entries = Entries.scattered(
                len(new),
                np.concatenate([column, limit_columns]),
                np.concatenate([self._link_capacity_rows[link], limit_rows]),
                np.concatenate(factors) * self._column_share,
            )
            self._mode_columns += self._lp.add_columns(np.full(len(new), np.inf), entries).tolist()
            if self._in_whole_slots:
                self._lp.make_integer(self._mode_columns[-len(new) :])
        return len(new)

    def _limit_entries(self, modes: list[Mode], columns: Indexes, lanes: Indexes) -> tuple[Indexes, Indexes]:
        """Return the columns and rows at which new modes use up time. `columns` and `lanes` are by pair."""
        parts = [self._part_of_lane[mode[0] // self.mesh.channel_count] for mode in modes]
        return np.arange(len(modes)), self._time_share_rows[parts].astype(np.intp)

    @contextmanager
    def dropping_allowed(self) -> Iterator[None]:
        """Let routers drop traffic, and minimise the drops, so that the prices lead to a feasible solution."""
        count = len(self.mesh.routers)
        drops = Entries(np.arange(count), self.mesh.routers, np.ones(count))
        columns = self._lp.add_columns(np.full(count, np.inf), drops, gain=-1.0)
        self._lp.set_gains(self._columns, 0.0)
        yield
        self._lp.set_column_bounds(columns, 0.0, 0.0)

    def mode_shares(self) -> Floats:
        """Return the share of the time that each of `modes` has in the last solution."""
        values = self.solution.values
        return values[[column for column in self._mode_columns if column < len(values)]] * self._column_share

    def bound_shares(self, lower: Floats, upper: Floats) -> None:
        """Keep each of `modes` between these shares of the time."""
        self._lp.set_column_bounds(self._mode_columns, lower / self._column_share, upper / self._column_share)

    def stop_at(self, objective: float) -> None:
        """End the search for whole slots once they reach this objective."""
        self._lp.set_option("objective_target", -objective)

    def link_prices(self) -> Floats:
        """Price a Mb/s on each link as the difference of its ends' duals. The link's own dual is never lower."""
        a, b = self.mesh.link_a, self.mesh.link_b
        forward = self.solution.duals[b] - self.solution.duals[a]
        price = np.maximum(forward * self._may_send[a], -forward * self._may_send[b])
        return np.where(price > _MIN_PRICE, price, 0.0)

    def time_prices(self) -> Floats:
        """Return the dual of each part's time."""
        return np.maximum(self.solution.duals[self._time_share_rows], 0.0)

    def traffic(self) -> Traffic:
        values = np.append(self.solution.values, 0.0)
        forward, backward = values[np.where(self._flow_columns < len(values), self._flow_columns, -1)]
        return Traffic(self._bandwidth_mbps(), forward - backward)

    def schedules(self) -> list[Schedule]:
        shares = self.mode_shares()
        schedules: list[Schedule] = [[] for _ in range(self.part_count)]
        for number in np.flatnonzero(shares > _MIN_SHARE).tolist():
            mode = self.modes[number]
            schedules[self._part_of_lane[mode[0] // self.mesh.channel_count]].append((float(shares[number]), mode))
        return schedules

    def _add_links(self, links: Indexes) -> None:
        """A link gets its row and flows only once a mode uses it, which most never do."""
        if len(links):
            self._link_capacity_rows[links] = self._lp.add_rows(np.full(len(links), -np.inf), 0.0)
            a, b = self.mesh.link_a[links], self.mesh.link_b[links]
            source = np.concatenate([a, b])
            rows = np.column_stack([source, np.concatenate([b, a]), np.tile(self._link_capacity_rows[links], 2)])
            entries = Entries(3 * np.arange(len(rows)), rows.ravel(), np.tile([1.0, -1.0, 1.0], len(rows)))
            columns = self._lp.add_columns(np.where(self._may_send[source], np.inf, 0.0), entries)
            self._flow_columns[:, links] = columns.reshape(2, -1)

    def _split(self, mode: Mode) -> Iterable[Mode]:
        if self.part_count == 1:
            return (mode,)
        pieces: dict[int, list[int]] = {}
        for pair in mode:
            pieces.setdefault(self._part_of_lane[pair // self.mesh.channel_count], []).append(pair)
        return map(tuple, pieces.values())


def side_by_side(schedules: list[Schedule]) -> Schedule:
    """Merge the schedules of independent parts into one that runs them at the same time."""
    ends = [np.cumsum([share for share, _ in schedule]) for schedule in schedules]
    ends = [times / max(1.0, times[-1]) if len(times) else times for times in ends]
    merged = []
    for start, end in pairwise(np.unique(np.concatenate([[0.0], *ends])).tolist()):
        running = [(schedule, np.searchsorted(times, end)) for schedule, times in zip(schedules, ends, strict=True)]
        pairs = [pair for schedule, n in running if n < len(schedule) for pair in schedule[n][1]]
        if end - start > _MIN_SHARE:
            merged.append((end - start, tuple(sorted(pairs))))
    return merged
