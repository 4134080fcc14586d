"""Runs in the guest: prints as JSON what the sensor reads, live and from iw's text, and what the driver refuses."""

import json
import re
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.hardware.drivers.nl80211 import Nl80211Driver
from fairmesh_agent.hardware.sensors.nl80211 import Nl80211Sensor
from fairmesh_agent.hardware.wifi.nl80211 import Nl80211
from fairmesh_agent.hardware.wifi.recording import IwRecording
from fairmesh_agent.protocol.messages import Band

NAME = sys.argv[1]
CENTRES_MHZ = (*range(2412, 2473, 5), 2484, *range(5180, 5321, 20), *range(5500, 5701, 20), *range(5745, 5866, 20))


def iw(words):
    path = Path("/run/iw.txt")
    path.write_bytes(subprocess.check_output(["iw", *words.split()]))
    return path


def free(**settings):
    with closing(Nl80211Sensor(**settings)) as sensor:
        sensor.configure({mhz: Band(mhz, mhz, 20) for mhz in CENTRES_MHZ})
        return sorted(sensor.read(frozenset(CENTRES_MHZ), time.monotonic()).free)


def survey_of_a_monitor():
    with closing(Nl80211Sensor(survey_interface=NAME)) as sensor:
        sensor.configure({1: Band(1, 2412, 20)})
        sensor.quiet(time.monotonic(), time.monotonic() + 60)
        for _ in range(600):
            found = sensor.read(frozenset([1]), time.monotonic()).free
            if "not surveyed" not in sensor.explain()[1]:
                break
            time.sleep(0.1)
        return sorted(found), sensor.explain()[1]


def power_dbm():
    return float(re.search(r"txpower (\S+)", iw(f"{NAME} info").read_text())[1])


def power_after_limit(mhz, dbm):
    driver.configure({1: Band(1, mhz, 20)}, dbm)
    return complaint(lambda: driver.time_retune(0, 1) and power_dbm())


def complaint(action):
    try:
        return action()
    except FairmeshError as error:
        return str(error)


rules = str(iw("reg get"))
results = {
    "rules": [[free(interfaces=[NAME], outdoor=out), free(recording=rules, outdoor=out)] for out in (False, True)],
    "missing": complaint(lambda: free(interfaces=["wlan9"])),
}
iw(f"{NAME} scan freq 2412 2437 5180")
kernel = Nl80211()
recorded = {int(mhz): counters for (_, mhz), counters in IwRecording([iw(f"{NAME} survey dump")]).surveys.items()}
results["survey"] = [kernel.survey(kernel.find(NAME)), recorded]
results["monitor"] = survey_of_a_monitor()
subprocess.run(f"ip link set {NAME} down; iw {NAME} set type monitor; ip link set {NAME} up", shell=True, check=True)
iw(f"{NAME} set freq 2412")
results["power"] = [power_dbm()]
with closing(Nl80211Driver([NAME])) as driver:
    results["power"] += [power_after_limit(*step) for step in ((2412, 11), (2412, 7), (2437, 15), (2412, 9))]
    results["twice"] = complaint(lambda: Nl80211Driver([NAME]))
results["power"].append(power_dbm())
print(json.dumps(results))
