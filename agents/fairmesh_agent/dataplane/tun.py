"""The TUN device that passes IP packets between a node's kernel and the mesh. Linux only."""

import errno
import fcntl
import os
import socket
import struct
from contextlib import suppress
from pathlib import Path

from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.hardware.wifi.nl80211 import pack

MTU_BYTES = 1500
_CLONE_DEVICE = "/dev/net/tun"
_PACKETS_PER_READ = 64
_KERNEL_QUEUE_PACKETS = 1000  # only bridges the agent's late wake-ups: packets wait in the forwarder
_LAST_RESORT_METRIC = 50_000  # a default route that may lead to the controller must never be displaced

# From linux/if.h, if_tun.h, netlink.h, rtnetlink.h, if_link.h and if_addr.h.
_IFF_TUN, _IFF_NO_PI, _IFF_UP = 0x1, 0x1000, 0x1
_SET_LINK, _NEW_ADDRESS, _DELETE_ADDRESS, _NEW_ROUTE, _DELETE_ROUTE = 19, 20, 21, 24, 25
_REQUEST_WITH_ACK, _CREATE = 0x5, 0x400
_LINK_MTU, _LINK_QUEUE, _ADDRESS_LOCAL, _ROUTE_DEVICE, _ROUTE_METRIC = 4, 13, 2, 4, 6
_MAIN_TABLE, _STATIC, _LINK_SCOPE, _UNICAST = 254, 4, 253, 1


class Tun:
    """The device lives in its creating thread's network namespace. Any thread may then use it.

    A newly created device vanishes with its routes, however the process ends.
    """

    def __init__(self, name: str = "fm0") -> None:
        if not (0 < len(name) < 16 and name.isascii() and all(c.isalnum() or c in "-_" for c in name)):
            raise InputError(f"a TUN device's name has 1 to 15 letters, digits, '-' or '_', which {name!r} has not")
        self.name = name
        self._configured: tuple[int, int, bool] | None = None
        self._undo: list[tuple[int, bytes]] = []
        self._fd = _attach(name)
        self._netlink = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        try:
            self._index = socket.if_nametoindex(name)
            # The reverse path filter is loosened, because a mesh packet's answer may leave by the uplink.
            for family, setting, value in (("ipv6", "disable_ipv6", "1"), ("ipv4", "rp_filter", "2")):
                with suppress(OSError):  # no IPv6 in this kernel, or a container's read-only /proc
                    Path("/proc/sys/net", family, "conf", name, setting).write_text(value)
            link = struct.pack("BxHiII", socket.AF_UNSPEC, 0, self._index, _IFF_UP, _IFF_UP)
            link += pack(_LINK_MTU, MTU_BYTES) + pack(_LINK_QUEUE, _KERNEL_QUEUE_PACKETS)
            self._netlink_request(_SET_LINK, link)
        except OSError as error:
            self.close()
            raise _explained(name, error) from None

    def fileno(self) -> int:
        return self._fd

    def configure(self, address: int, prefix_bits: int, default_route: bool) -> None:
        """Replace the device's address. Repeated calls are cheap."""
        if (address, prefix_bits, default_route) == self._configured:
            return
        self._unconfigure()
        header = struct.pack("BBBBI", socket.AF_INET, prefix_bits, 0, 0, self._index)
        steps = [(_NEW_ADDRESS, _DELETE_ADDRESS, header + pack(_ADDRESS_LOCAL, address.to_bytes(4)))]
        if default_route:
            route = struct.pack("8BI", socket.AF_INET, 0, 0, 0, _MAIN_TABLE, _STATIC, _LINK_SCOPE, _UNICAST, 0)
            route += pack(_ROUTE_DEVICE, self._index) + pack(_ROUTE_METRIC, _LAST_RESORT_METRIC)
            steps.append((_NEW_ROUTE, _DELETE_ROUTE, route))
        for add, delete, payload in steps:
            try:
                with suppress(FileExistsError):  # a persistent device keeps what a killed agent gave it
                    self._netlink_request(add, payload, _CREATE)
            except OSError as error:
                raise _explained(self.name, error) from None
            self._undo.append((delete, payload))
        self._configured = (address, prefix_bits, default_route)

    def read(self) -> list[bytes]:
        """Return a batch of waiting packets, small enough that a flood cannot make the agent miss a slot."""
        packets = []
        try:
            for _ in range(_PACKETS_PER_READ):
                packets.append(os.read(self._fd, 65535))
        except BlockingIOError:
            pass
        except OSError as error:
            cause = "it was deleted" if error.errno == errno.EBADFD else error.strerror
            raise FairmeshError(f"cannot read the TUN device {self.name}: {cause}") from None
        return packets

    def write(self, packet: bytes) -> None:
        """The packet is lost if it is not IP, or the device is down."""
        with suppress(OSError):
            os.write(self._fd, packet)

    def close(self) -> None:
        if self._fd >= 0:
            self._unconfigure()
            self._netlink.close()
            os.close(self._fd)
            self._fd = -1

    def _unconfigure(self) -> None:
        self._configured = None
        while self._undo:
            with suppress(OSError):  # someone has removed it already
                self._netlink_request(*self._undo.pop())

    def _netlink_request(self, kind: int, payload: bytes, flags: int = 0) -> None:
        self._netlink.send(struct.pack("IHHII", 16 + len(payload), kind, _REQUEST_WITH_ACK | flags, 0, 0) + payload)
        if code := -struct.unpack_from("i", self._netlink.recv(4096), 16)[0]:
            raise OSError(code, os.strerror(code))


def set_interface_ioctl(machine: str) -> int:
    """Return TUNSETIFF, which is _IOW('T', 202, int). Each processor's asm/ioctl.h says which bit means writing."""
    write_bit = 31 if machine.startswith(("mips", "ppc", "powerpc", "sparc", "alpha", "parisc")) else 30
    return 1 << write_bit | 4 << 16 | ord("T") << 8 | 202


def _attach(name: str) -> int:
    try:
        fd = os.open(_CLONE_DEVICE, os.O_RDWR | os.O_NONBLOCK)
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENODEV, errno.ENXIO):
            raise FairmeshError(
                f"carrying IP packets needs Linux's {_CLONE_DEVICE}: run `modprobe tun`, or give it to the container"
            ) from None
        raise _explained(name, error) from None
    try:
        fcntl.ioctl(
            fd, set_interface_ioctl(os.uname().machine), struct.pack("16sH22x", name.encode(), _IFF_TUN | _IFF_NO_PI)
        )
    except OSError as error:
        os.close(fd)
        raise _explained(name, error) from None
    return fd


def _explained(name: str, error: OSError) -> FairmeshError:
    cause = {
        errno.EPERM: "that needs root, or the capability CAP_NET_ADMIN",
        errno.EACCES: f"that needs root, or the capability CAP_NET_ADMIN and access to {_CLONE_DEVICE}",
        errno.EBUSY: "another process has it, perhaps another agent",
        errno.EINVAL: "a device of another kind may have that name",
    }.get(error.errno or 0, error.strerror)
    return FairmeshError(f"cannot set up the TUN device {name}: {cause}")
