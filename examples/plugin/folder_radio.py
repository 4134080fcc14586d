import socket
import time
from contextlib import suppress
from pathlib import Path

from fairmesh_agent import FrameDriver, Received


class FolderRadio(FrameDriver):
    """One pretend radio, which reaches every node that has a socket in the same folder."""

    physical = False
    radio_count = 1
    max_frame_bytes = 1500

    def __init__(self, folder, node):
        self._path = Path(folder) / f"{node}.radio"
        self._path.unlink(missing_ok=True)
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.bind(str(self._path))
        self._socket.setblocking(False)
        self._tuned, self._window = b"", (0.0, 0.0)

    def activate(self, radio, channel, peer, start_s, until_s):
        self._tuned, self._window = channel.to_bytes(4), (start_s, until_s)

    def silence(self, radio):
        self._window = (0.0, 0.0)

    def send(self, radio, frame):
        if self._window[0] <= time.monotonic() < self._window[1]:
            for other in set(self._path.parent.glob("*.radio")) - {self._path}:
                with suppress(OSError):  # a frame may be lost
                    self._socket.sendto(self._tuned + frame, str(other))

    def receive(self):
        heard = []
        with suppress(BlockingIOError):
            while data := self._socket.recv(4 + self.max_frame_bytes):
                if data[:4] == self._tuned:
                    heard.append(Received(0, data[4:], time.monotonic()))
        return heard

    def sockets(self):
        return [self._socket.fileno()]

    def close(self):
        self._socket.close()
        self._path.unlink(missing_ok=True)
