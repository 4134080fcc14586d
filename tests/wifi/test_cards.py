"""Cards and kernels that do less than they are asked, and do not say so."""

from contextlib import ExitStack

import pytest

from fairmesh_agent.hardware.supervisor import OVERRUNS_IN_A_ROW
from fairmesh_agent.hardware.wifi import frames
from wifi.cards import RADAR_MHZ, Bed, Card

ECHOES = {"true": None, "a copy of the request": lambda asked: asked, "none": lambda asked: None}


@pytest.fixture
def bed_of(monkeypatch):
    with ExitStack() as stack:
        yield lambda g, a, *more, **keys: Bed(monkeypatch, stack, {"g": g, "a": a}, *more, **keys)


@pytest.fixture
def logs(logged):
    return lambda event: [line for line in logged if line["event"] == event]


@pytest.mark.parametrize("echo", ECHOES)
@pytest.mark.parametrize(
    ("slow", "mhz", "asked", "true", "rated"),
    [("a", 2412, 6, 1, False), ("ag", 5180, 54, 6, False), ("a", 5180, 6, 24, True), ("ag", 2412, 6, 1, True)],
)
def test_a_slow_card_is_noticed_and_planned_at_its_rate_and_then_keeps_to_its_slots(
    bed_of, logs, echo, slow, mhz, asked, true, rated
):
    def sends(mbps):
        return min(mbps, true)

    cards = (Card(sends, ECHOES[echo] or sends) if node in slow else Card() for node in "ga")
    bed = bed_of(*cards, [mhz], [f"rate_mbps={asked}"], rated=rated)
    hoped_mbps = bed.plan().bandwidth_mbps["a"]
    assert not any(bed.run(6)), "until its rate is proven, a card is given only what the slowest could send"
    assert [line["true_mbps"] for line in logs("radio.slower_than_asked")] == [true] * len(slow)

    frame = bed.plan()
    assert frame.bandwidth_mbps["a"] < min(true, hoped_mbps)
    assert {cell.mbps for cell in frame.slots[0]} == {true if rated else None}
    bed.delivered.clear()
    late = [bank.late_frames() for bank in bed.banks.values()]
    assert not any(bed.run(10))
    assert late == [bank.late_frames() for bank in bed.banks.values()]
    assert len(bed.delivered) * 0.012 / (10 * frame.duration_s) > 0.85 * frame.bandwidth_mbps["a"]


@pytest.mark.parametrize(("slow", "way"), [("a", "ga"), ("g", "ga"), ("g", "ag")])
def test_a_link_with_one_slow_end_carries_its_plan_either_way(bed_of, slow, way):
    bed = bed_of(*(Card(sends=lambda asked: 1) if node == slow else Card() for node in "ga"), [2412])
    bed.plan()
    assert not any(bed.run(6, way))
    frame = bed.plan()
    bed.delivered.clear()
    assert not any(bed.run(20, way))
    assert len(bed.delivered) * 0.012 / (20 * frame.duration_s) > 0.85 * frame.bandwidth_mbps["a"]


@pytest.mark.parametrize(("true", "echoed", "late"), [(6, 6, False), (1, 1, False), (1, 6, True)])
def test_with_a_peer_that_gives_no_receipts_the_echo_tells_the_rate_or_at_least_of_late_frames(
    bed_of, true, echoed, late
):
    bed = bed_of(Card(tells_rates=False), Card(lambda asked: true, lambda asked: echoed), [2412])
    bed.plan()
    assert any(bed.run(14)) == late
    assert (bed.banks["a"].late_frames()["g", 2412] > 0) == late
    assert bed.banks["a"].abilities[0].rate_mbps == echoed
    assert bed.banks["a"].proven_mbps(0, 2412) > 6


@pytest.mark.parametrize("base_mbps", [6, 54])
def test_a_cell_is_planned_with_the_overhead_of_its_own_rate_and_carries_that(bed_of, base_mbps):
    bed = bed_of(Card(), Card(), [5180], [f"rate_mbps={base_mbps}"], rated=True)
    frame = bed.plan()
    share = 1 - (frame.guard_us + frame.turnaround_us) / frame.slot_us
    assert frame.bandwidth_mbps["a"] / share == pytest.approx(1452 * 8 / (1452 * 8 / 54 + 132), rel=0.01)
    bed.run(3)
    bed.delivered.clear()
    assert not any(bed.run(4))
    assert len(bed.delivered) * 0.012 / (4 * frame.duration_s) > 0.9 * frame.bandwidth_mbps["a"]


@pytest.mark.parametrize("echoes", [lambda asked: asked, lambda asked: None, lambda asked: 6])
def test_a_card_that_obeys_keeps_its_rates_whatever_it_echoes(bed_of, echoes):
    bed = bed_of(Card(echoes=echoes), Card(echoes=echoes), [5180], rated=True)
    before = bed.plan()
    assert not any(bed.run(4))
    assert bed.plan().slots == before.slots
    assert {cell.mbps for cell in before.slots[0]} == {54}


def test_a_card_that_is_slow_in_one_band_is_paced_fully_in_the_other(bed_of):
    bed = bed_of(Card(), Card(sends=lambda asked: 1), [2412, 5180])
    bed.banks["g"].channels = frozenset([2412])
    bed.plan()
    bed.run(6)
    assert [bed.banks["a"].rate_mbps(mhz) for mhz in (2412, 5180)] == [1, 6]


def test_a_receipt_is_invisible_to_an_agent_that_knows_none():
    sent = frames.wrap(b"hello", frames.address(frames.new_card_id(), 54), 5180, 54)
    receipt = frames.Receipt(b"\x06card\x0c", 2412, 5.5)
    assert frames.unwrap(sent + frames.pack_receipt(receipt)) == frames.unwrap(sent)
    assert frames.receipt_in(sent + frames.pack_receipt(receipt) + b"RFCS", frames.unwrap(sent)) == receipt
    assert frames.receipt_in(sent + b"RFCS", frames.unwrap(sent)) is None


@pytest.mark.parametrize(("release", "offered"), [("6.1.0-28-amd64", False), ("5.15.167", False), ("6.12.9+rpt", True)])
def test_a_radar_channel_is_offered_only_by_a_kernel_that_sends_there(bed_of, logs, release, offered):
    bed = bed_of(Card(), Card(), [5180, RADAR_MHZ], ["radar_watched=true"], release=release)
    assert bed.banks["a"].channels == ({5180, RADAR_MHZ} if offered else {5180})
    assert bool(logs("wifi.radar_channels_barred")) != offered


def test_a_channel_on_which_frames_vanish_is_planned_no_more(bed_of, logs):
    bed = bed_of(Card(mute_mhz=[2437]), Card(), [2412, 2437])
    for mhz in (2412, 2437):
        bed.banks["a"].channels = frozenset([mhz])
        bed.plan()
        bed.run(3 if mhz == 2412 else 30)
    assert [line["channel"] for line in logs("radio.channel_mute")] == [2437]
    bed.banks["a"].channels = frozenset([2412, 2437])
    assert bed.banks["g"].abilities[0].channels == (2412,)
    assert {cell.channel for cell in bed.plan().slots[0]} == {2412}


@pytest.mark.parametrize(
    ("retunes_s", "announced_us"), [((0.6, 0.4, 0.8), 800_000), ((1.1, 0.001, 0.9), 5000), ((1.1,), 5000)]
)
def test_a_card_that_keeps_overrunning_is_planned_as_slow_only_if_all_its_retunes_were(
    bed_of, logs, retunes_s, announced_us
):
    bed = bed_of(Card(), Card(), [2412, 2437])
    bank = bed.banks["a"]
    for mhz, retune_s in zip((2412, 2437, 2412), retunes_s, strict=False):
        bed.cards["a"].retune_s = retune_s
        bed.drivers["a"].time_retune(0, mhz)
    bed.cards["a"].may_tune.clear()
    for _ in range(OVERRUNS_IN_A_ROW):
        bank.activate(0, 2437, "g", bed.now_s + 0.007, bed.now_s + 0.02)
        bed.now_s += 0.02
        bank.poll(bed.now_s)
    assert "overrun" in bank.fault
    bank.poll(bed.now_s + 1)
    assert bank.fault is None
    bed.cards["a"].may_tune.set()
    assert bank.abilities[0].retune_us == announced_us
    assert len(logs("radio.retunes_slowly")) == (announced_us > 5000)
