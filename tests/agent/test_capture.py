import os
import shutil
import socket
import struct
import subprocess
from contextlib import closing

import pytest

from control.deployment import until
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.dataplane import Packet
from fairmesh_agent.dataplane.capture import Capture

needs_tcpdump = pytest.mark.skipif(not shutil.which("tcpdump"), reason="needs tcpdump")


def datagram(size):
    ends = socket.inet_aton("10.77.1.1") + socket.inet_aton("10.77.0.1")
    data = struct.pack("!BxH4xBB2x8s4H", 0x45, 28 + size, 64, 17, ends, 9, 9, 8 + size, 0) + bytes(size)
    return Packet(1, 2, 8, data, 0.0)


def sizes_in(path):
    with path.open("rb") as file:
        read = subprocess.run(["tcpdump", "-nr", "-"], stdin=file, capture_output=True, text=True, timeout=60)
    assert read.returncode == 0, read.stderr
    return [int(line.split()[-1]) for line in read.stdout.splitlines()]


@needs_tcpdump
def test_a_capture_is_whole_at_any_time(tmp_path):
    with closing(Capture(path := tmp_path / "a.pcapng", {1: "é" * 999})) as capture:
        until(lambda: path.stat().st_size)
        assert sizes_in(path) == []
        for size in range(5):
            capture.sent(size % 3, datagram(size))
        capture.received(7, datagram(1472))
        until(lambda: path.read_bytes().count(datagram(1472).data))
        assert sizes_in(path) == [0, 1, 2, 3, 4, 1472]


@needs_tcpdump
def test_a_capture_stops_at_its_limit(tmp_path):
    with closing(Capture(path := tmp_path / "a.pcapng", max_bytes=2500)) as capture:
        for size in (1000, 1001, 1002, 3):
            capture.sent(1, datagram(size))
    assert sizes_in(path) == [1000, 1001]
    assert "limit of 2500 bytes" in capture.stop_reason


@pytest.mark.parametrize("name", ["missing/a.pcapng", ".", "pipe"])
def test_a_capture_needs_a_plain_file(tmp_path, name):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="the capture"):
        Capture(tmp_path / name)
