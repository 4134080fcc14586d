"""Readers of other tools' files. They are plugins, in the entry point group `fairmesh.readers`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from fairmesh.formats.files.cells import DecimalMark
from fairmesh.formats.files.source import Source
from fairmesh.formats.importing.found import FoundMesh
from fairmesh_agent.common.plugins import Registry


@dataclass(frozen=True)
class Hints:
    """What the user has said of a file that leaves it open."""

    columns: str | None = None
    link_columns: str | None = None
    decimal: DecimalMark | None = None
    sheet: str | None = None


class Reader(ABC):
    """Tell `source` of all that is skipped or assumed, and raise `source.error(...)` for what cannot be read."""

    title: str
    """The format, as people call it."""
    last_resort: bool = False
    """Asked only when no other reader knows the file."""

    @abstractmethod
    def recognises(self, source: Source) -> bool:
        """By the content. `source.json` and `source.xml` are parsed once, and are None for other kinds of file."""

    @abstractmethod
    def read(self, source: Source, hints: Hints) -> FoundMesh: ...


READERS = Registry[Reader]("fairmesh.readers", "reader", Reader)
