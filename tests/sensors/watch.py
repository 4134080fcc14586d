"""Helpers that wait for a sensor's thread."""

import time


def until(condition):
    deadline_s = time.monotonic() + 40
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "waited in vain"
        time.sleep(0.01)
    return result


def free_now(sensor):
    return sensor.read(frozenset(sensor.explain()), time.monotonic()).free
