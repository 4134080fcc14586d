"""The nl80211 sensor on text that iw has printed."""

import json
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairmesh.testing import check_sensor
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.hardware.sensors.nl80211 import Nl80211Sensor
from fairmesh_agent.protocol.messages import Band

LOW_MHZ = list(range(2412, 2473, 5))
INDOOR_MHZ = [5180, 5200, 5220, 5240]
HIGH_MHZ = [5745, 5765, 5785, 5805, 5825]
CENTRES_MHZ = [*LOW_MHZ, 2484, *range(5180, 5321, 20), *range(5500, 5721, 20), *HIGH_MHZ, 5845, 5865]

RULES = """global
country XX: DFS-ETSI
\t(2402 - 2442 @ 40), (N/A, 19), (N/A)
\t(2442 - 2462 @ 20), (6, 11), (N/A), NO-OUTDOOR
\t(2462 - 2482 @ 20), (N/A, 19), (N/A), NO-IR
\t(5170 - 5190 @ 10), (N/A, 19), (N/A)
\t(5250 - 5330 @ 80), (N/A, 19), (0 ms), DFS, AUTO-BW
"""
SURVEY = """Survey data from wlp3s0
\tfrequency:\t\t\t2412 MHz [in use]
\tnoise:\t\t\t\t-95 dBm
\tchannel active time:\t\t1000 ms
\tchannel busy time:\t\t820 ms
\textension channel busy time:\t999 ms
\tchannel receive time:\t\t15 ms
\tchannel transmit time:\t\t800 ms
Survey data from wlp3s0
\tfrequency:\t\t\t2417 MHz
\tchannel active time:\t\t100 ms
\tchannel busy time:\t\t51 ms
Survey data from wlp3s0
\tfrequency:\t\t\t2422 MHz
Survey data from wlp3s0
\tfrequency:\t\t\t2427 MHz
\tchannel active time:\t\t0 ms
\tchannel busy time:\t\t0 ms
Survey data from wlp3s0
\tfrequency:\t\t\t2432 MHz
\tnoise:\t\t\t\t-60 dBm
\tchannel active time:\t\t100 ms
\tchannel busy time:\t\t0 ms
Survey data from wlp3s0
\tfrequency:\t\t\t2472 MHz
\tchannel active time:\t\t100 ms
\tchannel busy time:\t\t0 ms
"""


def sense(*paths, **settings):
    with closing(Nl80211Sensor(recording=list(map(str, paths)), **settings)) as sensor:
        sensor.configure({mhz: Band(mhz, mhz, 20) for mhz in CENTRES_MHZ})
        return sorted(sensor.read(frozenset(CENTRES_MHZ), 0).free), sensor.explain()


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("iw") / "iw.txt"

    def save(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return path

    return save


@pytest.mark.parametrize(
    ("name", "settings", "free"),
    [
        ("reg_get_00", {}, LOW_MHZ[:11]),
        ("reg_get_US", {}, LOW_MHZ[:11] + INDOOR_MHZ + HIGH_MHZ),
        ("reg_get_DE", {}, LOW_MHZ + INDOOR_MHZ + HIGH_MHZ + [5845, 5865]),
        ("reg_get_DE", {"outdoor": True}, LOW_MHZ + HIGH_MHZ + [5845, 5865]),
        ("survey_hwsim", {}, [2412, 2437, 5180, 5200]),
        ("survey_hwsim", {"max_busy": 0.12}, [2412, 5200]),
        ("survey_real_carl9170", {}, [2412, 2417]),
        ("survey_real_carl9170", {"max_busy": 0.046}, [2417]),
        ("survey_real_carl9170", {"max_busy": 0.047}, [2412, 2417]),
        ("survey_real_carl9170", {"max_noise_dbm": -87}, []),
        ("event_radar_hwsim", {}, []),
    ],
)
def test_real_output_is_read(shared, name, settings, free):
    assert sense(shared / f"spectrum/iw_{name}.txt", **settings)[0] == free


def test_real_radar_events_close_every_channel_that_they_overlap(shared):
    free, reasons = sense(shared / "spectrum/iw_reg_get_US.txt", shared / "spectrum/iw_event_radar_hwsim.txt")
    assert [mhz for mhz in CENTRES_MHZ if "radar was detected" in reasons[mhz]] == [2412, 2417, 2422, 2427, 5280]
    assert free == LOW_MHZ[4:11] + INDOOR_MHZ + HIGH_MHZ


def test_a_channel_across_two_rules_has_the_limits_of_both(saved):
    free, reasons = sense(saved(RULES))
    assert free == LOW_MHZ[:9]
    assert "19 dBm" in reasons[2432]
    assert "11 dBm" in reasons[2437]
    assert "no-IR" in reasons[2457]
    assert "10 MHz" in reasons[5180]
    assert sense(saved(RULES), outdoor=True)[0] == LOW_MHZ[:5]


WORLD = "global\ncountry 00: DFS-UNSET\n\t(2402 - 2427 @ 20), (6, 20)\n"
OWN = "\nphy#0 (self-managed)\ncountry NL: DFS-UNSET\n\t(2402 - 2432 @ 20), (6, 22)\n"


@pytest.mark.parametrize("other", ["phy#1\n\tInterface wlan1\n", "Wiphy phy1\n", "wlan1 (phy #1): scan started\n"])
def test_the_global_domain_binds_only_cards_that_do_not_manage_their_own(saved, other):
    assert sense(saved(WORLD + OWN))[0] == [2412, 2417, 2422]
    free, reasons = sense(saved(WORLD + OWN + other))
    assert free == [2412, 2417]
    assert "global, country 00" in reasons[2422]


def test_rules_that_are_printed_again_after_a_change_of_country_replace_the_old(saved):
    assert sense(saved(f"$ iw reg get\n{WORLD}$ sudo iw reg set XX\n$ iw reg get\n{RULES}"))[0] == LOW_MHZ[:9]
    assert sense(saved(WORLD + RULES))[0] == [2412, 2417]


@pytest.mark.parametrize(
    "prompt",
    [
        "pi@box:~$ ",
        "\x1b[?2004h\x1b]0;pi@box: ~\x07\x1b[01;32mpi@box\x1b[00m:\x1b[01;34m~ $\x1b[00m ",
        "(.venv) [ann@roof-2 my site]$ ",
        "root@OpenWrt:/tmp# ",
        "# ",
        "/ # ",
        "bash-5.2$ ",
        "roof% ",
        "ann@roof ~> ",
        "┌──(kali㉿kali)-[~]\n└─$ ",
        "PS C:\\Users\\ann> ",
    ],
)
def test_a_whole_terminal_session_reads_as_the_output_in_it(saved, prompt):
    radar = "wlan0 (phy #0): 2412 MHz: radar detected\n"
    session = (
        f"Script started on 2025-01-01 10:00:00+00:00 [TERM=xterm]\nWelcome to the roof\n{prompt}uname\nLinux\n"
        f"{prompt}sudo iw reg ger\b \bt\n[sudo] password for pi: \n\x1b[?2004l\r{RULES}{prompt}ls\nsite.txt\n"
        f"{prompt}iw list\nWiphy phy0\n\tBand 1:\n\t\t* 5260 MHz [52] (radar detection)\n"
        f"{prompt}iw dev wlp3s0 survey d \rump\n{SURVEY}{prompt}iw event &\n[1] 412\n{prompt}{radar}^C\n"
        f"{prompt}exit\nexit\n\nScript done on 2025-01-01 10:01:00+00:00 [COMMAND_EXIT_CODE=0]\n{prompt}"
    )
    assert sense(saved(session.replace("\n", "\r\n"))) == sense(saved(RULES + SURVEY + radar))


@pytest.mark.parametrize("text", ["Wiphy phy0\n\tBand 1:\n", "phy#0\n\tInterface wlan0\n", "$ iw event\n^C\n"])
def test_other_output_of_iw_is_refused_with_the_commands_that_are_read(saved, fairmesh, text):
    done = fairmesh("sense", saved(text), program="fairmesh-agent")
    assert (done.returncode, "`iw reg get`" in done.stderr) == (2, True)


def test_a_cards_own_domain_has_a_say_too(saved):
    card_domain = "\nphy#0 (self-managed)\ncountry 00: DFS-UNSET\n\t(2402 - 2427 @ 20), (6, 22)\n"
    assert sense(saved(RULES + card_domain))[0] == [2412, 2417]


def test_a_survey_leaves_out_the_cards_own_sending_and_vouches_only_for_what_it_measured(saved):
    free, reasons = sense(saved(SURVEY))
    assert free == [2412, 2472]
    assert reasons[2412].startswith("busy 10.0% of 200 ms")
    assert all(reasons[mhz].startswith("unsensed") for mhz in (2422, 2427, 2437))
    assert sense(saved(SURVEY + RULES))[0] == [2412]


@pytest.mark.parametrize(
    ("events", "watched", "is_free"),
    [
        ([], True, False),
        (["CAC started", "CAC was aborted"], True, False),
        (["CAC finished"], True, True),
        (["CAC finished"], False, False),
        (["CAC finished", "PRE-CAC expired"], True, False),
        (["CAC finished", "radar detected"], True, False),
        (["radar detected", "CAC finished"], True, False),
        (["CAC finished", "radar detected", "NOP finished"], True, False),
        (["radar detected", "NOP finished", "CAC finished"], True, True),
    ],
)
def test_a_radar_channel_needs_a_watcher_and_a_check_since_the_last_radar(saved, events, watched, is_free):
    log = "".join(f"wlan1 (phy #1): 5260 MHz: {event}\n" for event in events)
    assert (5260 in sense(saved(RULES + log), radar_watched=watched)[0]) == is_free


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_that_was_pasted_or_saved_on_windows_reads_the_same(saved, encoding):
    pasted = f"\x1b[1;32mpi@roof\x1b[0m:~ $ sudo iw reg get\n\x1b[0m{RULES}\n# café\n{SURVEY}".expandtabs().replace(
        "\n", " \r\n"
    )
    assert sense(saved(pasted, encoding)) == sense(saved(RULES + SURVEY))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "holds no output of"),
        ("2024-01-01, 10:00:00, 1, 2, 1, 1, -3\n", "holds no output of"),
        (RULES + "\t(5490 - 57", "line 8: expected a rule"),
        (RULES + "\t(5730 - 5490 @ 80), (N/A, 19), (N/A)", "line 8: expected a rule"),
        (RULES + "phy #0: 2412 MHz: rad", "line 8: expected a radar event"),
        (RULES + "phy #0: 2412 MHz: unknown radar event", "line 8: expected a radar event"),
        (SURVEY.replace("820 ms", "-820 ms"), "line 5: expected a line"),
        (SURVEY.replace("2417 MHz", "2,417 MHz"), "line 10: expected a line"),
        (SURVEY.replace("\tnoise:\t\t\t\t-95", "# roof\n\tnoise: -9,5"), "line 4: expected a line"),
        (RULES + "\x01", "is not text"),
        (RULES * 200, "limit of 1000"),
        (RULES + " " * 2**20, "limit of 1 MB"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_bad_file_is_refused_with_its_place(saved, text, cause):
    with pytest.raises(InputError, match=rf"iw\.txt.*{cause}"):
        sense(saved(text))


@given(st.integers(0, len(RULES + SURVEY)), st.integers(0, 30), st.text(max_size=5))
def test_damage_is_read_or_refused_and_never_frees_a_channel_that_no_line_names(saved, at, cut, insert):
    text = RULES + SURVEY
    try:
        free, _ = sense(saved(text[:at] + insert + text[at + cut :]))
    except InputError:
        return
    assert not set(free) & set(HIGH_MHZ)


@pytest.mark.parametrize(
    "settings",
    [
        {"recording": []},
        {"recording": 5},
        {"recording": "no-such-file"},
        {"interfaces": ["wlan0", "wlan0"]},
        {"interfaces": ["wlan0"], "survey_interface": "wlan0"},
        {"max_busy": 50},
        {"max_noise_dbm": "low"},
        {"outdoor": "no"},
        {"trust_for_s": -1},
    ],
)
def test_a_bad_setting_is_named(saved, settings):
    with pytest.raises(InputError, match=f"{list(settings)[-1]}|no-such-file"):
        Nl80211Sensor(**{"recording": str(saved(RULES))} | settings)


def test_it_keeps_the_contract_of_sensors(saved):
    bands = {mhz: Band(mhz, mhz, 20) for mhz in (2412, 2472)}
    check_sensor(Nl80211Sensor(recording=str(saved(RULES))), bands, free=[2412], taken=[2472])


def test_a_recording_is_not_trusted_for_ever(saved):
    sensor = Nl80211Sensor(recording=str(saved(RULES)), trust_for_s=5)
    sensor.configure({1: Band(1, 2412, 20)})
    assert sensor.read(frozenset([1]), 100).free == sensor.read(frozenset([1]), 104).free == {1}
    with pytest.raises(FairmeshError, match="run out"):
        sensor.read(frozenset([1]), 105)


def test_the_sense_command_knows_iws_text(saved, fairmesh):
    done = fairmesh("sense", saved(SURVEY), "--json", program="fairmesh-agent")
    assert [one["centre_mhz"] for one in json.loads(done.stdout)["channels"] if one["free"]] == [2412, 2472]
