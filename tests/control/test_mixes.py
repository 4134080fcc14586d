"""Under summed power, no mix of old and new cells costs any of them its rate."""

import math
from dataclasses import replace
from itertools import combinations, pairwise

import pytest

from control.rig import Rig, plan_of
from control.storms import calm, storm
from fairmesh.control.reload import compare
from fairmesh.control.rollout import ledger
from fairmesh.control.rollout.node_plans import node_plans
from fairmesh.control.storage.records import StoredPlan, pack_plan, unpack_plan
from fairmesh.control.storage.store import Store
from fairmesh.model.plan import Cell, Ideal, Pair, TimeShare
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Observed, Scenario, with_observed
from fairmesh.model.signals import Signal
from fairmesh_agent.protocol.messages import Grid

NEEDED_DB = {6: 5, 12: 10, 24: 15, 54: 20}
NOISE_DBM, MARGIN_DB, LINK_DBM, LEASE_US = -100, 3, -60, 3_000_000


def mesh(signals, nodes="0123456789", **radio):
    """Each pair of nodes in `signals` receives each other with that power, and no other pair does at all."""
    rates = [{"mbps": mbps, "sinr_db": db} for mbps, db in NEEDED_DB.items()]
    return Scenario.model_validate(
        {
            "channels": [{"id": 1, "capacity_mbps": 54}],
            "nodes": [{"id": node, "gateway": node == "0"} for node in nodes],
            "radio": {"noise_dbm": NOISE_DBM, "rates": rates} | radio,
            "signals": [{"from": a, "to": b, "dbm": dbm} for (a, b), dbm in signals.items() if {a, b} <= set(nodes)],
        }
    )


LINKS = dict.fromkeys(("01", "23", "45", "67", "89"), LINK_DBM)
# At 54 Mb/s a link bears a little under -83 dBm: one of these, and not two.
FAINT_DBM = -85


def rated_plan(slots, policy):
    return plan_of([[Cell(*link, 1, 0, 0).at(mbps) for link, mbps in slot.items()] for slot in slots], policy)


class Changes:
    """A ledger whose nodes acknowledge everything at once, except those that are `deaf`."""

    def __init__(self, scenario, *slots):
        self.scenario, self.deaf, self.now_us, self.epoch = scenario, "", 0, 0
        self.ledger = ledger.Ledger(scenario, Grid(20_000, 2000, 1), 0)
        self.to(*slots)

    def to(self, *slots, deaf="", slot_us=20_000, measured=None, reloaded=None):
        self.deaf += deaf
        self.epoch += 1
        if reloaded:
            self.scenario = reloaded
            self.ledger.follow(reloaded, self.now_us)
        signals = [Signal(sender=a, receiver=b, dbm=dbm) for (a, b), dbm in (measured or {}).items()]
        model = self.ledger.model_for(with_observed(self.scenario, Observed(signals=signals)))
        plans = node_plans(rated_plan(slots, Policy(slot_us=slot_us)), self.epoch, model)
        self.ledger.prepare(plans, self.now_us, self.now_us)
        return self.after(0)

    def after(self, passed_us):
        """Return the links that are still withheld, each with its slots."""
        for node, account in self.ledger.accounts.items():
            if node not in self.deaf:
                account.confirm(account.revision, self.now_us)
                account.lease_until_us = self.now_us + passed_us + LEASE_US
        self.now_us += passed_us
        self.ledger.commit(self.now_us, self.now_us)
        return {
            "".join(sorted(node + peer)): [n for n in range(slots.bit_length()) if slots >> n & 1]
            for node, account in self.ledger.accounts.items()
            for (_, peer, _), slots in account.sent.lacks(self.ledger.grid, account.wanted.cells).items()
        }


def test_new_cells_join_an_old_one_as_far_as_their_sum_allows_and_the_rest_follow_its_lease():
    changes = Changes(mesh(LINKS | {"12": FAINT_DBM, "14": FAINT_DBM}), {"01": 54})
    assert changes.to({"23": 54, "45": 54, "67": 54}, deaf="0") == {"45": [0]}
    assert changes.ledger.retry_at_us == LEASE_US
    assert changes.after(LEASE_US) == {}


def test_nothing_waits_once_the_old_cell_is_given_up():
    changes = Changes(mesh(LINKS | {"12": -62}), {"01": 54})
    assert changes.to({"23": 54}) == {}


@pytest.mark.parametrize(("old_mbps", "new_mbps", "waits"), [(54, 6, True), (6, 54, True), (6, 6, False)])
def test_a_new_cell_neither_drowns_an_old_one_nor_is_drowned(old_mbps, new_mbps, waits):
    changes = Changes(mesh(LINKS | {"12": -75}), {"01": old_mbps}, {})
    assert changes.to(*[{"23": new_mbps}] * 2, deaf="0") == ({"23": [0]} if waits else {})


def test_an_old_and_a_new_cell_do_not_together_drown_a_kept_one():
    changes = Changes(mesh(LINKS | {"12": FAINT_DBM, "24": FAINT_DBM}), {"01": 6, "23": 54})
    assert changes.to({"23": 54, "45": 6}, deaf="0") == {"45": [0]}


def test_cells_of_several_earlier_plans_add_up():
    changes = Changes(mesh(LINKS | {"14": FAINT_DBM, "34": FAINT_DBM}), {"01": 6})
    assert changes.to({"23": 6}, deaf="0") == {}
    assert changes.to({"45": 54}, deaf="2") == {"45": [0]}


def test_an_old_cell_that_is_wanted_again_still_counts():
    changes = Changes(mesh(LINKS | {"14": FAINT_DBM, "34": FAINT_DBM}), {"01": 6, "23": 6})
    changes.to({}, deaf="0123")
    assert changes.to({"01": 6, "45": 54}) == {"45": [0]}


def test_a_link_takes_another_rate_only_when_both_ends_have_left_the_old_one():
    changes = Changes(mesh(LINKS | {"12": -75}), {"01": 54})
    assert changes.to({"01": 6, "23": 6}, deaf="0") == {"01": [0], "23": [0]}


@pytest.mark.parametrize(
    ("old", "slot_us", "withheld"),
    [
        ([{"01": 6}, {"23": 6}], 30_000, {}),
        ([{"01": 6, "23": 6}, {}], 30_000, {"45": [0, 1, 2, 3]}),
        ([{"01": 6, "23": 6}, {}], 20_000, {"45": [0, 2]}),
        ([{"01": 6, "23": 6}, {}, {}], 20_000, {"45": [0, 1, 2, 3]}),
    ],
)
def test_of_another_grid_the_worst_slot_that_can_overlap_counts(old, slot_us, withheld):
    changes = Changes(mesh(LINKS | {"14": FAINT_DBM, "34": FAINT_DBM}), *old)
    assert changes.to(*[{"45": 54}] * 4, deaf="02", slot_us=slot_us) == withheld


@pytest.mark.parametrize(
    ("measured", "withheld"),
    [
        pytest.param({"12": -70}, {"23": [0]}, id="louder than was thought"),
        pytest.param({"01": -79, "12": -98}, {"23": [0]}, id="the old cell is using up its margin"),
        pytest.param({"01": -79}, {}, id="it has lost its margin, and takes no harm"),
        pytest.param({"01": -90}, {}, id="it has lost its rate anyway"),
        pytest.param({"23": -40}, {}, id="the new cell holds only by the new table"),
    ],
)
def test_a_measured_table_holds_up_only_the_cells_that_do_harm(measured, withheld):
    changes = Changes(mesh(LINKS | {"12": -120, "23": -60 if "23" not in measured else -90}), {"01": 54})
    assert changes.to({"23": 6}, deaf="0", measured=measured) == withheld


def test_an_old_cell_keeps_the_protection_of_its_own_table():
    changes = Changes(mesh(LINKS | {"12": -70}), {"01": 54})
    assert changes.to({"23": 6, "45": 6}, deaf="0", reloaded=mesh(LINKS)) == {"23": [0]}


def test_the_cell_of_a_removed_node_is_heard_as_its_own_table_says():
    signals = LINKS | {"34": -75}
    changes = Changes(mesh(signals), {"23": 6})
    assert changes.to({"45": 54, "67": 54}, deaf="3", reloaded=mesh(signals, "01245679")) == {"45": [0]}


@pytest.mark.parametrize("to_signals", [True, False])
def test_a_reload_between_ranges_and_signals_still_guards_the_rated_cells(to_signals):
    summed = mesh(LINKS | {"12": -70})
    links = [{"a": a, "b": b} for a, b in LINKS]
    ranged = Scenario.model_validate(summed.model_dump(exclude={"radio", "signals"}) | {"links": links})
    old, new, old_mbps, new_mbps = (ranged, summed, None, 54) if to_signals else (summed, ranged, 54, None)
    changes = Changes(old, {"01": old_mbps})
    assert changes.to({"23": new_mbps, "45": new_mbps}, deaf="0", reloaded=new) == {"23": [0]}


def test_a_node_is_out_of_step_from_a_missed_change_until_it_acknowledges():
    changes = Changes(mesh(LINKS), {"01": 54})
    changes.to({"23": 54}, deaf="0")
    changes.after(500)
    changes.deaf = ""
    changes.after(500)
    assert [changes.ledger.accounts[node].out_of_step_until_us(9000) for node in "012"] == [500, 0, 0]


def row(length=8):
    """Nodes in a row, whose signals fade slowly enough for several distant links to matter."""
    nodes = "".join(map(str, range(length)))
    return mesh({a + b: -60 - 45 * math.log10(int(b) - int(a)) for a, b in combinations(nodes, 2)}, nodes)


def fastest_mbps(link, others):
    def mw(u, v):
        return 1e-6 * abs(int(u) - int(v)) ** -4.5 if u != v else math.inf

    worst_mw = max(sum(max(mw(u, end) for u in other) for other in others) for end in link)
    sinr_db = -10 * math.log10(min((worst_mw + 10 ** (NOISE_DBM / 10)) / 1e-6, 1e9))
    return max((mbps for mbps, db in NEEDED_DB.items() if db + MARGIN_DB <= sinr_db), default=0)


def rig_with_random_rates(seed):
    rig = Rig(seed=seed, store=Store(), scenario=row())

    def planner(request):
        usable = [a + b for a, b in pairwise("01234567") if request.free.get(a) and request.free.get(b)]
        slots = []
        for _ in range(request.policy.slots):
            links = []
            for link in rig.random.sample(usable, len(usable))[: rig.random.randint(1, 4)]:
                if all(fastest_mbps(one, {*links, link} - {one}) for one in (*links, link)):
                    links.append(link)
            slots.append({link: fastest_mbps(link, set(links) - {link}) for link in links})
        plan, nothing = rated_plan(slots, request.policy), dict.fromkeys("1234567", 0.0)
        return replace(plan, ideal=Ideal(nothing, (), ()), frame=replace(plan.frame, bandwidth_mbps=nothing))

    rig.planner = planner
    return rig.run(1)


def drowned(rig):
    found, on_air = [], []
    for window in sorted((w for w in rig.windows if w.until_s > w.start_s), key=lambda w: w.start_s):
        on_air = [window, *(other for other in on_air if other.until_s > window.start_s)]
        links = {w: "".join(sorted(w.node + w.peer)) for w in on_air}
        found += [w for w, link in links.items() if rig.rates_mbps[w] > fastest_mbps(link, {*links.values()} - {link})]
    return found


def stormy_run(seed):
    return storm(rig_with_random_rates(seed))


@pytest.mark.parametrize("seed", range(6))
def test_faults_cost_no_cell_its_rate_and_the_mesh_recovers(seed):
    rig = calm(stormy_run(seed))
    assert drowned(rig) == []
    for node in rig.controller.status(rig.shared_s)["nodes"]:
        assert (node["silent"], node["epoch"], node["withheld_cells"]) == (None, rig.controller.epoch, 0)


def test_the_same_faults_drown_a_cell_with_only_the_pairwise_test(monkeypatch):
    monkeypatch.setattr(ledger, "withheld_slots", lambda *_: {})
    assert any(drowned(stormy_run(seed)) for seed in range(6))


def test_the_store_keeps_rates_and_measured_signals():
    plan = rated_plan([{"01": 54}, {"01": 6, "23": 6}], Policy())
    plan = replace(plan, ideal=Ideal({}, (), (TimeShare(1.0, (Pair("0", "1", 1).at(54),)),)))
    stored = StoredPlan(1, plan, {}, {}, Observed(signals=[Signal(sender="0", receiver="1", dbm=-61)]))
    found = unpack_plan(pack_plan(stored))
    assert found == stored
    assert [cell.mbps for slot in found.plan.frame.slots for cell in slot] == [54, 6, 6]


def test_a_restarted_controller_carries_cells_over_at_their_rates():
    rig = rig_with_random_rates(0)
    before = {(w.node, w.peer, rig.rates_mbps[w]) for w in rig.windows if w.start_s > 0.8}
    rig.restart_controller(same_clock=True)
    rig.run(2.9)
    assert {(w.node, w.peer, rig.rates_mbps[w]) for w in rig.windows if w.start_s > 3.7} == before != set()


@pytest.mark.parametrize(("margin_db", "is_used"), [(2, True), (30, False)])
def test_a_controller_that_starts_with_another_radio_plans_again(margin_db, is_used):
    rig = rig_with_random_rates(0).run(2)
    rig.restart_controller(same_clock=True)
    planned = len(rig.run(5).requests)
    rig.scenario = row().model_copy(update={"radio": row().radio.model_copy(update={"margin_db": margin_db})})
    rig.restart_controller(same_clock=True)
    assert len(rig.run(5).requests) > planned
    assert (rig.named("controller.resumed")[-1].epoch is not None) == is_used


def test_a_reload_names_what_changed_in_the_radio_and_the_signals():
    old = mesh({"01": -60, "23": -60, "45": -60})
    assert compare(old, old.model_copy(update={"signals": old.signals[::-1]})) == []
    assert list(map(str, compare(old, mesh({"01": -65, "23": -60, "10": -60}, carrier_sense_dbm=-82)))) == [
        "changed signal 0 to 1: dbm -60.0 → -65.0",
        "added signal 1 to 0",
        "removed signal 4 to 5",
        "changed radio: carrier_sense_dbm unset → -82.0",
    ]
