from random import Random

import pytest

from fairmesh.control.measuring.collector import Collector
from fairmesh_agent.protocol.codec import encode
from fairmesh_agent.protocol.messages import MAX_BYTES_TO_CONTROLLER, FlowCounters, LinkCounters, Report
from fairmesh_agent.runtime.counting import CounterReader


@pytest.mark.parametrize(("entries", "name_length"), [(3, 1), (2000, 4), (300, 250)])
def test_reports_stay_small_and_the_controller_catches_up_although_some_are_lost(entries, name_length):
    random, links, flows = Random(entries), {}, {}
    reader, collector = CounterReader(lambda: (links.values(), flows.values())), Collector()
    reader.period_us = 1_000_000
    for period in range(1, 250):
        for number in range(entries) if period < 5 else ():
            huge, peer = 2**62 + period, str(number).rjust(name_length, "é")
            links[number] = LinkCounters(peer, -(2**62), *[huge] * 6, -60.5, 5.5)
            flows[number] = FlowCounters(2**31 + number, True, *[huge] * 4, 1.5)
        reader.at_boundary(period * 1_000_000)
        counters = reader.take()
        report = Report("node", 1, period, 0.0, 1, 1, 1, (), None, None, False, counters=counters)
        assert len(encode(report)) < MAX_BYTES_TO_CONTROLLER - 8000
        if random.random() > 0.2:
            collector.take("node", 1, counters)
    assert set(collector.nodes["node"].links.values()) == set(links.values())
    assert set(collector.nodes["node"].flows.values()) == set(flows.values())
