"""The emulated air for real packets: its losses, and the time that its radios take."""

import pytest

from dataplane.mesh import OUTSIDE, Mesh, scenario


def frames(mesh, channel):
    """Those that both ends have sent, and those that they have received."""
    ends = [entry for one in mesh.stations.values() for entry in one.counters()[0] if entry.channel == channel]
    return sum(entry.sent for entry in ends), sum(entry.received for entry in ends)


def lossy_pair():
    pair = scenario("g-a", channels=2)
    links = (pair.links[0].model_copy(update={"delivery": {1: 0.9, 2: 0.5}}),)
    return Mesh(pair.model_copy(update={"links": links}))


def test_frames_are_lost_by_channel_and_alike_for_a_seed():
    first, again = lossy_pair().run(8), lossy_pair().run(8)
    for channel, delivery in ((1, 0.9), (2, 0.5)):
        sent, received = frames(first, channel)
        assert received / sent == pytest.approx(delivery, abs=0.06)
        assert frames(again, channel) == (sent, received)
    assert first.air.lost.keys() == {"lossy link"}


def test_a_change_of_delivery_reaches_only_its_channel():
    mesh = Mesh(scenario("g-a", channels=2)).run(1)
    before = {channel: frames(mesh, channel)[1] for channel in (1, 2)}
    mesh.medium.deliveries.change("a", "g", 2, 0.0)
    mesh.run(1)
    assert frames(mesh, 1)[1] > before[1] > 0
    assert frames(mesh, 2)[1] == before[2]


def test_a_radios_latency_and_overhead_delay_its_frames():
    def delay_s(**costs):
        radios = {"abilities": [costs]}
        mesh = Mesh(scenario("g-a", channels=1, g=radios, a=radios), slot_us=100_000).run(0.3)
        mesh.air.timeline.at(mesh.now_s + 0.01, mesh.send, "a", OUTSIDE, 1000)
        ((_, waited_s, _, _),) = mesh.run(0.3).arrivals["a", OUTSIDE, 1]
        assert not mesh.air.lost
        return waited_s

    assert delay_s(latency_us=2000, frame_overhead_us=183) - delay_s() == pytest.approx(0.002183, abs=1e-5)
