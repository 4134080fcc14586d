"""Software radios, by way of GNU Radio flowgraphs. docs/gnuradio.md describes the messages."""

from fairmesh_agent.hardware.drivers.gnuradio.driver import GnuRadioDriver

__all__ = ["GnuRadioDriver"]
