"""Runs in the guest: prints each frame that the monitors hear. It shares no code with the driver.

Arguments are INTERFACE=MHZ. A line has the kernel's time stamp, the monitor's MHz, the rate in Mb/s and the 802.11
frame's first bytes.
"""

import select
import socket
import struct
import sys

_ALL_PROTOCOLS, _SO_TIMESTAMP = 3, 29


def rate_mbps(radiotap):
    """The rate is the third field, after an aligned time stamp and the flags."""
    (present,), at = struct.unpack_from("<I", radiotap, 4), 8
    while radiotap[at - 1] & 0x80:
        at += 4
    if present & 1:
        at += -at % 8 + 8
    return radiotap[at + (present >> 1 & 1)] / 2 if present & 4 else 0


tuned_mhz = {}
for argument in sys.argv[1:]:
    name, mhz = argument.split("=")
    monitor = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    monitor.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
    monitor.bind((name, _ALL_PROTOCOLS))
    tuned_mhz[monitor] = mhz

while True:
    for monitor in select.select(tuned_mhz, [], [])[0]:
        data, [(_, _, stamp)], _, _ = monitor.recvmsg(4096, 64)
        seconds, microseconds = struct.unpack("ll", stamp)
        frame = data[int.from_bytes(data[2:4], "little") :]
        print(f"{seconds}.{microseconds:06} {tuned_mhz[monitor]} {rate_mbps(data)} {frame[:48].hex()}", flush=True)
