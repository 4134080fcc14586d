"""Reordering of TCP segments that took different paths."""

import struct

from hypothesis import given
from hypothesis import strategies as st

from fairmesh_agent.dataplane import Packet
from fairmesh_agent.dataplane.routes import Resequencer


def segment(number, first_seq=0):
    ip = struct.pack("!BBHIBBHII", 0x45, 0, 140, 0, 64, 6, 0, 1, 2)
    tcp = struct.pack("!HHIIBBHI", 1, 2, (first_seq + 100 * number) % 2**32, 0, 5 << 4, 0x10, 0, 0)
    return Packet(1, 2, 9, ip + tcp + bytes([number]) * 100, 0.0)


@given(st.permutations(range(1, 12)), st.sampled_from([0, 2**31 - 300, 2**32 - 300]), st.sets(st.integers(1, 11)))
def test_they_leave_in_order_and_wait_only_a_while_for_those_that_are_lost(order, first_seq, lost):
    left = []
    resequencer = Resequencer(lambda packet: left.append(packet.data[-1]))
    for number in (0, *order):
        if number not in lost:
            resequencer.take(segment(number, first_seq), 0.0)
    assert left == list(range(min(lost, default=12)))
    resequencer.tick(1.0)
    assert left == [number for number in range(12) if number not in lost]


def test_a_segment_that_is_sent_again_is_not_held():
    left = []
    resequencer = Resequencer(lambda packet: left.append(packet.data[-1]))
    for number in (0, 1, 5, 0):
        resequencer.take(segment(number), 0.0)
    assert left == [0, 1, 0]
