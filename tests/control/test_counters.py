import json
from random import Random

import msgpack
import pytest

from control.rig import Rig
from fairmesh.control.measuring.collector import Collector
from fairmesh_agent.protocol.codec import encode
from fairmesh_agent.protocol.messages import MAX_BYTES_TO_CONTROLLER, Counters, FlowCounters, LinkCounters, Report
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


@pytest.mark.parametrize("seed", range(3))
def test_no_counters_that_an_agent_may_send_upset_the_controller(seed):
    random, rig = Random(seed), Rig(3, seed).run(2)

    def count():
        return random.choice([0, 1, 50, random.randrange(10**4), 2**63 - 1])

    def counters():
        peers = [(random.choice(["0", "1", "2", "nobody"]), random.choice([1, 2, -7])) for _ in range(4)]
        links = [LinkCounters(*peer, *(count() for _ in range(6))) for peer in peers]
        routers = [0, *range(0x0A4D0101, 0x0A4D0104)]
        flows = [FlowCounters(router, random.random() < 0.5, *(count() for _ in range(4))) for router in routers]
        at_us = int(rig.shared_s) * 1_000_000 if random.random() < 0.8 else random.choice([-5, 0, 2**62])
        return Counters(at_us, tuple(links), tuple(flows))

    def deliver(address, data, deliver=rig.to_controller):
        deliver(address, msgpack.packb(msgpack.unpackb(data) | {"counters": counters()}))

    rig.to_controller = deliver
    for _ in range(20):
        rig.run(1)
        json.dumps(rig.controller.status(rig.shared_s), allow_nan=False)
    assert any(node["measured"] for node in rig.controller.status(rig.shared_s)["nodes"])
    assert all(rig.on_air(node, rig.now_s - 2) for node in "012")
    assert not rig.collisions()
