"""What agents announce of their hardware reaches the plan, the schedules, the store, the status and a replay."""

import pytest

from control.rig import chain
from fairmesh.cli.testbed import status as status_command
from fairmesh.control.actions import ControllerEvent, PlanningJob, Send
from fairmesh.control.core import ControllerCore
from fairmesh.control.operators.client import Operator
from fairmesh.control.settings import ControllerSettings
from fairmesh.control.storage.records import Save
from fairmesh.control.storage.store import Store
from fairmesh.model.policy import Policy
from fairmesh.planning.execution.executor import Executor
from fairmesh.results.recorder import Recorder
from fairmesh.results.recording import read_recording
from fairmesh.studies.replay import replay
from fairmesh_agent.protocol.codec import Decoder, encode
from fairmesh_agent.protocol.messages import Ability, Lease, QuietPeriod, Report, Schedule, from_words

DECODER = Decoder(Lease, Schedule, max_bytes=10**6)
CARD = Ability((1, 2), 5000, 30_000, 6.0, None)


class Bench:
    """A real core and planner, and nodes that report whatever they are told to."""

    def __init__(self, lease_s=3.0):
        self.scenario, self.store, self.now_s, self.seq = chain(3), Store(), 0.0, 0
        self.core = ControllerCore(
            self.scenario, Policy(), 1, 0, ControllerSettings(lease_s), stored=self.store.load(), first=True
        )
        self.says = {node.id: {} for node in self.scenario.nodes}
        self.schedules, self.events, self.requests = {}, [], []

    def run(self, **changes):
        """Node 2 changes its report."""
        self.says["2"] |= changes
        for _ in range(12):
            self.now_s += 0.05
            self.seq += 1
            for node, fields in self.says.items():
                held = self.schedules.get(node)
                report = Report(node, 1, self.seq, 0.0, 1, held.revision if held else 0, 0, (1, 2), None, 0.0, False)
                data = encode(report._replace(forwards=True, **fields))
                self._carry_out(self.core.receive(node.encode(), data, self.now_s))
            self._carry_out(self.core.tick(self.now_s))
        assert self.core.status(self.now_s)["planning_error"] is None
        return self.core.plan

    def _carry_out(self, actions):
        for action in actions:
            if isinstance(action, Send) and isinstance(message := DECODER.decode(action.data), Schedule):
                self.schedules[action.address.decode()] = message
            elif isinstance(action, Save):
                self._carry_out(self.core.saved(self.store.try_save(action), self.now_s))
            elif isinstance(action, PlanningJob):
                self.requests.append(action.request)
                self._carry_out(
                    self.core.plan_ready(action.id, Executor(self.scenario).plan(action.request), self.now_s)
                )
            elif isinstance(action, ControllerEvent):
                self.events.append(action)


def test_a_change_of_abilities_brings_a_plan_that_honours_them():
    bench = Bench()
    assert bench.run().frame.guard_us == 2000
    plan = bench.run(radios=(Ability((), 0, 0, None, "unplugged"), CARD), hush=QuietPeriod(10_000, 1_500_000))
    for schedule in bench.schedules.values():
        assert (schedule.grid, from_words(schedule.quiet)) == ((30_000, 7000, 100), 1 | 1 << 50)
    assert {turns.radio for turns in bench.schedules["2"].turns} == {1}
    assert {rate.mbps for rate in bench.schedules["2"].routing.neighbours[0].rates} == {6}
    assert bench.run(overruns=3) is plan
    assert len(bench.requests) == 2
    assert bench.run(radios=None, hush=None).frame.guard_us == 2000
    assert bench.schedules["2"].quiet is None


def test_a_node_with_no_free_channel_yet_gets_its_quiet():
    bench = Bench()
    assert bench.run(free=(), hush=QuietPeriod(10_000, 2_000_000)).unreachable == ("2",)
    assert bench.schedules["2"].quiet == (1,)


@pytest.mark.parametrize(
    "lie",
    [
        {"radios": ()},
        {"radios": (CARD,) * 1000},
        {"radios": tuple(Ability((1, 2), 10**8, 0, 1.0 + n, None) for n in range(100))},
        {"radios": (CARD._replace(min_slot_us=10**8),)},
        {"radios": (CARD._replace(min_slot_us=400_000),)},
        {"radios": (CARD._replace(channels=(-5, 99, 99)),)},
        {"radios": (CARD._replace(rate_mbps=0.0), CARD._replace(rate_mbps=1e-300), CARD._replace(rate_mbps=1e12))},
        {"hush": QuietPeriod(10**8, 1)},
        {"hush": QuietPeriod(10**8, 10**10)},
    ],
)
def test_an_absurd_report_leaves_the_others_served_within_the_lease(lie):
    frame = Bench(lease_s=0.9).run(**lie).frame
    assert frame.bandwidth_mbps["1"] > 1
    assert frame.slot_us <= 300_000


def test_abilities_reach_the_worker_the_store_a_replay_and_the_status(tmp_path, capsys, monkeypatch):
    bench = Bench()
    plan = bench.run(
        radios=(CARD, CARD, Ability((), 0, 0, None, "unplugged")), hush=QuietPeriod(10_000, 10**6), overruns=4
    )

    worker = Executor(bench.scenario, "all")
    try:
        assert worker.plan(bench.requests[-1]).frame == plan.frame
    finally:
        worker.close()

    assert ControllerCore(bench.scenario, Policy(), 2, bench.now_s, stored=bench.store.load()).plan == plan

    recorder = Recorder(tmp_path / "run.jsonl", bench.scenario, Policy())
    for event in bench.events:
        recorder.record(event)
    recorder.close()
    [step] = replay(read_recording(tmp_path / "run.jsonl", print), lambda policy: policy)
    assert step.replayed.bandwidth_mbps == pytest.approx(plan.frame.bandwidth_mbps, rel=0.02)

    monkeypatch.setattr(Operator, "status", lambda _: bench.core.status(bench.now_s))
    status_command.status()
    shown = capsys.readouterr().out
    for text in (
        "unplugged",
        "3 radios, not the scenario's 2",
        "overrun 4 slots",
        "is 7 ms; 4% of the slots are quiet",
    ):
        assert text in shown
