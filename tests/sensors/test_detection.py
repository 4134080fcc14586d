"""What the `sweep` sensor calls free, on generated and real scans, and how `sense` advises and draws."""

import json
import re
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.protocol.messages import Band
from sensors.scans import RECEIVERS, Receiver, errors, free_in, scan


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.csv"


@pytest.fixture
def sense(fairmesh):
    def run(*words):
        done = fairmesh("sense", *words, "--json", program="fairmesh-agent")
        return {channel["centre_mhz"]: channel for channel in json.loads(done.stdout)["channels"]}

    return run


def taken(channels):
    return [centre_mhz for centre_mhz, channel in channels.items() if not channel["free"]]


@pytest.mark.parametrize("name", RECEIVERS)
def test_noise_is_free(path, name):
    *_, alarms, empty = errors(path, RECEIVERS[name], range(4))
    assert alarms <= 0.05 * empty


@pytest.mark.parametrize("name", RECEIVERS)
@pytest.mark.parametrize(("kind", "over_db"), [("wide", 10), ("carrier", 17), ("burst", 12)])
def test_no_clear_signal_is_missed_in_a_crowded_band(path, name, kind, over_db):
    missed, _, alarms, empty = errors(path, RECEIVERS[name], range(2), occupancy=0.8, over_db=over_db, kind=kind)
    assert missed == 0
    assert alarms <= empty / 4


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"bins": 32},
        {"looks": 10},
        {"looks": 1, "bins": 512},
        {"looks": 20, "bins": 64, "channels": 200},
        {"looks": 30, "window": True, "droop_db": 4, "spike_db": 10},
    ],
)
@pytest.mark.parametrize("occupancy", [0.8, 0.9])
def test_narrow_signals_that_leave_only_small_gaps_are_not_taken_for_the_floor(path, changes, occupancy):
    receiver = replace(RECEIVERS["rtl_power, 200 kHz channels"], **changes)
    missed, *_ = errors(path, receiver, range(1014, 1017), occupancy=occupancy, over_db=10)
    assert missed == 0


@pytest.mark.parametrize("flaw", [{}, {"tilt_db": 4}, {"droop_db": 7, "spike_db": 10, "bins": 32}])
@pytest.mark.parametrize("occupancy", [0.1, 0.8])
def test_averaging_shows_signals_that_are_weaker_than_the_noise(path, flaw, occupancy):
    missed, _, alarms, _ = errors(path, Receiver(**flaw), range(2), occupancy=occupancy, over_db=2)
    assert (missed, alarms) == (0, 0)


def test_a_sweep_of_two_drooping_hops_has_a_floor(path):
    receiver = Receiver(channels=8, width_mhz=0.5, hop_mhz=2, bins=64, droop_db=6)
    missed, _, alarms, _ = errors(path, receiver, range(4), occupancy=0.25, over_db=15, kind="carrier")
    assert (missed, alarms) == (0, 0)


def test_a_higher_false_alarm_rate_finds_weaker_signals(path):
    receiver = RECEIVERS["hackrf_sweep, one sweep, 100 kHz bins"]
    path.write_text(scan(receiver, 0, occupancy=0.2, over_db=2.5)[0])
    assert free_in(path, receiver.bands, false_alarm_rate=0.2) < free_in(path, receiver.bands, false_alarm_rate=1e-9)


def test_fixed_thresholds_are_used_as_given(path):
    text, occupied = scan(receiver := Receiver(), 0, occupancy=0.3, over_db=5)
    path.write_text(text)
    every = receiver.bands.keys()
    assert free_in(path, receiver.bands, threshold_db=6) == every
    assert free_in(path, receiver.bands, threshold_db=4) == every - occupied
    assert free_in(path, receiver.bands, threshold_db=6, peak_db=4) == every - occupied
    assert free_in(path, receiver.bands, peak_db=20) == every - occupied
    with pytest.raises(InputError, match="no meaning beside"):
        free_in(path, receiver.bands, threshold_db=6, margin_db=1)


NARROW = Receiver(channels=5, width_mhz=1)


@pytest.mark.parametrize(
    ("receiver", "over_db", "flags", "doubt"),
    [
        (NARROW, 0, [], "no noise floor"),
        (replace(NARROW, looks=1, bins=256), 0, [], "no noise floor"),
        (NARROW, 0, ["--set", "sensors.noise_floor_db=20"], "far under"),
        (Receiver(), 1.2, [], "in doubt"),
    ],
)
def test_following_the_advice_frees_the_channel(sense, path, receiver, over_db, flags, doubt):
    path.write_text(scan(receiver, 0, occupancy=0.2, over_db=over_db)[0])
    words = [path, f"--width={receiver.width_mhz}", *flags]
    centre_mhz = taken(before := sense(*words))[0]
    assert doubt in before[centre_mhz]["reason"]
    advice = re.search(r"try (--set \S+)$", before[centre_mhz]["reason"])[1]
    assert sense(*words, *advice.split())[centre_mhz]["free"]


def test_the_picture_shows_each_verdict(sense, path, tmp_path):
    path.write_text(scan(Receiver(), 0, occupancy=0.3, over_db=8)[0])
    channels = sense(path, "--channels=462-630", "--width=8", "--plot", tmp_path / "scan.svg")
    titles = [title.text for title in ElementTree.parse(tmp_path / "scan.svg").findall(".//{*}title")]
    assert [title.split(":")[0] for title in titles] == [
        f"{centre_mhz:g} MHz is {'free' if channel['free'] else 'taken'}" for centre_mhz, channel in channels.items()
    ]


@pytest.mark.parametrize(
    ("words", "cause"),
    [("--plot scan.png", "must end in .svg"), ("--plot no/such/scan.svg", "No such file")],
)
def test_a_picture_that_cannot_be_written_is_an_error(fairmesh, path, words, cause):
    path.write_text(scan(NARROW, 0)[0])
    done = fairmesh("sense", path, *words.split(), program="fairmesh-agent")
    assert done.returncode == 2
    assert cause in done.stderr


@pytest.mark.parametrize(
    ("name", "width_mhz", "occupied", "empty"),
    [
        ("spectrum/rtl_power_real_uhf", 8, [498, 514, 562, 602, 674], [490, 506, 522, 546, 570]),
        ("spectrum/rtl_power_real_890", 0.5, [890.75, 891.75, 892.75, 899.75], [893.75, 895.25, 897.25, 898.75]),
        ("spectrum/hackrf_sweep_real", 5, [2352.5, 2357.5], [2322.5, 2382.5, 2422.5, 2477.5]),
        ("faults/weak-tv", 8, [490, 506], [482, 498, 514]),
        ("faults/one-sweep", 20, [2437], [2412, 2462]),
        ("faults/narrow-carrier", 2, [863], [861, 865, 867]),
    ],
)
def test_recorded_scans_agree_with_their_pictures(shared, name, width_mhz, occupied, empty):
    bands = {n: Band(n, centre_mhz, width_mhz) for n, centre_mhz in enumerate(occupied + empty)}
    assert [bands[n].centre_mhz for n in sorted(free_in(shared / f"{name}.csv", bands))] == empty


@pytest.mark.parametrize("sweeps", [1, 7])
@pytest.mark.parametrize("low_mhz", [80, 88, 792])
def test_a_real_band_that_is_full_of_stations_has_nothing_free(shared, path, low_mhz, sweeps):
    lines = (shared / "spectrum/rtl_power_real_uhf.csv").read_text().splitlines(keepends=True)
    inside = [line for line in lines if low_mhz <= int(line.split(",")[2]) / 1e6 < low_mhz + 24]
    path.write_text("".join(inside[: 24 * sweeps]))
    assert not free_in(path, {n: Band(n, low_mhz + n + 0.5, 1) for n in range(20)})
