import pytest

from fairmesh_agent.errors import InputError
from fairmesh_agent.profile import Profile, profile_names
from fairmesh_agent.sensors.static import StaticSensor

CHANNELS = frozenset({1, 2, 3, 4})
GOOD = 'version = 1\ndriver = { name = "emulated" }\nsensor = { name = "static" }\n'


def test_the_shipped_profile_loads_by_name():
    assert "emulated" in profile_names()
    assert Profile("emulated", "shed").open_sensor().read(CHANNELS, 5.0) == (CHANNELS, 5.0)


def test_a_profile_saved_on_windows_loads_by_path(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(GOOD + "[agent]\nhold_off_s = 7\n", encoding="utf-8-sig", newline="\r\n")
    assert Profile(str(path), "shed").settings.hold_off_s == 7


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "no such file"),
        ("version = ", "not TOML"),
        (GOOD.replace("1", "2"), "version must be 1"),
        (GOOD + "agnet = {}", "did you mean 'agent'"),
        (GOOD + "agent = 3", "must be a table"),
        (GOOD + "agent = { hold_of_s = 1 }", "did you mean 'hold_off_s'"),
        (GOOD + "agent = { hold_off_s = -1 }", "[agent] hold_off_s must be"),
        (GOOD.replace("emulated", "warp"), "installed: emulated"),
        (GOOD.replace('"static"', '"static", taken = "1"'), "[sensor] taken must be"),
        ("version = 1", "name must be one of"),
    ],
)
def test_a_bad_profile_gets_one_line_with_file_and_cause(fairmesh, tmp_path, text, cause):
    path = tmp_path / "mine.toml"
    if text:
        path.write_text(text)
    nowhere = f"ipc://{tmp_path}/none"
    done = fairmesh("--controller", nowhere, "--node", "a", "--profile", path, program="fairmesh-agent")
    assert done.returncode == 2
    [line] = done.stderr.splitlines()
    assert str(path) in line
    assert cause in line


def test_the_static_sensor_follows_its_file(tmp_path):
    path = tmp_path / "taken.txt"
    sensor = StaticSensor(taken=[4], taken_file=str(path))
    assert sensor.read(CHANNELS, 0).free == {1, 2, 3}
    path.write_text("1, 2  # the radar, not 3\r\n", encoding="utf-8-sig")
    assert sensor.read(CHANNELS, 0).free == {3}
    path.write_text("two")
    with pytest.raises(InputError, match="only channel ids"):
        sensor.read(CHANNELS, 0)
