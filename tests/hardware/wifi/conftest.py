"""Two boots, since hwsim either keeps its channels apart properly (channels=2) or simulates radar."""

import os
import subprocess
import sys
from contextlib import ExitStack, closing

import pytest

from hardware.wifi import kernel
from hardware.wifi.guest import Guest
from hardware.wifi.testbed import Testbed, guest_script
from system import lacks, need

_AGENT_MODULES = (
    "fairmesh_agent.cli.run, fairmesh_agent.hardware.drivers.nl80211, fairmesh_agent.hardware.sensors.nl80211"
)


@pytest.fixture(scope="session")
def boot(tmp_path_factory):
    """Starts a guest, which lasts for the session at most. `set_up` waits for it."""
    need("qemu-system-x86_64", "busybox", "ping")
    try:
        kernel.fetch()
    except OSError as error:
        lacks(f"needs Debian's kernel, which `sudo make hardware-packages` fetches: {error}")
    # The guest cannot write bytecode, and would take many seconds to compile the agent at each start.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    subprocess.run([sys.executable, "-c", f"import {_AGENT_MODULES}"], env=environment, check=True)
    with ExitStack() as stack:
        yield lambda nodes, hwsim: stack.enter_context(closing(Guest(tmp_path_factory.mktemp("guest"), nodes, hwsim)))


@pytest.fixture(scope="session")
def radar_testbed(boot):
    """In Germany, where a check for radar stays valid. What takes long has been set going: card 2 checks 5280 MHz for
    a minute, card 3 takes `readings.py`, and two agents start."""
    with closing(boot("ab", "radios=4")) as guest, ExitStack() as stack:
        guest.set_up("DE")
        guest.run("iw wlan2 set type __ap && ip link set wlan2 up && iw wlan2 cac trigger freq 5280")
        guest.run("ip link set wlan3 up")
        bed = Testbed(guest, stack)
        bed.readings_pid = guest.start(f"{guest_script('readings.py')} wlan3", "readings.log")
        for node in "ab":
            bed.start_agent(node, "--set radar_watched=true --set radios.max_power_dbm=30")
        yield bed


@pytest.fixture(scope="module")
def line_testbed(boot, request):
    """Node b hears a and c, which do not hear each other. Cards 3 to 6 hear all."""
    with closing(boot("abc", "radios=7 channels=2")) as guest, ExitStack() as stack:
        if any("radar_testbed" in item.fixturenames for item in request.session.items):
            request.getfixturevalue("radar_testbed")  # so that its minute passes meanwhile
        guest.set_up("US")
        bed = Testbed(guest, stack)
        bed.set_groups(0b01, 0b11, 0b10, 0b11, 0b11, 0b11, 0b11)
        yield bed
