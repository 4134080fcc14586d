import time

from fairmesh_agent import InputError, Reading, Sensor


class Timetable(Sensor):
    """Leaves one channel to its owner during the given hours, in UTC."""

    def __init__(self, channel, from_hour=0, until_hour=24):
        if not 0 <= from_hour < until_hour <= 24:
            raise InputError("from_hour must come before until_hour, and both must lie between 0 and 24")
        self._channel, self._hours = channel, range(from_hour, until_hour)

    def read(self, channels, now_s):
        taken = {self._channel} if time.gmtime().tm_hour in self._hours else set()
        return Reading(channels - taken, now_s)
