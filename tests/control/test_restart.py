"""Controllers that die and come back, on real SQLite."""

import json
import sqlite3
from contextlib import closing

import pytest

from control.rig import Rig, chain
from control.test_safety import longest_gap_s
from fairmesh.cli.testbed.history import history
from fairmesh.control.settings import ControllerSettings
from fairmesh.control.storage.records import HistoryEntry
from fairmesh.control.storage.store import MAX_EVENTS, Store, read_history
from fairmesh.model.policy import Policy
from fairmesh_agent.common.errors import FairmeshError, InputError


def running(**options):
    return Rig(store=Store(), **options).run(1)


@pytest.mark.parametrize("away_s", [0, 2])
def test_a_short_restart_keeps_traffic_epoch_and_policy(tmp_path, away_s):
    rig = Rig(store=Store(tmp_path / "a.db")).run(1)
    rig.set_policy(allocator="mba")
    rig.run(1).mute = set("0123")
    rig.run(away_s).store.close()
    rig.store, rig.mute = Store(tmp_path / "a.db"), set()
    rig.restart_controller(same_clock=True)
    rig.run(8)
    assert longest_gap_s(rig.on_air("1", 1.5)) < 0.005
    assert rig.on_air("1", rig.now_s - 0.1)
    assert (rig.controller.epoch, rig.controller.policy.allocator, len(rig.requests)) == (2, "mba", 2)
    assert {"plan.active", "controller.resumed"} <= {entry.event for entry in read_history(tmp_path / "a.db")}


@pytest.mark.parametrize("after_ms", [5, 11, 12, 13, 40, 150, 250])
@pytest.mark.parametrize("old_copy", [False, True])
def test_a_restart_in_a_plan_change_is_safe_even_from_an_old_copy(after_ms, old_copy):
    rig = running(seed=after_ms)
    copy = rig.store.copy()
    rig.deaf = {"1"}
    rig.set_policy(slots=6)
    rig.run(after_ms / 1000).deaf = set()
    rig.store = copy if old_copy else rig.store
    rig.restart_controller(same_clock=True)
    assert rig.run(5).collisions() == []
    assert {(s.core.epoch, s.core.silent) for s in rig.stations.values()} == {(rig.controller.epoch, None)}


@pytest.mark.parametrize("keeps_store", [False, True])
def test_a_shorter_lease_waits_out_the_longer_one(keeps_store):
    rig = running()
    rig.deaf = rig.mute = {"0"}
    rig.settings, rig.flags = ControllerSettings(lease_s=1), Policy(slots=4, slot_us=15_000)
    rig.store = rig.store if keeps_store else None
    rig.restart_controller()
    assert rig.run(5).collisions() == []
    assert rig.on_air("2", 1.6)[0].start_s > 4


def test_changed_flags_win_and_a_plan_that_no_longer_verifies_is_not_sent():
    rig = running()
    rig.set_policy(allocator="mba")
    rig.run(1).flags = Policy(allocator="mmba", slots=4)
    nodes = tuple(node.model_copy(update={"radios": 1}) for node in chain(4).nodes)
    rig.scenario = rig.scenario.model_copy(update={"nodes": nodes})
    rig.restart_controller(same_clock=True)
    assert not rig.run(2).on_air("1", 2.7)
    (resumed,) = rig.named("controller.resumed")
    assert (resumed.epoch, resumed.allocator) == (None, "mmba")
    assert "radio" in resumed.notes[-1]


def test_heartbeats_write_nothing_and_a_full_disk_stops_no_plan():
    rig = running().run(1)
    db, changes = rig.store._db, rig.store._db.total_changes
    assert rig.run(5) and db.total_changes == changes
    db.execute("PRAGMA max_page_count = 1")
    rig.set_policy(slots=500)
    assert "full" in rig.run(1).controller.status(rig.shared_s)["store_error"]
    assert (rig.stations["1"].core.epoch, len(rig.named("store.failed"))) == (2, 1)
    db.execute("PRAGMA max_page_count = 100000")
    assert rig.run(6).named("store.recovered")
    assert rig.store.load()[1].plan == rig.controller.plan


def test_the_history_is_bounded():
    store = Store()
    store.save(None, None, [HistoryEntry(0, "info", str(n), {}) for n in range(MAX_EVENTS + 5)])
    assert (len(store.history()), store.history()[0].event) == (MAX_EVENTS, "5")


def test_the_history_command_reads_a_running_store(tmp_path, capsys):
    with closing(Rig(store=Store(tmp_path / "a.db")).run(1).store):
        history(tmp_path / "a.db", node="2", as_json=True)
    assert [entry["event"] for entry in json.loads(capsys.readouterr().out)["events"]] == ["node.joined"]


def test_a_second_controller_is_refused(tmp_path):
    with closing(Store(tmp_path / "a.db")), pytest.raises(FairmeshError, match="in use"):
        Store(tmp_path / "a.db")


@pytest.mark.parametrize(
    ("harm", "reason"),
    [
        (lambda _: b"x", "no Fairmesh store"),
        (lambda _: b"notes " * 99, "no Fairmesh store"),
        (lambda data: data[:5000], "damaged"),
        (lambda data: data.replace(b"lmmba", b"lmmbb"), "damaged"),
        ("PRAGMA application_id = 7", "no Fairmesh store"),
        ("PRAGMA user_version = 2", "schema version 2"),
    ],
)
def test_a_bad_file_is_reported_and_left_alone(tmp_path, harm, reason):
    path = tmp_path / "a.db"
    Rig(store=Store(path)).run(1).store.close()
    if callable(harm):
        path.write_bytes(harm(path.read_bytes()))
    else:
        with closing(sqlite3.connect(path)) as db:
            db.execute(harm)
    before = path.read_bytes()
    with pytest.raises(InputError, match=reason):
        Store(path)
    assert path.read_bytes() == before
