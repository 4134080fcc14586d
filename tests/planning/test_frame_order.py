"""The order of a frame's slots, and its channels and radios."""

from collections import Counter
from itertools import combinations
from random import Random

import pytest

from fairmesh.interference.mesh import Mesh
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.plan import Cell, Flow, Frame
from fairmesh.model.scenario import Channel, Node, Scenario
from fairmesh.planning.frames.layout import lay_out, modes_of, times_of_slots


def mesh_of(nodes):
    channels = [Channel(id=n, capacity_mbps=10 + n // 3, range_m=150, interference_range_m=220) for n in range(5)]
    scenario = Scenario(channels=channels, nodes=nodes)
    return Mesh(InterferenceModel(scenario), scenario.free_channels())


def star(count):
    return mesh_of([Node(id=str(n), x=n, y=0, gateway=n == 0) for n in range(count + 1)])


def scattered(random):
    """Nodes with channels and radios of their own, and slots that are filled at random until nothing more fits."""
    spots = [(100 * (n % 6) + random.uniform(0, 30), 100 * (n // 6)) for n in range(18)]
    mesh = mesh_of(
        Node(id=str(n), x=x, y=y, gateway=n == 0, radios=random.randint(1, 3), channels=random.sample(range(5), 4))
        for n, (x, y) in enumerate(spots)
    )
    modes = []
    for _ in range(random.choice([1, 2, 7, 30])):
        chosen, used = [], Counter()
        for pair in random.sample(mesh.pairs, len(mesh.pairs)):
            ends = mesh.lane_ends[pair // mesh.channel_count]
            free = not any(clash(mesh, mesh.named(pair), mesh.named(other)) for other in chosen)
            if free and all(used[end] < mesh.radios[end] for end in ends):
                chosen.append(pair)
                used.update(ends)
        modes.append(tuple(sorted(chosen)))
    return mesh, modes


def clash(mesh, one, other):
    hears = mesh.interference.hears
    return one.channel == other.channel and any(hears(u, v, one.channel) for u in one[:2] for v in other[:2])


def frame_of(slots, *hops):
    return Frame({}, tuple(Flow(*hop, 1.0) for hop in hops), 10_000, 0, slots)


def test_waits_and_retunes_count_round_the_end_of_the_frame_and_only_onward_links():
    up, up_again, down = Cell("G", "a", 1, 0, 0), Cell("G", "a", 2, 0, 1), Cell("a", "b", 3, 0, 0)
    frame = frame_of(((down,), (up,), (up_again,), (), (down,)), "aG", "ba")
    assert frame.worst_wait_s() == {"a": 0.03, "b": 0.03}
    assert frame.retunes() == 4


@pytest.mark.parametrize("seed", range(25))
def test_slots_stay_valid_and_keep_their_lanes(seed):
    mesh, modes = scattered(Random(seed))
    slots = lay_out(mesh, modes)

    def lanes(modes):
        return sorted(sorted(pair // mesh.channel_count for pair in mode) for mode in modes)

    assert lanes(modes_of(mesh, slots)) == lanes(modes)
    for slot in slots:
        radios = [end for cell in slot for end in ((cell.a, cell.radio_a), (cell.b, cell.radio_b))]
        assert len(set(radios)) == len(radios)
        assert not any(clash(mesh, *two) for two in combinations(slot, 2))


@pytest.mark.parametrize("seed", range(5))
def test_a_small_change_moves_no_other_cell(seed):
    mesh, modes = scattered(Random(seed))
    before = lay_out(mesh, modes)
    after = lay_out(mesh, [mode[1:] for mode in modes_of(mesh, before)], before)
    assert all(set(new) < set(old) and len(new) == len(old) - 1 for new, old in zip(after, before, strict=True))


def test_a_frame_that_mostly_changed_is_laid_out_afresh():
    mesh = star(2)
    before = lay_out(mesh, [(mesh.numbered("0", "1", 0),)] * 12)
    modes = [(mesh.numbered("0", "2", n % 3),) for n in range(12)]
    assert lay_out(mesh, modes, before) == lay_out(mesh, modes)


def test_bunched_turns_on_any_channel_are_spread_and_settle_on_one():
    mesh, random = star(4), Random(0)
    modes = [(mesh.numbered("0", str(1 + time // 25), random.randrange(3)),) for time in times_of_slots(100)]
    frame = frame_of(lay_out(mesh, modes), "10", "20", "30", "40")
    assert max(frame.worst_wait_s().values()) <= 0.2  # 0.75 s as given
    assert frame.retunes() <= 3
