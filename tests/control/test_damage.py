"""Real messages of a running mesh, damaged, against the decoder and both cores."""

from contextlib import suppress

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from control.rig import Rig
from fairmesh.control.operators.messages import Reply, Request
from fairmesh_agent.protocol.codec import Decoder, WireError, encode
from fairmesh_agent.protocol.messages import Lease, Refusal, Report, Schedule
from fairmesh_agent.runtime.core import AgentCore

KINDS = (Report, Lease, Schedule, Refusal, Request, Reply)
DECODER = Decoder(*KINDS, max_bytes=2**16)
REQUESTS = [
    Request(1, "set_policy", {"slots": 5, "p": 2}),
    Request(2, "status", {}),
]

edges = st.sampled_from([0, 1, -1, 63, 100, 2**31, 2**63 - 1, -(2**63), 2**64 - 1, 1e-300, 9e18, float("nan"), ""])
scalars = edges | st.none() | st.booleans() | st.floats() | st.text() | st.binary() | st.just(msgpack.Timestamp(1))
values = edges | st.recursive(scalars, lambda item: st.lists(item) | st.dictionaries(st.text(), item), max_leaves=4)


def with_one_value_changed(document, data):
    if not (isinstance(document, dict | list) and document) or data.draw(st.integers(0, 7)) == 7:
        return data.draw(values)
    place = data.draw(st.sampled_from(list(document) if isinstance(document, dict) else range(len(document))))
    document[place] = with_one_value_changed(document[place], data)
    return document


def damaged(message, data):
    if data.draw(st.integers(0, 3)):
        return msgpack.packb(with_one_value_changed(msgpack.unpackb(message), data))
    at = data.draw(st.integers(0, len(message)))
    return message[:at] + data.draw(st.binary(max_size=3)) + message[at + data.draw(st.integers(0, 3)) :]


@pytest.mark.parametrize(
    "data",
    [b"\x91" * 60_000, b"\x81\xa1v" * 20_000, b"\xdd\xff\xff\xff\xff", b"\x81\x80\x01", b"\xd4\xff\x00", b"\xa1\xff"],
    ids=["deep arrays", "deep maps", "a huge array", "a map as a key", "a bad time stamp", "no UTF-8"],
)
def test_msgpack_at_its_worst_is_a_wire_error(data):
    with pytest.raises(WireError):
        DECODER.decode(data)


@settings(max_examples=400)
@given(st.sampled_from([Report, Lease, Schedule, Request]), st.data())
def test_no_damage_to_a_message_stops_the_core_that_gets_it(kind, data):
    rig, newest = Rig(length=2), {Request: encode(data.draw(st.sampled_from(REQUESTS)))}
    rig.run(0.01)
    agent = rig.stations["1"].core

    def overhear(message, now_s):
        answers = AgentCore.receive(agent, message, now_s)
        newest.update({type(DECODER.decode(heard)): heard for heard in [message, *answers]})
        return answers

    agent.receive = overhear
    rig.run(1)
    del agent.receive
    fields = msgpack.unpackb(newest[kind])
    # As the next of its kind, or it would be ignored as a repeat.
    fields |= {Report: {"seq": 10**6}, Schedule: {"revision": fields.get("revision", 0) + 1}}.get(kind, {})
    message = damaged(msgpack.packb(fields), data)
    with suppress(WireError):
        assert isinstance(DECODER.decode(message), KINDS)
    if kind in (Report, Request):
        rig.carry_out(rig.controller.receive(rig.stations["1"].address, message, rig.shared_s))
    else:
        agent.receive(message, rig.stations["1"].local_s)
    rig.run(0.5)
    assert rig.controller.status(rig.shared_s)["nodes"][0]["up"]
