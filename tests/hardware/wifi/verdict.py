"""Runs in the guest: prints the sensor's verdict on a channel. `sense` would take far longer to start there."""

import sys
import time
from contextlib import closing

from fairmesh_agent.hardware.sensors.nl80211 import Nl80211Sensor
from fairmesh_agent.protocol.messages import Band

with closing(Nl80211Sensor([sys.argv[1]], radar_watched=True)) as sensor:
    sensor.configure({1: Band(1, int(sys.argv[2]), 20)})
    sensor.read(frozenset([1]), time.monotonic())
    print(sensor.explain()[1])
