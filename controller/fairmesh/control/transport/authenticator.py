"""Answers ZeroMQ's authentication requests (ZAP) from a list of keys that may change while the controller runs."""

from collections.abc import Callable

import structlog
import zmq
from zmq.utils import z85

from fairmesh.control.transport.keyring import KeyEntry, Keyring
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.protocol.transport import has_message


class Authenticator:
    """Makes `router`, which is not bound yet, a CURVE server."""

    def __init__(self, router: zmq.Socket[bytes], keyring: Keyring, on_refusal: Callable[[str], None]) -> None:
        self._keyring = keyring
        self._on_refusal = on_refusal
        self._stamp = self._read_stamp()
        self._entries = self._newest = self._read_entries()
        router.curve_secretkey = keyring.controller_key().secret.encode()
        router.curve_server = True
        router.zap_domain = b"fairmesh"
        self.socket: zmq.Socket[bytes] = router.context.socket(zmq.ROUTER)
        self.socket.sndhwm = self.socket.rcvhwm = self.socket.linger = 0
        self.socket.bind("inproc://zeromq.zap.01")

    def holder(self, public: str) -> KeyEntry | None:
        """The entry of a public key, or None if the key is unknown or revoked."""
        entry = self._entries.get(public)
        return None if entry is None or entry.revoked else entry

    def answer(self, at_most: int) -> None:
        for _ in range(at_most):
            if not has_message(self.socket):
                return
            requester, empty, version, request_id, _domain, host, _identity, _mechanism, key = (
                self.socket.recv_multipart()
            )
            public = z85.encode(key)
            entry = self._entries.get(public.decode())
            verdict = [b"200", b"", public] if entry and not entry.revoked else [b"400", b"", b""]
            self.socket.send_multipart([requester, empty, version, request_id, *verdict, b""])
            if entry is None:
                self._on_refusal(f"{host.decode()} showed an unknown key, {public.decode()}")
            elif entry.revoked:
                self._on_refusal(f"{host.decode()} showed the revoked key of {entry.role} {entry.name!r}")

    def read_if_changed(self) -> None:
        """Read the list for the next `refresh`. Call it off the loop, since the disk may stall."""
        if (stamp := self._read_stamp()) != self._stamp:
            self._stamp = stamp
            try:
                self._newest = self._read_entries()
            except InputError as error:
                reason = f"{error}; the keys read before stay in force"
                structlog.get_logger().error("keys.unreadable", reason=reason)

    def refresh(self) -> list[KeyEntry]:
        """Put the list that was read last in force, and return the keys that it revokes."""
        if (newest := self._newest) is self._entries:
            return []
        valid = [entry for entry in self._entries.values() if not entry.revoked]
        self._entries = newest
        structlog.get_logger().info("keys.reloaded", valid=sum(not entry.revoked for entry in newest.values()))
        return [entry for entry in valid if self.holder(entry.public) != entry]

    def _read_entries(self) -> dict[str, KeyEntry]:
        return {entry.public: entry for entry in sorted(self._keyring.entries(), key=lambda entry: entry.revoked)}

    def _read_stamp(self) -> tuple[int, ...]:
        try:
            status = self._keyring.list_path.stat()
        except OSError:
            return ()
        return status.st_ino, status.st_ctime_ns, status.st_size
