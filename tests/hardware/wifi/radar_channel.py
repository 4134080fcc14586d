"""Runs in the guest: prints as JSON what becomes of a radar channel that has passed its check."""

import json
import subprocess
import sys
import time
from contextlib import closing
from unittest.mock import patch

from fairmesh_agent.hardware.drivers.nl80211 import Nl80211Driver
from fairmesh_agent.hardware.sensors.nl80211 import Nl80211Sensor
from fairmesh_agent.protocol.messages import Band

NAME, PLAIN_MHZ, CHECKED_MHZ = sys.argv[1], *map(int, sys.argv[2:4])
BANDS = {mhz: Band(mhz, mhz, 20) for mhz in (PLAIN_MHZ, CHECKED_MHZ)}


def wait_for(condition):
    deadline_s = time.monotonic() + 90
    while not (found := condition()) and time.monotonic() < deadline_s:
        time.sleep(0.2)
    return found


def send_on(mhz):
    """With channels=1, hwsim is judged by the channel that it was brought up on."""
    driver.time_retune(0, mhz)
    subprocess.run(f"ip link set {NAME} down && ip link set {NAME} up", shell=True, check=True)
    driver.receive()
    driver.time_retune(0, mhz)
    driver.activate(0, mhz, "nobody", time.monotonic(), time.monotonic() + 60)
    for number in range(20):
        driver.send(0, bytes([number]))
        driver.receive()


with closing(Nl80211Sensor([NAME], radar_watched=True)) as sensor:
    sensor.configure(BANDS)
    results = {"lawful": wait_for(lambda: CHECKED_MHZ in sensor.read(frozenset(BANDS), time.monotonic()).free)}
with closing(Nl80211Driver([NAME], radar_watched=True)) as driver:
    results["offered"] = sorted(driver.configure(BANDS, None))
    with patch("platform.release", return_value="6.12.0"):
        driver.configure(BANDS, None)
    for mhz in BANDS:
        send_on(mhz)
    wait_for(driver.mute_channels)
    driver.receive()
    results["mute"] = sorted(driver.mute_channels())
print(json.dumps(results))
