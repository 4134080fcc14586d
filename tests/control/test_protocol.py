"""The protocol page's samples against the codec, and the codec against damage."""

import json
import re
from contextlib import suppress
from pathlib import Path

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from control.rig import Rig
from fairmesh.control.operators.messages import Reply, Request
from fairmesh_agent.protocol.codec import Decoder, WireError, encode, encoder_like, hand_over
from fairmesh_agent.protocol.messages import Lease, Refusal, Report, Schedule

KINDS = (Report, Lease, Schedule, Refusal, Request, Reply)
DECODER = Decoder(*KINDS, max_bytes=2000)
PAGE = (Path(__file__).parents[2] / "docs/reference/protocol.md").read_text()
SAMPLES = {sample["type"]: sample for sample in map(json.loads, re.findall(r"```json\n(.*?)```", PAGE, re.DOTALL))}

scalars = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text() | st.binary()
values = st.recursive(scalars, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=5)


@pytest.mark.parametrize("kind", KINDS)
def test_the_page_shows_each_message_as_it_is_sent_and_extra_fields_are_ignored(kind):
    sample = SAMPLES[kind.__name__.lower()]
    message = DECODER.decode(msgpack.packb(sample | {"added_later": 1}))
    assert isinstance(message, kind)
    assert msgpack.unpackb(encode(message)) == sample


@pytest.mark.parametrize(
    ("kind", "changes", "cause"),
    [
        ("report", {"v": 2}, "version 2"),
        ("report", {"type": "gossip"}, "unknown message type"),
        ("report", {"seq": True}, "report.seq"),
        ("report", {"sent_s": float("nan")}, "report.sent_s"),
        ("report", {"free": ["1"]}, "report.free"),
        ("report", {"node": None}, "report.node"),
        ("report", {"node": "x" * 2000}, "over the limit"),
        ("schedule", {"grid": [0, 0, 1]}, "schedule.grid"),
        ("schedule", {"turns": [[0, 0]]}, "schedule.turns"),
    ],
)
def test_a_bad_message_is_refused_with_its_cause(kind, changes, cause):
    with pytest.raises(WireError, match=cause):
        DECODER.decode(msgpack.packb(SAMPLES[kind] | changes))


@given(st.binary())
def test_any_bytes_are_a_message_or_a_wire_error(data):
    with suppress(WireError):
        assert isinstance(DECODER.decode(data), KINDS)


@settings(max_examples=40)
@given(st.sampled_from(["report", "request"]), st.data())
def test_no_value_in_any_field_stops_a_controller(kind, data):
    rig = Rig(length=2)
    sample = SAMPLES[kind] | {"node": "1"}
    damaged = sample | {data.draw(st.sampled_from(sorted(sample))): data.draw(values)}
    rig.to_controller(b"stranger", msgpack.packb(damaged))
    assert rig.run(4).on_air("1", 3.5)


def test_a_message_is_handed_over_only_within_a_process_and_to_a_decoder_of_its_kind():
    handed = hand_over(Refusal("no"))
    assert DECODER.decode(handed) == Refusal("no")
    with pytest.raises(WireError, match="unknown message type"):
        Decoder(Report, max_bytes=2000).decode(handed)
    assert encoder_like(bytes(handed))(Refusal("no")) == encode(Refusal("no"))
