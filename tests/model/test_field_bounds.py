"""Every field has bounds, and what release 0.1.0 stored beyond them still opens."""

import json
import zlib

import msgpack
import pytest

from fairmesh.control.storage.records import StoredState, pack_state, unpack_state
from fairmesh.formats.plan import read_if_plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.planning.modes import MODE_FINDERS
from fairmesh.planning.policies.allocators import ALLOCATORS
from fairmesh.results.recording import read_recording
from fairmesh_agent.common.errors import InputError

PLUGINS = [registry.load(name) for registry in (ALLOCATORS, MODE_FINDERS) for name in registry.names()]
BUILT_IN = [plugin for plugin in PLUGINS if plugin.__module__.startswith("fairmesh.")]
TOO_MUCH = {
    "time_limit_s": 1e30,
    "max_slot_us": 2**64 - 1,
    "margin": 1e300,
    "settings": {"n": 2**64 - 1, "t": "\ud800"},
}


def unbounded(schema, path=""):
    if isinstance(schema, list):
        schema = dict(enumerate(schema))
    if not isinstance(schema, dict) or {"const", "enum"} & schema.keys():
        return
    has_minimum = {"minimum", "exclusiveMinimum"} & schema.keys()
    if schema.get("type") in ("integer", "number") and not (has_minimum and "maximum" in schema):
        yield path
    if schema.get("type") == "string" and "maxLength" not in schema:
        yield path
    for key, part in schema.items():
        if key != "settings":
            yield from unbounded(part, f"{path}/{key}")


@pytest.mark.parametrize("model", [Scenario, Policy, *BUILT_IN])
def test_every_number_and_text_has_bounds(model):
    assert list(unbounded(model.model_json_schema())) == []


@pytest.mark.parametrize(
    "value", [2**63, -(2**63), 10**5000, float("nan"), float("inf"), "x" * 5000, "\ud800", b"x", None, [1]], ids=type
)
def test_a_setting_that_could_not_be_stored_is_refused_in_a_line_that_can_be(value):
    with pytest.raises(InputError, match=r"^own=") as refusal:
        Policy().changed({"own": value})
    assert len(str(refusal.value).encode()) < 200


def test_a_stored_policy_is_brought_within_bounds():
    record = msgpack.unpackb(pack_state(StoredState(7, 3.0, Policy(slots=9), Policy(), (), None, Policy()))[4:])
    for key in ("policy", "flags", "earlier_policy"):
        record[key] |= TOO_MUCH
    data = msgpack.packb(record, unicode_errors="surrogatepass")
    state = unpack_state(zlib.crc32(data).to_bytes(4) + data)
    assert (state.epoch, state.policy.slots, state.policy.settings) == (7, 9, {"n": 2**63 - 1, "t": "?"})
    assert {policy.time_limit_s for policy in (state.policy, state.flags, state.earlier_policy)} == {1e9}


def test_a_trace_and_a_plan_file_with_values_beyond_the_bounds_open(checkout, tmp_path):
    samples = checkout / "tests/public/version-1"
    records = list(map(json.loads, (samples / "trace.jsonl").read_text().splitlines()))
    mesh = records[0]["mesh"]
    mesh["nodes"][-1] |= {"weight": 1e18, "demand_mbps": 1e30, "label": "x" * 5000}
    for record in records:
        if record["event"] == "planning.started":
            record["policy"] |= TOO_MUCH
    (tmp_path / "trace").write_text("".join(f"{json.dumps(record)}\n" for record in records))
    jobs = read_recording(tmp_path / "trace", print).jobs
    assert len(jobs) == len(read_recording(samples / "trace.jsonl", print).jobs)
    assert {job.request.policy.time_limit_s for job in jobs} == {1e9}

    plan = json.loads((samples / "plan.json").read_text()) | {"scenario": mesh}
    (tmp_path / "plan").write_text(json.dumps(plan))
    assert read_if_plan(tmp_path / "plan")[1].nodes[-1].weight == 1e6
