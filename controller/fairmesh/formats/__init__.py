"""Read and write scenarios, plans and other tools' files."""

from fairmesh.formats.importing.mesh import read_scenario
from fairmesh.formats.plan import read_plan

__all__ = ["read_plan", "read_scenario"]
