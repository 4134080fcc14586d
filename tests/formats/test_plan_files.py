import json
from dataclasses import replace
from typing import NamedTuple

import pytest
from pydantic import TypeAdapter, ValidationError

from fairmesh.formats import read_plan
from fairmesh.formats.plan import _file_type
from fairmesh.model.plan import Cell, Flow, Frame, Ideal, Pair, Plan, Route, TimeShare, _reader, _writer

PLAN = Plan(
    allocator="lmmba",
    mode_finder="exhaustive",
    status="optimal",
    bound_mbps=11.0,
    solve_s=0.01,
    unreachable=(),
    ideal=Ideal({"shed": 11.0}, (Flow("shed", "roof", 11.0),), (TimeShare(1.0, (Pair("roof", "shed", 1),)),)),
    frame=Frame({"shed": 9.9}, (Flow("shed", "roof", 9.9),), 20_000, 2_000, ((Cell("roof", "shed", 1, 0, 0),),)),
    routes={"shed": (Route(("shed", "roof"), 9.9),)},
)
TEXT = json.dumps(PLAN.to_dict(), indent=1)


def test_a_plan_reads_back_whatever_its_encoding_and_extra_fields(read):
    extended = TEXT.replace('"radio_a"', '"power_dbm": 20, "radio_a"').replace('"notes"', '"remarks"')
    assert read(extended.encode("utf-16"), reader=read_plan) == PLAN


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ('"version": 1', '"version": 2', "line 2: version: is 2"),
        ('"radio_b"', '"radio"', "frame.slots[0][0].radio_b: is missing"),
        ('"from"', '"source"', "ideal.flows[0].from: is missing"),
        ('"share": 1.0', '"share": NaN', "ideal.modes[0].share: must be a finite number"),
        ('"shed": 9.9', '"shed": "9.9"', "frame.bandwidth_mbps.shed: must be a number"),
        ('"slot_us": 20000', '"slot_us": 0', "frame.slot_us: must be more than 0"),
        ('"path"', '"path": [], "was"', "routes.shed[0].path: must not be empty"),
        ('"optimal"', '"best"', "status: must be 'optimal', 'time_limit' or 'heuristic'"),
        ('"frame"', '"nodes"', "is a scenario, and a plan is needed"),
    ],
)
def test_a_malformed_plan_is_refused_with_place_and_cause(refusal, right, wrong, message):
    assert message in refusal(TEXT.replace(right, wrong), reader=read_plan)


RATED = replace(
    PLAN,
    ideal=replace(PLAN.ideal, modes=(TimeShare(1.0, (Pair("roof", "shed", 1).at(54.0),)),)),
    frame=replace(PLAN.frame, slots=((), tuple(Cell("roof", "shed", n, n, n).at(6.5 * n) for n in (1, 2)))),
)
RATED_TEXT = json.dumps(RATED.to_dict(), indent=1)


def test_rates_read_back_and_a_plan_without_them_is_written_without_them(read):
    assert read(RATED_TEXT, reader=read_plan) == RATED
    assert read(TEXT, reader=read_plan).to_dict()["frame"]["slots"][0][0].keys() == set(Cell._fields)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ('"mbps": 6.5', '"mbps": null', "frame.slots[1][0].mbps: is missing, and other links of the plan have a rate"),
        ('"mbps": 13.0', '"rate": 13.0', "frame.slots[1][1].mbps: is missing"),
        ('"mbps": 54.0', '"rate": 54.0', "ideal.modes[0].links[0].mbps: is missing"),
        ('"mbps": 6.5', '"mbps": 0', "frame.slots[1][0].mbps: must be more than 0, not 0"),
        ('"mbps": 54.0', '"mbps": "54"', "ideal.modes[0].links[0].mbps: must be a number"),
    ],
)
def test_a_malformed_rate_is_refused_with_place_and_cause(refusal, right, wrong, message):
    assert message in refusal(RATED_TEXT.replace(right, wrong), reader=read_plan)


def test_a_new_field_with_a_default_needs_no_other_edit():
    class RatedCell(NamedTuple):
        a: str
        rate_mbps: float | None = None

    slot = tuple[RatedCell, ...]
    cells = (RatedCell("roof", 6.0), RatedCell("shed"))
    assert _writer(slot)(cells) == [{"a": "roof", "rate_mbps": 6.0}, {"a": "shed", "rate_mbps": None}]
    older = [{"a": "roof", "rate_mbps": 6.0}, {"a": "shed"}]
    assert _reader(slot)(older) == cells
    with pytest.raises(ValidationError, match="rate_mbps"):
        TypeAdapter(_file_type(slot)).validate_python([*older, {"a": "barn", "rate_mbps": "fast"}])
