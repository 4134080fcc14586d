"""Scenarios and other tools' files, in and out."""

from fairmesh.formats.importing.mesh import read_scenario
from fairmesh.formats.plan import read_plan

__all__ = ["read_plan", "read_scenario"]
