import json
import os
import pty
import signal
import subprocess
import sys
from contextlib import suppress
from importlib.metadata import version

import pytest
from typer.testing import CliRunner

from fairmesh.cli import application

STEERING_ID = "[bold]:smile:\x1b[2J"
STUCK_IN_C = """
import hashlib
from fairmesh.cli import main
from fairmesh.planning.planner import Planner

def solve(*_, **__):
    print("solving", flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)

Planner.plan = solve
main()
"""


@pytest.fixture
def mesh(tmp_path):
    """One router that can have all of one 10 Mb/s channel, and one out of reach."""
    nodes = [
        {"id": "roof", "x": 0, "y": 0, "gateway": True},
        {"id": STEERING_ID, "x": 100, "y": 0},
        {"id": "fär", "x": 9000, "y": 0},
    ]
    channel = {"id": 1, "capacity_mbps": 10, "range_m": 500, "interference_range_m": 1000}
    (path := tmp_path / "mesh.json").write_text(json.dumps({"channels": [channel], "nodes": nodes}))
    return path


def test_version(fairmesh):
    assert fairmesh("--version", fresh=True).stdout == f"fairmesh {version('fairmesh')}\n"


def test_help_lists_every_command_and_imports_nothing_heavy(fairmesh):
    done = fairmesh("--help", env={"PYTHONPROFILEIMPORTTIME": "1"})
    commands = {line.split()[0] for line in done.stdout.partition("Commands:\n")[2].splitlines()}
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert commands >= {"plan", "emulate", "verify", "import", "controller", "status", "policy", "plugins"}
    assert "typer" in imported
    assert not imported & {"highspy", "networkx", "numpy", "pulp", "pyproj", "rich.console", "scipy", "zmq"}
    assert not imported & {"pydantic", "structlog", "matplotlib", "fairmesh.cli.options"}


def test_every_listed_command_loads_and_no_summary_is_cut():
    listing = CliRunner().invoke(application([]), ["--help"], terminal_width=78).stdout.partition("Commands:\n")[2]
    assert "..." not in listing
    for name in (line.split()[0] for line in listing.splitlines()):
        shown = CliRunner().invoke(application([name]), [name, "--help"])
        assert shown.exit_code == 0
        assert not shown.stdout.split("\n\n")[1].startswith("Options:"), f"{name} has no description"


def test_a_mistyped_command_gets_a_suggestion(fairmesh):
    done = fairmesh("plna")
    assert done.returncode == 2
    assert "'plan'" in done.stderr


def test_explain_adds_words_or_a_field_and_the_plan_still_verifies(fairmesh, mesh, tmp_path):
    text = fairmesh("plan", mesh, "--explain", "--margin", 0.1).stdout
    assert "Level 1: 10.000 Mb/s\n  Stuck: [bold]:smile:\\x1b[2J\n    - channel 1 is full around roof, " in text
    (saved := tmp_path / "plan.json").write_text(fairmesh("plan", mesh, "--explain", "--json").stdout)
    plan = json.loads(saved.read_text())
    [group] = plan["explanation"]["levels"][0]["groups"]
    assert (group["routers"], [cause["kind"] for cause in group["causes"]]) == ([STEERING_ID], ["channels"])
    assert (plan["frame"]["worst_wait_s"], plan["frame"]["retunes"]) == ({STEERING_ID: 0}, 0)
    assert fairmesh("verify", mesh, saved).returncode == 0


def test_the_table_has_the_figures_and_keeps_ids_as_text(fairmesh, mesh):
    done = fairmesh("plan", mesh, "--guard-us", 4000, env={"PYTHONIOENCODING": "ascii"})
    rows = [line.replace("|", " ").split() for line in done.stdout.splitlines()]
    assert (done.returncode, done.stderr) == (0, "")
    assert [r"[bold]:smile:\x1b[2J", "10.000", "8.000", "0.000"] in rows
    for label in ("Minimum", "Total"):
        assert [label, "10.000", "8.000"] in rows
    assert ["Jain's", "index", "1.000", "1.000"] in rows
    assert ["Unreachable:", r"f\xe4r"] in rows


def test_flags_reach_the_plan(fairmesh, mesh):
    flags = "--allocator mmba --mode-finder greedy-weight --set p=2 --slots 7 --slot-us 5000 --guard-us 500 --json"
    plan = json.loads(fairmesh("plan", mesh, *flags.split()).stdout)
    assert (plan["allocator"], plan["mode_finder"]) == ("mmba", "greedy-weight")
    assert (len(plan["frame"]["slots"]), plan["frame"]["slot_us"], plan["frame"]["guard_us"]) == (7, 5000, 500)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--allocator best", "unknown allocator 'best'"),
        ("--slots 0", "slots=0"),
        ("--time-limit nan", "time_limit_s=nan"),
        ("--guard-us 20000", "shorter than slot_us"),
        ("--set p", "KEY=VALUE"),
        ("--set colour=red", "colour"),
        ("--gateway barn", "there is no node 'barn'"),
    ],
)
def test_bad_input_gets_one_line_and_exit_2(fairmesh, mesh, flags, cause):
    done = fairmesh("plan", mesh, *flags.split())
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert cause in done.stderr


def test_verify_passes_a_plan_and_fails_an_altered_one(fairmesh, mesh, tmp_path):
    plan, file = json.loads(fairmesh("plan", mesh, "--json").stdout), tmp_path / "plan.json"
    file.write_text(json.dumps(plan))
    assert fairmesh("verify", mesh, file).returncode == 0
    assert fairmesh("verify", file, mesh).returncode == 2

    plan["frame"]["bandwidth_mbps"][STEERING_ID] += 1
    file.write_text(json.dumps(plan))
    done = fairmesh("verify", mesh, file)
    assert (done.returncode, done.stderr) == (1, "")
    assert "is invalid" in done.stdout
    assert "\x1b" not in done.stdout
    assert json.loads(fairmesh("verify", mesh, file, "--json").stdout)["faults"]


def test_an_imported_table_is_the_scenario_that_plan_uses(fairmesh, tmp_path):
    table, scenario, plan = (tmp_path / name for name in ("nodes.csv", "scenario.json", "plan.json"))
    table.write_text("01,52.5200,13.4050\n02,52.5210,13.4060\n03,52.5222,13.4075\n")
    imported = fairmesh("import", table, "--gateway", "01", "--json")
    assert "names no channels" in imported.stderr
    scenario.write_text(imported.stdout)
    plan.write_text(fairmesh("plan", table, "--gateway", "01", "--json").stdout)
    assert "for 2 nodes" in fairmesh("verify", scenario, plan).stdout
    assert "3 nodes, 1 gateway, 24 channels" in fairmesh("import", scenario).stdout


def test_import_writes_the_scenario_and_its_account_and_spares_its_input(fairmesh, tmp_path):
    nodes, links, scenario, account = (tmp_path / name for name in ("n.csv", "l.csv", "s.json", "a.json"))
    nodes.write_text("id,x,y\na,0,0\nb,50,0\n")
    links.write_text("from,to\na,b\nb,a\nb,b\n")
    done = fairmesh("import", nodes, "--links", links, "--gateway", "auto", "-o", scenario, "--account", account)
    assert "Links: 3 listed = 1 kept + 1 merged + 1 skipped" in done.stdout
    assert json.loads(scenario.read_text())["links"] == [{"a": "a", "b": "b"}]
    assert json.loads(account.read_text())["links"] == {"listed": 3, "kept": 1, "merged": 1, "skipped": 1}
    assert fairmesh("import", nodes, links, "--gateway", "a", "-o", links).returncode == 2
    assert links.read_text().startswith("from,to")


def test_plugins_lists_all_kinds_and_a_broken_one_hides_none(fairmesh, tmp_path):
    (tmp_path / "quitter.py").write_text("raise SystemExit('no licence')")
    (metadata := tmp_path / "broken-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: broken\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text("[fairmesh.allocators]\nabsent = nowhere:A\nexits = quitter:A\n")
    env = {"PYTHONPATH": str(tmp_path)}

    listed = {entry["name"]: entry for entry in json.loads(fairmesh("plugins", "--json", env=env).stdout)["plugins"]}
    broken = {name for name, entry in listed.items() if entry["error"]}
    assert broken == {"absent", "exits"}
    assert {entry["kind"] for entry in listed.values()} == {
        "allocator",
        "mode finder",
        "radio driver",
        "sensor",
        "reader",
    }
    assert all(listed[name]["summary"] for name in listed.keys() - broken)
    assert "p" in listed["greedy-hops"]["settings"]
    assert fairmesh("plugins", env=env).stdout.count("BROKEN") == 2


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_a_closed_pipe_gives_no_traceback(start, mesh, flags):
    reader, writer = os.pipe()
    os.close(reader)
    process = start("fairmesh", "import", mesh, *flags, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (process.communicate()[1], process.returncode) == ("", 1)


def test_a_terminal_sees_progress_and_stdout_only_the_result(start, mesh):
    screen, terminal = pty.openpty()
    process = start("fairmesh", "plan", mesh, "--json", stdout=subprocess.PIPE, stderr=terminal, env={"TERM": "xterm"})
    os.close(terminal)
    shown = b""
    with suppress(OSError):
        while chunk := os.read(screen, 4096):
            shown += chunk
    os.close(screen)
    assert b"(limit " in shown
    assert json.loads(process.communicate()[0])["unreachable"] == ["fär"]


def test_ctrl_c_ends_a_call_into_c(start, mesh):
    process = start(sys.executable, "-c", STUCK_IN_C, "plan", mesh, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    assert process.stdout.readline() == "solving\n"
    process.send_signal(signal.SIGINT)
    assert (process.communicate(timeout=30), process.returncode) == (("", ""), 130)
