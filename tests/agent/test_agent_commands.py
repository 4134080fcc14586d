"""`fairmesh-agent` and its commands `doctor`, `sense` and `profiles`."""

import json
import os
import signal
import subprocess
import sys
from random import Random

import pytest

from agent import devices
from control.deployment import until
from fairmesh.control.operators.client import Operator
from fairmesh.control.transport.keyring import Keyring
from fairmesh_agent.cli import main
from fairmesh_agent.hardware.doctor import host

CARD = """
version = 1
[[radios]]
widths_mhz = [20]
centres_mhz = [2412, 2437, 2462]
retune_us = 2000
driver = { name = "card", log_file = "calls-{node}", fault_file = "fault-{node}" }
[[sensors]]
name = "ear"
"""
LISTED = "--profile card.toml --allow-mhz 2400-2450"


@pytest.fixture
def environment(tmp_path, monkeypatch):
    (tmp_path / "card.toml").write_text(CARD)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    monkeypatch.setenv("FAIRMESH_CONTROLLER", f"ipc://{tmp_path}/none")
    return devices.install(tmp_path)


@pytest.fixture
def agent(environment, tmp_path, monkeypatch, capsys):
    """Runs the command in this process, whose logging, signals and ZeroMQ context it must then leave alone."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("zmq.Context.term", lambda _: None)
    monkeypatch.setattr("structlog.configure", lambda **_: None)
    monkeypatch.setattr(host, "_NAPS", 3)
    on_term = signal.getsignal(signal.SIGTERM)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["fairmesh-agent", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return subprocess.CompletedProcess(line, stop.value.code or 0, *capsys.readouterr())

    yield run
    signal.signal(signal.SIGTERM, on_term)


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_reader_that_has_gone_is_no_error_to_tell_of(start, unbuffered):
    reading, writing = os.pipe()
    os.close(reading)
    listing = start(
        "fairmesh-agent", "profiles", stdout=writing, stderr=subprocess.PIPE, env={"PYTHONUNBUFFERED": unbuffered}
    )
    os.close(writing)
    assert (listing.communicate(timeout=60)[1], listing.returncode) == ("", 1)


def document(done):
    return json.loads(done.stdout.splitlines()[-1])


def findings(done):
    return {finding["check"]: finding for finding in document(done)["findings"]}


def free_mhz(done):
    return {channel["centre_mhz"]: channel["free"] for channel in document(done)["channels"]}


def test_doctor_measures_the_retune_without_sending_and_gives_the_device_back(agent, tmp_path):
    done = agent(f"doctor {LISTED} --no-controller --json")
    assert done.returncode == 0
    assert findings(done)["retune card 0"]["figures"] == {"median_us": 1000, "longest_us": 1000, "profile_us": 2000}
    calls = (tmp_path / "calls-node").read_text().split()
    assert calls[-1] == "close" and not {"activate", "send"} & set(calls)


def test_doctors_fix_for_a_slow_retune_works(agent):
    line = f"doctor {LISTED} --no-controller --set radios.driver.retune_s=0.008"
    done = agent(line)
    assert done.returncode == 1
    assert agent(f"{line} --set {done.stdout.partition('use --set ')[2].split()[0]}").returncode == 0


@pytest.mark.parametrize(
    ("flags", "check", "said"),
    [
        ("--profile card.toml", "driver card", "--allow-mhz"),
        ("--profile card.toml --allow-mhz 2412:5", "driver card", "a whole channel must lie inside"),
        (f"{LISTED} --set radios.driver.forbidden_mhz=[2412,2437]", "driver card", "regulatory domain"),
        (f"{LISTED} --set radios.driver.fault_file=card.toml", "driver card", "unplugged"),
        (f"{LISTED} --set sensors.ear=false", "profile", "no [[sensors]]"),
        ("--profile emulated --channels 1-2 --set sensors.taken_file=card.toml", "sensor static", "only channel ids"),
        ("--profile emulated --tun", "permissions", "CAP_NET_ADMIN"),
        (f"{LISTED} --key lost.key", "key", "lost.key"),
        (LISTED, "controller", "start `fairmesh controller`"),
    ],
)
def test_doctor_says_what_is_wrong(agent, monkeypatch, flags, check, said):
    monkeypatch.setattr(host, "_capabilities", set)
    done = agent(f"doctor {flags} --wait 0.05 --json")
    finding = findings(done)[check]
    assert (done.returncode, finding["verdict"]) == (1, "failed")
    assert said in f"{finding['detail']} {finding['fix']}"


def test_sense_waits_for_a_slow_sensor_and_opens_no_radio(agent, tmp_path, monkeypatch):
    monkeypatch.setattr("fairmesh_agent.hardware.survey._SETTLING_S", 0.05)
    done = agent("sense --profile card.toml --set sensors.taken=[2] --set sensors.warm_up_s=0.2 --json")
    assert (done.returncode, free_mhz(done)) == (0, {2412: True, 2437: False, 2462: True})
    assert not (tmp_path / "calls-node").exists()


def test_sense_fails_with_a_dead_sensor(agent):
    done = agent("sense --profile emulated --channels 1-2 --set sensors.taken_file=card.toml --wait 0.05 --json")
    assert (done.returncode, free_mhz(done)) == (1, {1.5: False})


def test_sense_reads_a_sweep_and_finds_its_channels(agent, tmp_path):
    noise = Random(0)
    levels = ", ".join(f"{(-20 if 420 <= n < 480 else -50) + noise.gauss(0, 0.3):.2f}" for n in range(2000))
    (tmp_path / "scan.csv").write_text(f"2024-01-01, 10:00:00, 600000000, 620000000, 10000.00, 1000, {levels}\n")
    assert free_mhz(agent("sense scan.csv --width 1 --json")) == {600.5 + n: n != 4 for n in range(20)}
    assert len(free_mhz(agent("sense scan.csv --json"))) == 40
    rows = [row.split(maxsplit=4) for row in agent("sense scan.csv --channels 610:2,700:2").stdout.splitlines()]
    assert [row[1:4] for row in rows[-2:]] == [["610", "2", "yes"], ["700", "2", "no"]]
    assert "unsensed" in rows[-1][4]


def test_profiles_lists_a_broken_one_among_the_rest_and_shows_sources(agent, tmp_path):
    (tmp_path / "fairmesh/profiles").mkdir(parents=True)
    (tmp_path / "fairmesh/profiles/mine.toml").write_text("version =")
    listed = {one["name"]: one for one in document(agent("profiles --json"))["profiles"]}
    assert "not TOML" in listed["mine"]["error"]
    assert listed["hackrf"]["tested_on"]
    assert "7  # --set radios.retune_us=7" in agent("profiles ath9k --set radios.retune_us=7").stdout


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("docter", "did you mean 'doctor'"),
        ("--node a --profile card.toml", "--allow-mhz"),
        ("--node a --profile ath9", "did you mean 'ath9k'"),
        ("sense", "say what to sense with"),
        ("sense lost.csv", "lost.csv"),
        ("sense --profile emulated", "no channel to sense"),
        ("sense --profile emulated --channels 1-6000 --width 0.001", "more than 4096 channels"),
        ("profiles --set a=1", "no meaning"),
    ],
)
def test_a_mistake_gets_one_line(agent, tmp_path, line, cause):
    done = agent(line)
    [said] = done.stderr.splitlines()
    assert (done.returncode, cause in said) == (2, True)
    assert not list(tmp_path.glob("calls-*"))


def test_doctor_reaches_a_controller_and_status_shows_a_failed_radio(agent, environment, start, fairmesh, tmp_path):
    channels = [{"id": 1, "capacity_mbps": 6, "frequency_mhz": 2412, "width_mhz": 20}]
    nodes = [{"id": "a", "gateway": True}, {"id": "b"}]
    mesh = {"version": 1, "channels": channels, "nodes": nodes, "links": [{"a": "a", "b": "b"}]}
    (tmp_path / "mesh.json").write_text(json.dumps(mesh))
    keys = {entry.name: tmp_path / "keys" / entry.file for entry in Keyring(tmp_path / "keys").make("ab", ["admin"])}
    flags = ("--bind", "127.0.0.1:0", "--keys", "keys", "--no-store", "--first-start")
    endpoint = start("fairmesh", "controller", "mesh.json", *flags, stdout=subprocess.PIPE).stdout.readline().strip()
    link = f"--controller {endpoint} {LISTED} --key {keys['a']}"
    start("fairmesh-agent", *link.split(), env=environment)
    status = Operator(endpoint, timeout_s=30, key=keys["admin"]).status
    until(lambda: status()["nodes"][0]["radios"])

    found = findings(agent(f"doctor {link} --json"))
    assert (found["controller"]["verdict"], "round trip" in found) == ("ok", True)
    assert not status()["nodes"][0]["duplicated"]
    assert "needs a key" in findings(agent(f"doctor --controller {endpoint} {LISTED} --json"))["controller"]["detail"]

    (tmp_path / "fault-a").touch()
    until(lambda: status()["nodes"][0]["radios"][0]["fault"])
    assert "unplugged" in fairmesh("status", "--controller", endpoint, "--key", keys["admin"]).stdout


def test_sense_waits_for_a_tools_first_sweep(agent, tmp_path, monkeypatch):
    monkeypatch.setattr("fairmesh_agent.hardware.survey._SETTLING_S", 0.05)
    (tmp_path / "tool.sh").write_text(
        'sleep 0.3\nwhile sleep 0.1; do date "+%F, %T, 600000000, 604000000, 1000000, 1000, -50, -50, -20, -50"; done'
    )
    (tmp_path / "tool.toml").write_text(
        'version = 1\n[[sensors]]\nname = "sweep"\ncommand = ["sh", "tool.sh"]\n'
        "noise_floor_db = -50\nhears_mesh = false"
    )
    done = agent("sense --profile tool.toml --channels 600.5:1,602.5:1 --wait 30 --json")
    assert free_mhz(done) == {600.5: True, 602.5: False}
