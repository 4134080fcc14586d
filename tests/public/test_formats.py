"""Files as the first release wrote them. The samples are never made again: a new version gets a folder of its own."""

import csv
import json
import re
import shutil
import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
import zmq
from typer.testing import CliRunner

from fairmesh.cli import application
from fairmesh.control.storage.store import Store
from fairmesh.control.transport.keyring import Keyring
from fairmesh.formats import read_scenario
from fairmesh.verify.plans import plan_faults
from fairmesh_agent.hardware.profile import Profile
from fairmesh_agent.protocol.keys import read_key

SAMPLES = Path(__file__).parent / "version-1"


@pytest.fixture(autouse=True)
def among_copies(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SAMPLES, tmp_path / "samples"))


def answer(line):
    words = [*line.split(), "--json"]
    done = CliRunner().invoke(application(words), words, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


def fields(value, path=""):
    """The path of each field, with its kind of value. Lists' entries share a path, and null says nothing."""
    if isinstance(value, dict):
        return {found for key, item in value.items() for found in fields(item, f"{path}/{key}")}
    if isinstance(value, list):
        return {found for item in value for found in fields(item, f"{path}[]")}
    return set() if value is None else {(path, float if type(value) is int else type(value))}


def trace_fields(path):
    return {found for line in Path(path).read_text().splitlines() for found in event_fields(json.loads(line))}


def event_fields(record):
    return fields(record, record["event"])


def test_the_page_names_every_sample(checkout):
    rows = re.findall(r"(?m)\| 1 \| `([\w.]+)/?` \|$", (checkout / "docs/api.md").read_text(encoding="utf-8"))
    assert sorted(rows) == sorted(path.name for path in SAMPLES.iterdir())


def test_the_plan_is_valid_for_the_scenario():
    assert answer("verify scenario.toml plan.json")["valid"]


def test_the_scenario_means_what_it_meant_and_a_plan_keeps_its_fields():
    then, now = json.loads(Path("plan.json").read_text()), answer("plan scenario.toml --slots 4")
    assert now["ideal"]["bandwidth_mbps"] == pytest.approx(then["ideal"]["bandwidth_mbps"])
    assert not fields(then) - fields(now)


def test_the_trace_replays():
    plans = answer("replay trace.jsonl")["plans"]
    assert [plan["recorded"]["policy"]["allocator"] for plan in plans] == ["lmmba", "lmmba", "mmba"]
    assert all(plan["replayed"]["min_mbps"] > 0 for plan in plans)


@pytest.mark.parametrize("name", ["results.json", "trace.jsonl", "sweep/runs.csv"])
def test_a_run_can_be_drawn(name):
    choice = pytest.importorskip("fairmesh.figures.choice", reason="needs the extra `plots`")
    notices = []
    assert callable(choice.choose_drawing(Path(name), None, (), None, notices.append))
    assert not notices


def test_results_and_traces_keep_their_fields():
    answer("emulate scenario.toml --duration 1 --clock virtual --slots 4 --interval 0.5 --trace new --results new.json")
    then, now = (json.loads(Path(name).read_text()) for name in ("results.json", "new.json"))
    assert not fields(then) - fields(now)
    # So small a mesh has an early plan only in a re-plan, and the sample's swap would cancel that before its proof.
    Path("calm.toml").write_text(re.sub(r"(?m)^events = .*", "", Path("scenario.toml").read_text()))
    answer("emulate calm.toml --duration 1 --clock virtual --trace calm")
    assert not trace_fields("trace.jsonl") - trace_fields("new") - trace_fields("calm")


def test_the_profile_opens():
    profile = Profile("profile.toml", "shed")
    limits = profile.radios[0].limits
    assert (limits.count, limits.retune_us, profile.settings.hold_off_s) == (2, 500, 7)
    with ExitStack() as stack:
        profile.open_radios(stack)
        assert profile.open_sensors(stack).read(frozenset({1, 2}), 0).free == {1}


def test_the_keys_open():
    """Their secrets are one digit repeated, and guard nothing."""
    for path in Path("keys").rglob("*.*"):
        path.chmod(0o600)
    ring = Keyring(Path("keys"))
    assert [(entry.role, entry.name) for entry in ring.entries()] == [("node", "shed"), ("operator", "admin")]
    for entry in ring.entries():
        key = read_key(ring.folder / entry.file, entry.role)
        assert zmq.curve_public(key.secret.encode()).decode() == entry.public
        assert key.controller_public == ring.controller_key().controller_public


def test_the_store_gives_its_policy_plan_and_history():
    with closing(sqlite3.connect("store.db")) as db:
        db.executescript(Path("store.sql").read_text())
    with closing(Store(Path("store.db"))) as store:
        state, stored = store.load()
    assert (state.policy.allocator, state.earlier_policy.allocator, stored.epoch) == ("mmba", "lmmba", 2)
    assert stored.plan.frame.bandwidth_mbps["well"] > 0
    assert not plan_faults(read_scenario("scenario.toml"), stored.plan, stored.free)
    assert "policy.changed" in [entry["event"] for entry in answer("history --store store.db")["events"]]


def test_a_sweep_resumes_in_its_folder_and_keeps_its_runs():
    journal, runs = Path("sweep/journal.jsonl"), Path("sweep/runs.csv")
    *done, _ = journal.read_text().splitlines(keepends=True)
    journal.write_text("".join(done))
    then = list(csv.DictReader(runs.read_text(encoding="utf-8-sig").splitlines()))
    grid = "--policy lmmba --policy mba --seeds 2 --vary nodes/well/radios=1,2"
    answer(f"sweep scenario.toml --out sweep {grid} --duration 1 --slots 4 --jobs 1")
    now = list(csv.DictReader(runs.read_text(encoding="utf-8-sig").splitlines()))
    assert journal.read_text().splitlines(keepends=True)[:-1] == done
    assert len(now) == len(then)
    assert all(old.items() <= new.items() for old, new in zip(then[:-1], now, strict=False))
