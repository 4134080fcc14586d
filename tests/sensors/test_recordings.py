"""The `sweep` sensor on finished files."""

import json
import math
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.hardware.sensors import SENSORS
from fairmesh_agent.protocol.messages import Band

LEVELS_DB = [-60.0] * 16 + [-60.0, -30.0, -60.0, -60.0] + [-60.0] * 12  # 100 to 108 MHz, with a carrier at 104.4
ALL_BUT_104 = [100, 101, 102, 103, 105, 106, 107]


def rtl_power(low_hz, levels_db):
    values = ", ".join(f"{level:.2f}" for level in (*levels_db, levels_db[-1]))
    return f"2024-05-01, 10:00:00, {low_hz}, {low_hz + 250_000 * len(levels_db)}, 250000.00, 4096, {values}\n"


def soapy_power(low_hz, levels_db):
    values = ", ".join(map(str, levels_db))
    return f"2024-05-01, 10:00:00, {low_hz:.1f}, {low_hz + 250e3 * len(levels_db)}, 250000.0, 8192, {values}\n"


def hackrf_sweep(low_hz, levels_db):
    values, high_hz = ", ".join(f"{level:.2f}" for level in levels_db), low_hz + 250_000 * len(levels_db)
    return f"2024-05-01, 10:00:00.250000, {low_hz}, {high_hz}, 250000.00, {4 * len(levels_db)}, {values}\n"


def sweep(levels_db=LEVELS_DB, tool=rtl_power):
    return [tool(100_000_000 + 250_000 * first, levels_db[first : first + 8]) for first in range(0, len(levels_db), 8)]


def judged(path, lows_mhz=range(99, 109), width_mhz=1, **options):
    """The low edges of the free channels, and the reason for each channel."""
    sensor = SENSORS.load("sweep")(recording=str(path), **options)
    sensor.configure({n: Band(n, low + width_mhz / 2, width_mhz) for n, low in enumerate(lows_mhz)})
    free = sensor.read(frozenset(range(len(lows_mhz))), 0).free
    return [lows_mhz[n] for n in sorted(free)], {lows_mhz[n]: why for n, why in sensor.explain().items()}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweeps") / "sweep.csv"

    def save(lines, encoding="utf-8"):
        path.write_bytes("".join(lines).encode(encoding))
        return path

    return save


@settings(max_examples=40)
@given(
    tool=st.sampled_from([rtl_power, soapy_power, hackrf_sweep]),
    carrier=st.integers(0, 31),
    gain_db=st.integers(-60, 90),
    order=st.permutations(range(4)),
    lost=st.none() | st.integers(0, 3),
)
def test_free_means_covered_and_without_a_carrier_at_any_gain_and_in_any_order(
    saved, tool, carrier, gain_db, order, lost
):
    lines = sweep([gain_db + (-30.0 if n == carrier else -60.0) for n in range(32)], tool)
    free, _ = judged(saved(lines[n] for n in order if n != lost))
    no_floor_shows = lost == carrier // 8
    assert free == [100 + n for n in range(8) if n != carrier // 4 and n // 2 != lost and not no_floor_shows]


def test_a_channel_that_is_covered_only_in_part_is_unsensed(saved):
    free, reasons = judged(saved(sweep()), [99.9, 100.1, 107.1])
    assert free == [100.1]
    assert "unsensed" in reasons[99.9] and "unsensed" in reasons[107.1]


@pytest.mark.parametrize("word", ["nan", "-nan", "-inf", "-1.#J", "-nan(ind)", ""])
def test_a_bin_without_a_value_leaves_its_channel_unsensed(saved, word):
    lines = sweep()
    lines[0] = lines[0].replace("-60.00", word, 1)
    assert judged(saved(lines))[0] == ALL_BUT_104[1:]


def test_a_flat_sweep_could_be_one_wide_signal_so_it_needs_a_calibrated_floor(saved):
    path = saved(sweep([-60.0] * 32))
    free, reasons = judged(path)
    assert not free and "no noise floor" in reasons[100]
    assert judged(path, noise_floor_db=-61)[0] == list(range(100, 108))
    assert not judged(path, noise_floor_db=-70)[0]
    assert "calibrate" in judged(path, noise_floor_db=-40)[1][100]


def test_a_user_who_is_on_in_one_sweep_of_many_counts(saved):
    idle = sweep([-60.0] * 32)
    assert judged(saved(idle * 20 + sweep() + idle * 20))[0] == ALL_BUT_104


def test_the_unaveraged_noise_of_hackrf_sweep_is_no_signal(saved):
    chance = random.Random(1)
    sweeps = [[level + 10 * math.log10(chance.expovariate(1)) for level in LEVELS_DB] for _ in range(100)]
    assert judged(saved(line for levels in sweeps for line in sweep(levels, hackrf_sweep)))[0] == ALL_BUT_104


BANNER = "Found 1 device(s):\n  0:  Realtek, RTL2838UHIDIR, SN: 00000001\n" + "Number of frequency hops: 4\n" * 12
SAVINGS = {
    "windows": (lambda text: text.replace("\n", "\r\n"), "utf-8-sig"),
    "powershell": (lambda text: text, "utf-16"),
    "decimal commas": (lambda text: text.replace(", ", ";").replace(".", ","), "utf-8"),
    "tabs": (lambda text: text.replace(", ", "\t"), "utf-8"),
    "title and header": (lambda text: f"Roof\n\ndate,time,low,high,step,samples,dB\n{text},,,\n", "utf-8"),
    "cut off": (lambda text: text + text[:70], "utf-8"),
    "terminal": (
        lambda text: (
            f"\x1b[32mpi@box\x1b[0m:~ $ rtl_power -i 1\n{BANNER}{text}^CSignal caught, finishing scan pass."
            "\n\nUser cancel, exiting...\npi@box:~ $ "
        ),
        "utf-8",
    ),
    "progress between lines": (lambda text: text.replace("\n", "\n9 total sweeps completed, 9.00 sweeps/s\n"), "utf-8"),
    "in the background": (lambda text: f"$ rtl_power &\n[1] 712\n$ {text}", "utf-8"),
    "interrupted": (lambda text: f"{text}{text[:70]}^C\npi@box:~ $\n", "utf-8"),
    "garbled serial number": (lambda text: f"  0:  \x01\x81, \xff, SN: \x02\n{text}", "latin-1"),
    "power lost": (lambda text: text + "\0" * 500, "utf-8"),
    "pasted": (lambda text: f"```csv\n{text}```\n", "utf-8"),
}


@pytest.mark.parametrize(("change", "encoding"), SAVINGS.values(), ids=SAVINGS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(saved, change, encoding):
    clean = judged(saved(sweep()))
    assert judged(saved(change("".join(sweep())), encoding)) == clean


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("-60.00", "loud", "'loud' is not a number"), ("-60.00, " * 3, "", "values"), ("104000000", "1", "rising")],
)
def test_a_damaged_line_is_named(saved, old, new, cause):
    lines = sweep()
    lines[1] = lines[1].replace(old, new, 1)
    with pytest.raises(InputError, match=f"sweep.csv, line 2: .*{cause}"):
        judged(saved(lines))


def test_a_recording_is_trusted_only_for_a_time(saved):
    sensor = SENSORS.load("sweep")(recording=str(saved(sweep())), trust_for_s=10)
    sensor.configure({1: Band(1, 101, 1)})
    assert sensor.read(frozenset({1}), 100).free == sensor.read(frozenset({1}), 109).free == {1}
    assert sensor.trouble is None
    with pytest.raises(FairmeshError, match="run out"):
        sensor.read(frozenset({1}), 110)


def test_the_command_shows_a_file(saved, fairmesh):
    done = fairmesh("sense", saved(sweep()), "--channels=103-106", "--width=1", "--json", program="fairmesh-agent")
    assert [channel["free"] for channel in json.loads(done.stdout)["channels"]] == [True, False, True]


@pytest.mark.parametrize(
    ("name", "covered", "raised"),
    [
        # The carrier leaks into its whole hop, by 3 dB and more, and a weak signal would look the same.
        ("rtl_power_multihop_generated", range(596, 604), range(598, 602)),
        ("soapy_power_generated", range(598, 602), [600]),
    ],
)
def test_real_tools_show_the_carrier_at_600_3_mhz_and_free_channels_beside_it(shared, name, covered, raised):
    free, reasons = judged(shared / "spectrum" / f"{name}.csv", range(594, 606))
    assert free == [low for low in covered if low not in raised]
    assert [low for low, why in reasons.items() if "unsensed" not in why] == list(covered)


@pytest.mark.parametrize("width_mhz", [0.005, 0.025, 0.1])
def test_a_real_sweep_inside_one_station_has_nothing_free(shared, width_mhz):
    lows_mhz = [88.05 + n * width_mhz for n in range(round(0.1 / width_mhz))]
    free, reasons = judged(shared / "spectrum/rtl_power_real_fm.csv", lows_mhz, width_mhz)
    assert not free and all("no noise floor" in why for why in reasons.values())


def test_hackrf_sweeps_lines_come_out_of_order_and_leave_a_gap(shared):
    free, reasons = judged(shared / "spectrum/hackrf_sweep_docs.csv", range(2400, 2440, 5), 5, noise_floor_db=-72)
    assert free == [2415]
    assert [low for low, why in reasons.items() if "unsensed" in why] == [2425, 2435]
