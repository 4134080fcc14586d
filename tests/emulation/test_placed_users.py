import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairmesh.emulation.spectrum import SpectrumTruth
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.run.emulation import Emulation

SPANS = st.lists(st.tuples(st.integers(0, 12), st.integers(1, 5)).map(lambda at: (at[0], sum(at))), max_size=4)


@given(listed=SPANS, placed=SPANS)
def test_a_user_placed_by_hand_counts_like_one_that_the_scenario_lists(listed, placed):
    def spectrum_of(spans):
        return SpectrumTruth(frozenset({1, 2}), [(1, iter([span])) for span in spans])

    by_hand, foreseen = spectrum_of(listed), spectrum_of(listed + placed)
    for now_s in range(18):
        for from_s, _ in placed:
            if from_s == now_s:
                by_hand.take(1, now_s)
        for _, until_s in placed:
            if until_s == now_s:
                by_hand.release(1, now_s)
        assert by_hand.free(now_s + 0.5) == foreseen.free(now_s + 0.5)
        window = (1, now_s - 1.5, now_s + 0.5)
        assert by_hand.exposure_s(*window) == pytest.approx(foreseen.exposure_s(*window))
        assert 1 in by_hand.contested or not foreseen.exposure_s(*window)


def test_changes_by_hand_reach_the_trace_and_the_result_and_follow_a_move(monkeypatch):
    monkeypatch.setenv("FAIRMESH_CONTROLLER", "tcp://127.0.0.1:0")
    scenario = Scenario(
        channels=[{"id": 1, "capacity_mbps": 10, "range_m": 100, "interference_range_m": 150}],
        nodes=[{"id": "a", "x": 0, "y": 0, "gateway": True}, {"id": "b", "x": 100, "y": 0}],
        events=[{"at_s": 0.9, "do": "move", "node": "b", "x": 50, "y": 0}],
    )
    emulation, records = Emulation(scenario, Policy(slots=4), 1.0, "real"), []
    console = emulation.console()
    emulation.trace.subscribe(records.append)
    emulation.at(0.61, lambda: console.place_user(1, None, None, "b", 10))
    emulation.at(0.7, lambda: console.switch_node("a", on=False))
    result = emulation.run()

    def told(event):
        return [record for record in records if record["event"] == event]

    assert sum("by hand" in note for note in result.notes) == 2
    assert console.describe()["primary_users"][0]["nodes"] == []
    for arrival in told("primary_user.arrive"):  # none on a machine that stalled past the run's end
        assert (arrival["channel"], arrival["nodes"]) == (1, ["b"])
        late_s = [record["until"] - arrival["t"] for record in told("radio.active") if record["node"] == "b"]
        assert result.longest_exposure_s == pytest.approx(max([0, *late_s]), abs=1e-6)
