"""The old home of `LIVE_SOURCES`."""

from fairmesh.results.trace import LIVE_SOURCES as LIVE_SOURCES
