"""The software of a mesh node. It needs only pyzmq, msgpack and structlog.

The names in `__all__` are public, as docs/api.md lists them. Everything else is private.
"""

from typing import TYPE_CHECKING

from fairmesh_agent.common.exports import lazily

__all__ = [
    "Band",
    "DriverError",
    "FairmeshError",
    "FrameDriver",
    "Hush",
    "InputError",
    "OverrunError",
    "QuietPeriod",
    "RadioDriver",
    "Reading",
    "Received",
    "Sensor",
]

if TYPE_CHECKING:
    from fairmesh_agent.common.errors import FairmeshError, InputError
    from fairmesh_agent.hardware.drivers import DriverError, FrameDriver, OverrunError, RadioDriver, Received
    from fairmesh_agent.hardware.sensors import Reading, Sensor
    from fairmesh_agent.protocol.messages import Band, Hush, QuietPeriod
else:
    __getattr__, __dir__ = lazily(
        __name__,
        {
            "fairmesh_agent.hardware.drivers": "DriverError FrameDriver OverrunError RadioDriver Received",
            "fairmesh_agent.common.errors": "FairmeshError InputError",
            "fairmesh_agent.protocol.messages": "Band Hush QuietPeriod",
            "fairmesh_agent.hardware.sensors": "Reading Sensor",
        },
    )
