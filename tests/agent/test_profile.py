import re
from contextlib import ExitStack
from inspect import signature

import pytest

from control.deployment import until
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.frequencies import Ranges, parse_ranges
from fairmesh_agent.hardware.profile import Profile
from fairmesh_agent.hardware.profile.files import SHIPPED
from fairmesh_agent.hardware.sensors import SENSORS
from fairmesh_agent.hardware.sensors.static import StaticSensor

CHANNELS = frozenset({1, 2, 3, 4})
GOOD = 'version = 1\nradios = [{ driver = "emulated" }]\nsensors = [{ name = "static" }]\n'
RADIO = 'version = 1\nsensors = [{ name = "static" }]\n[[radios]]\ndriver = "emulated"\n'
NAMES = sorted(path.stem for path in SHIPPED.glob("*.toml"))


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    (folder := tmp_path / "fairmesh/profiles").mkdir(parents=True)
    return folder


def test_the_promised_profiles_are_shipped():
    assert {"emulated", "hwsim", "ath9k", "usb-wifi", "usrp", "hackrf", "rtl-sdr"} <= set(NAMES)


@pytest.mark.parametrize("name", NAMES)
def test_a_shipped_profile_suits_its_plugins_and_says_where_its_figures_are_from(name):
    profile = Profile(name, "shed")
    assert profile.description and profile.tested_on
    for part in (*profile.radios, *profile.sensors):
        signature(part.kind() if part in profile.radios else SENSORS.load(part.name)).bind(**part.settings)
        assert not re.search(r"\{\w+\}", str(part.settings))
        assert part.figures.keys() - {"count", "widths_mhz", "centres_mhz"} <= part.sources.keys()
        assert part.sources.keys() <= {*part.figures, *part.settings}


@pytest.mark.parametrize("name", [name for name in NAMES if name not in ("emulated", "rtl-sdr")])
def test_no_shipped_radio_opens_without_the_operators_list(name):
    profile = Profile(name, "shed")
    with pytest.raises(InputError, match="--allow-mhz"):
        profile.require_allow_list(profile.radios[0])


def test_the_emulated_profile_finds_all_free():
    with ExitStack() as stack:
        assert Profile("emulated", "shed").open_sensors(stack).read(CHANNELS, 5.0) == (CHANNELS, 5.0)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_profile_saved_on_windows_loads_by_path(tmp_path, encoding):
    path = tmp_path / "mine.toml"
    path.write_text(GOOD + 'description = "Café"\n[agent]\nhold_off_s = 7\n', encoding=encoding, newline="\r\n")
    profile = Profile(str(path), "shed")
    assert (profile.description, profile.settings.hold_off_s) == ("Café", 7)


def test_a_profile_of_ones_own_extends_others_and_flags_come_last(own_folder):
    (own_folder / "ath9k.toml").write_text(
        'version = 1\nextends = ["ath9k", "rtl-sdr"]\nallow_mhz = "2412:20"\n'
        '[set]\ninterfaces = ["{node}0"]\nradios.retune_us = 7000\nradios.max_power_dbm = 5'
    )
    profile = Profile("ath9k", "shed", ["radios.0.max_power_dbm=3", "sensors.soapy.margin_db=2"])
    [radio], (rules, dongle) = profile.radios, profile.sensors
    assert radio.settings["interfaces"] == rules.settings["interfaces"] == ["shed0"]
    assert (radio.limits.retune_us, radio.limits.max_power_dbm, dongle.settings["margin_db"]) == (7000, 3, 2)
    assert radio.sources["max_power_dbm"] == "--set radios.0.max_power_dbm=3"
    assert list(profile.allowed) == [(2402, 2422)]

    profile = Profile("ath9k", "shed", ["interfaces=a,b", "sensors.soapy=false"], Ranges(parse_ranges("1-2")))
    assert [sensor.settings["interfaces"] for sensor in profile.sensors] == [["a", "b"]]
    assert list(profile.allowed) == [(1, 2)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "no such file"),
        ("", "must begin with version = 1"),
        ("version = ", "not TOML"),
        (GOOD.replace("1", "2"), "version must be 1"),
        (GOOD + "agnet = {}", "did you mean 'agent'"),
        (GOOD + "agent = 3", "must be a table"),
        (GOOD + "agent = { hold_of_s = 1 }", "did you mean 'hold_off_s'"),
        (GOOD + "agent = { hold_off_s = -1 }", "agent: hold_off_s must be"),
        (GOOD.replace("emulated", "warp"), "installed: emulated"),
        (GOOD.replace('"static"', '"static", taken = "1"'), "sensors.0: taken must be"),
        (GOOD + "[driver]", "[radios.driver]"),
        (GOOD + "[sensor]", "did you mean 'sensors'"),
        (GOOD + "extends = 'mine.toml'", "extends itself"),
        (GOOD + "allow_mhz = []", "allow_mhz: must be a list"),
        (GOOD + "allow_mhz = [[2422, 2402]]", "no range"),
        (GOOD + "allow_mhz = [[0, inf]]", "each edge must be"),
        (RADIO + "retune_ms = 5", "radios.0: unknown key 'retune_ms'; did you mean 'retune_us'"),
        (RADIO + "max_power_dbm = nan", "max_power_dbm must be a number"),
        (RADIO + "count = 1.5", "whole number"),
        (RADIO + "centres_mhz = []", "is empty"),
        (RADIO + "allow_mhz = '1-2'", "unknown key 'allow_mhz'"),
        ("version = 1", "no [[radios]]"),
        ("version = 1\n[[radios]]\ndriver = 'emulated'", "no [[sensors]]"),
        pytest.param("#" * 2**21, "larger than the limit", id="huge"),
    ],
)
def test_a_bad_profile_is_refused_with_file_and_cause(tmp_path, text, cause):
    path = tmp_path / "mine.toml"
    if text is not None:
        path.write_text(text)
    with pytest.raises(InputError, match=f"^profile {re.escape(str(path))}.*{re.escape(cause)}"), ExitStack() as stack:
        profile = Profile(str(path), "a")
        profile.require_radios_and_sensors()
        profile.open_radios(stack)
        profile.open_sensors(stack)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("interface=a", "did you mean 'interfaces'"),
        ("interfaces", "expected KEY=VALUE"),
        ("radios.3.count=1", "none of the radios is '3'"),
        ("radios.retune_us=soon", "must be a number"),
    ],
)
def test_a_bad_change_is_named(change, cause):
    with pytest.raises(InputError, match=f"--set {change}.*{cause}"):
        Profile("ath9k", "a", [change])


def test_the_static_sensor_follows_its_file(tmp_path):
    path = tmp_path / "taken.txt"
    sensor = StaticSensor(taken=[4], taken_file=str(path))
    until(lambda: sensor.read(CHANNELS, 0) == ({1, 2, 3}, 0))
    path.write_text("1, 2  # the radar, not 3\r\n", encoding="utf-8-sig")
    until(lambda: sensor.read(CHANNELS, 0).free == {3})
    path.write_text("two")
    with pytest.raises(InputError, match="only channel ids"):
        until(lambda: not sensor.read(CHANNELS, 0))
