"""The flowgraph's SoapySDR radio, through the real Red Pitaya module and a board that is a small server."""

import queue
import socketserver
import struct
import subprocess
import threading
import time
from contextlib import suppress

import pytest

from control.deployment import until
from fairmesh_agent.protocol.messages import Band
from system import lacks

RX_CONTROL, RX_DATA, TX_CONTROL, TX_DATA = range(4)


class Board(socketserver.ThreadingTCPServer):
    """What it has been given to send, it receives back when it next listens."""

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Connection)
        self.hertz, self.sent = {}, queue.Queue()


class Connection(socketserver.StreamRequestHandler):
    def handle(self):
        board, [role] = self.server, struct.unpack("<I", self.rfile.read(4))
        if role == TX_DATA:
            board.sent.put(self.rfile.read())
        elif role == RX_DATA:
            with suppress(OSError):
                while True:
                    time.sleep(0.01)
                    self.wfile.write(bytes(8 * 5000) if board.sent.empty() else board.sent.get())
        else:
            while len(word := self.rfile.read(4)) == 4:
                command, value = divmod(int.from_bytes(word, "little"), 1 << 28)
                if command == 0:
                    board.hertz[role] = value


@pytest.fixture
def board(system_python):
    look = "import SoapySDR, sys; sys.exit('redpitaya' not in str(SoapySDR.listModules()).lower())"
    if subprocess.run([*system_python, "-c", look]).returncode:
        lacks("needs python3-soapysdr and soapysdr0.8-module-redpitaya: run `make test-hardware`")
    with Board() as board:
        threading.Thread(target=board.serve_forever, args=[0.02]).start()
        yield board
        board.shutdown()


def test_a_frame_goes_through_a_device_and_back(board, flowgraph, driver):
    device = f"--device=driver=redpitaya,addr=127.0.0.1,port={board.server_address[1]}"
    process = flowgraph("a", "--radio=soapy", device, "--sample-rate=500e3", "--bit-rate=62.5e3")
    a = driver("a")
    assert a.configure({1: Band(1, 14.1, 0.2), 2: Band(2, 28.3, 0.2), 3: Band(3, 915, 0.2)}, None) == {1, 2}
    for channel, hertz in ((1, 14_100_000), (2, 28_300_000)):
        a.time_retune(0, channel)
        a.activate(0, channel, "peer", time.monotonic(), time.monotonic() + 60)
        frame = f"on channel {channel}".encode()

        def comes_back(frame=frame):
            a.send(0, frame)
            return a.sockets()[0].poll(500) and frame in [received.frame for received in a.receive()]

        until(comes_back)
        assert board.hertz == {RX_CONTROL: hertz, TX_CONTROL: hertz}
    process.terminate()
    assert process.wait(30) == 0
