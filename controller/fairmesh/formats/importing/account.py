"""The account of an import: what the files held, and what was skipped, merged or assumed."""

from dataclasses import asdict, dataclass
from typing import Any

from fairmesh.formats.files.remarks import Remark

ACCOUNT_VERSION = 1


@dataclass(frozen=True)
class ImportCounters:
    """What became of the entries that the files list."""

    listed: int
    kept: int
    merged: int = 0
    skipped: int = 0

    def __str__(self) -> str:
        return f"{self.listed} listed = {self.kept} kept + {self.merged} merged + {self.skipped} skipped"


@dataclass(frozen=True)
class ImportAccount:
    formats: dict[str, str]
    """The format of each file, by path."""
    nodes: ImportCounters
    links: ImportCounters
    """The kept links include those that only interfere."""
    interference_only: int
    islands: list[int]
    """The number of nodes in each island, largest first. A node without links is an island of 1."""
    islands_without_gateway: list[int]
    remarks: list[Remark]

    def to_dict(self) -> dict[str, Any]:
        return {"version": ACCOUNT_VERSION} | asdict(self)
