"""Numbers that differ between processors, as Linux 6.1's headers for each give them."""

import pytest

from fairmesh_agent.dataplane.tun import set_interface_ioctl

TUNSETIFF = {
    0x400454CA: ["x86_64", "i686", "aarch64", "armv6l", "armv7l", "riscv64", "s390x"],
    0x800454CA: ["mips", "mips64", "ppc", "ppc64le", "sparc64", "alpha", "parisc"],
}


@pytest.mark.parametrize("number", TUNSETIFF)
def test_the_ioctl_for_a_tun_device_is_the_processors_own(number):
    assert set(map(set_interface_ioctl, TUNSETIFF[number])) == {number}
