"""What a script's callbacks ask for takes effect in their own run, or raises."""

import json
from concurrent.futures import ThreadPoolExecutor
from random import Random

import numpy as np
import pytest

import fairmesh as fm


class Favours(fm.Allocator):
    router: str = "n1"

    def allocate(self, problem):
        problem.maximize(problem.bandwidth[self.router])


def once(experiment, source, action):
    """Act on the source's first record in each run."""
    seen = []
    experiment.on("run.start", lambda record: seen.clear())

    @experiment.on(source)
    def act(record):
        if not seen:
            seen.append(record)
            action(record["t"])


def heard(experiment, source):
    records = []
    experiment.on(source, records.append)
    return records


EVENTS = {
    "swap": lambda moment: moment.swap_policy(
        "mba", mode_finder="greedy-hops", settings={"slots": np.int64(5), "p": 2}
    ),
    "object": lambda moment: moment.swap_policy(Favours(), settings={"router": "n2"}),
    "node_down": lambda moment: moment.node_down("n2"),
    "link": lambda moment: moment.link("n0", "n1", 0.3),
    "signal": lambda moment: moment.signal("n0", "n1", -120),
    "move": lambda moment: moment.move("n2", 5000, 0),
}


@pytest.mark.parametrize("kind", EVENTS)
def test_an_event_from_a_callback_does_what_a_scheduled_one_does_and_only_in_that_run(small, kind):
    def make():
        experiment = small(fm.line(3, spacing_m=30))
        if kind == "signal":
            experiment.phy()
            experiment.path_loss()
        return experiment

    scheduled, acting, pending = make(), make(), [EVENTS[kind]]
    EVENTS[kind](scheduled.at(0.7))
    acting.at(0.7).call(lambda: pending and pending.pop()(acting.at(acting.now_s)))
    expected, result = scheduled.run(1.6), acting.run(1.6)
    assert (result.nodes, result.plans) == (expected.nodes, expected.plans)
    assert result.nodes != acting.run(1.6).nodes == make().run(1.6).nodes


@pytest.mark.parametrize("source", ["run.start", "node.sample", "plan.active", "radio.active"])
def test_any_record_can_lead_to_a_swap(small, source):
    experiment = small()
    changes = heard(experiment, "policy.changed")
    once(experiment, source, lambda t: experiment.at(t).swap_policy("mba"))
    assert experiment.run(1.2).plans[-1]["allocator"] == "mba"
    assert len(changes) == 1


def test_on_loopback_a_new_object_is_swapped_in_and_samples_precede_calls(small):
    experiment, times_s = small(), []
    experiment.on("node.sample", lambda sample: times_s.append(sample["t"]))
    experiment.at(0.201).call(times_s.append, 0.201)
    once(experiment, "node.sample", lambda t: experiment.set("allocator", Favours(router="n2")))

    @experiment.on("plan.active")
    def finish(plan):
        if plan["allocator"] == "favours":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        experiment.run(60, "loopback")
    assert times_s[:3] == [0.2, 0.2, 0.201]


def test_an_object_from_a_callback_outlasts_a_restart_of_the_controller(small):
    experiment = small()
    experiment.at(0.5).call(experiment.set, "allocator", Favours())
    experiment.at(1).move("n2", 10, 10)
    assert experiment.run(6).plans[-1]["allocator"] == "favours"


def test_calls_and_listeners_that_a_callback_adds_end_with_its_run(small):
    experiment, times_s, ends = small(), [], []

    def tick():
        times_s.append(experiment.now_s)
        experiment.at(experiment.now_s + 0.25).call(tick)

    experiment.at(0).call(tick)
    experiment.at(0.1).call(experiment.on, "run.end", ends.append)
    experiment.run(1)
    experiment.run(1)
    assert (times_s, len(ends), experiment.now_s) == ([0, 0.25, 0.5, 0.75] * 2, 2, 0)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda e: e.set("nodes/n1/weight", 2), "nodes/n1/weight cannot change during a run"),
        (lambda e: e.radios(profile="ath9k"), "during a run"),
        (lambda e: e.phy(), "during a run"),
        (lambda e: e.path_loss(), "during a run"),
        (lambda e: e.signals({("n0", "n1"): -70}), "during a run"),
        (lambda e: e.air(e), "during a run"),
        (lambda e: e.primary_user(0, 0, channel=1), "during a run"),
        (lambda e: e.sensing(miss=0.5), "during a run"),
        (lambda e: e.traffic("none"), "during a run"),
        (lambda e: e.at(0).move("n1", 5, 5), "before the run"),
        (lambda e: e.at(0).signal("n0", "n1", -70), "no signals"),
        (lambda e: e.at(0).node_up("n9"), "n9"),
        (lambda e: e.at(0).swap_policy("mbaa"), "unknown allocator"),
        (lambda e: e.set("slotz", 5), "'slots'"),
        (lambda e: e.set("guard_us", 30_000), "shorter than slot_us"),
        (lambda e: e.set("slot_us", 5_000_000), "lease"),
        (lambda e: ThreadPoolExecutor().submit(e.set, "slots", 5).result(), "another thread"),
    ],
)
def test_what_cannot_take_effect_raises_in_the_callback_and_changes_nothing(small, tmp_path, change, words):
    experiment = small()
    experiment.primary_user(9000, 0, channel=1)
    experiment.save_scenario(tmp_path / "before.json")
    events = heard(experiment, "scenario.event")

    @experiment.at(0.01).call
    def attempt():
        with pytest.raises(fm.InputError, match=words):
            change(experiment)
        events.append("attempted")

    experiment.run(0.05)
    experiment.save_scenario(tmp_path / "after.json")
    assert (events, (tmp_path / "after.json").read_text()) == (["attempted"], (tmp_path / "before.json").read_text())


@pytest.mark.parametrize(("source", "words"), [("run.end", "did not happen"), ("node.sample", "ended before a change")])
def test_a_swap_that_comes_too_late_leaves_a_note(small, source, words):
    experiment = small()
    once(experiment, source, lambda t: experiment.at(t).swap_policy("mba"))
    assert words in " ".join(experiment.run(0.25).notes)


@pytest.mark.parametrize("seed", range(3))
def test_samples_and_calls_arrive_in_the_order_of_their_times(small, seed):
    experiment, random, order = small(), Random(seed), []
    interval_s = random.choice([0.02, 0.1, 0.13])
    experiment.on("*.sample", lambda sample: order.append((sample["t"], "at the end of an interval")))
    for _ in range(30):
        at_s = round(random.randrange(7) * interval_s + random.choice([0, 1e-6, 0.005, 0.019]), 9)
        experiment.at(at_s).call(order.append, (at_s, "call"))
    experiment.run(1, interval_s=interval_s)
    assert len(order) > 40
    assert order == sorted(order)


def test_settings_of_swaps_are_saved_and_build_on_each_other(small, tmp_path):
    experiment = small()
    experiment.at(0.4).swap_policy(mode_finder="greedy-hops", settings={"p": 2, "slots": 5})
    experiment.at(0.8).swap_policy(settings={"guard-us": 1000})
    experiment.at(1.2).swap_policy("mba")
    experiment.save_scenario(path := tmp_path / "mesh.json")
    assert json.loads(path.read_text())["events"][0]["settings"] == {"p": 2, "slots": 5}
    changes = heard(again := small(fm.from_file(path)), "policy.changed")
    again.run(1.8)
    assert [(one["slots"], one["guard_us"], one["settings"]) for one in (change["policy"] for change in changes)] == [
        (5, 2000, {"p": 2}),
        (5, 1000, {"p": 2}),
        (5, 1000, {}),
    ]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"slots": 0}, "slots=0"),
        ({"p": 2}, r"events\[0\]: neither"),
        ({"p": [2]}, "a number, text"),
        ({"guard_us": 20_000}, "shorter than slot_us"),
        ({"allocator": "mba"}, "is no setting"),
        ("slots=5", "dictionary"),
    ],
)
def test_a_swaps_settings_are_checked_before_the_run(small, settings, words):
    experiment = small()
    starts = heard(experiment, "run.start")

    def schedule_and_run():
        experiment.at(0.5).swap_policy(settings=settings)
        experiment.run(1)

    with pytest.raises(fm.InputError, match=words):
        schedule_and_run()
    assert not starts
