"""The message format and the driver's settings. tests/hardware/gnuradio has what needs GNU Radio."""

import time
from contextlib import closing, suppress

import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from control.deployment import until
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.drivers import DriverError
from fairmesh_agent.hardware.drivers.gnuradio import GnuRadioDriver, pmt
from fairmesh_agent.protocol.messages import Band

BANDS = {1: Band(1, 915, 1)}
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats(allow_nan=False) | st.text() | st.binary(),
    lambda inner: st.tuples(inner, inner) | st.dictionaries(st.text(), inner, min_size=1),
    max_leaves=6,
)


@pytest.fixture
def settings(tmp_path):
    return {"to_flowgraph": f"ipc://{tmp_path}/in", "from_flowgraph": f"ipc://{tmp_path}/out", "timeout_s": 0.01}


@given(VALUES, st.integers(0), st.binary(max_size=3))
def test_a_message_reads_back_and_damage_raises_only_its_own_error(value, place, junk):
    data = pmt.encode(value)
    assert pmt.decode(data) == value
    place %= len(data)
    with pytest.raises(pmt.PmtError):
        pmt.decode(data[:place])
    with suppress(pmt.PmtError):
        pmt.decode(data[:place] + junk + data[place + 1 :])


def test_a_message_cannot_exhaust_the_stack():
    with pytest.raises(pmt.PmtError, match="nested"):
        pmt.decode(pmt.PAIR * 60_000)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("to_flowgraph", "5580"),
        ("to_flowgraph", []),
        ("to_flowgraph", "ipc://a\0"),
        ("from_flowgraph", ["ipc://one", "ipc://two"]),
        ("gain_db", "high"),
        ("output_dbm", float("nan")),
        ("latency_s", 0),
        ("max_frame_bytes", True),
        ("long_hops", "yes"),
    ],
)
def test_a_bad_setting_is_named(settings, key, value):
    with pytest.raises(InputError, match=key):
        GnuRadioDriver(**settings | {key: value})


@pytest.mark.parametrize(("output_dbm", "cause"), [(None, "limit of 10"), (10.5, "limit of 10"), (10, "not answer")])
def test_an_unknown_or_high_output_or_an_absent_flowgraph_leaves_no_channel(settings, output_dbm, cause):
    with closing(GnuRadioDriver(**settings, output_dbm=output_dbm)) as driver:
        with pytest.raises(DriverError, match=cause):
            driver.configure(BANDS, 10)
        with pytest.raises(DriverError, match="channel 1"):
            driver.activate(0, 1, "peer", 0, 1e9)


def test_a_flowgraph_has_one_agent_however_its_path_is_written(settings, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with closing(GnuRadioDriver(**settings)), pytest.raises(DriverError, match="already has an agent"):
        GnuRadioDriver(**settings | {"to_flowgraph": "ipc://in"})
    GnuRadioDriver(**settings).close()


def test_a_flowgraph_of_the_first_release_is_used_on_every_channel(settings):
    status = {"version": 1, "since": 0.0, "freq": 0.0, "rx_freq": 0.0, "gain": 0.0, "min_freq": 1e6, "max_freq": 6e9}
    status |= {"width": 5e5, "bit_rate": 25e4, "overhead": 0.001, "error": None}
    bands = BANDS | {2: Band(2, 2440, 1)}
    with zmq.Context() as context, context.socket(zmq.PULL) as questions, context.socket(zmq.PUB) as answers:
        questions.bind(settings["to_flowgraph"])
        answers.bind(settings["from_flowgraph"])

        def channels():
            while questions.poll(0):
                asked = pmt.decode(questions.recv())["asked"]
                answers.send(pmt.encode(status | {"asked": asked, "time": time.monotonic()}))
            with suppress(DriverError):
                return driver.configure(bands, None)

        with closing(GnuRadioDriver(**settings)) as driver:
            assert until(channels) == {1, 2}
            assert not driver.late_frames()
