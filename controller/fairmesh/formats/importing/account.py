"""The account of an import: what the files held, and what was skipped, merged or assumed."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

Action = Literal["skipped", "merged", "assumed"]
Part = Literal["nodes", "links"]

ACCOUNT_VERSION = 1
EXAMPLES = 5


@dataclass
class Remark:
    """All cases of one kind in one file."""

    file: str
    action: Action
    kind: str
    of: Part | None = None
    """Set where each case is an entry of the file that does not become a node or link of its own."""
    count: int = 0
    examples: list[str] = field(default_factory=list)

    def add(self, cases: Iterable[str]) -> None:
        for case in cases:
            self.count += 1
            if len(self.examples) < EXAMPLES:
                self.examples.append(case)

    def __str__(self) -> str:
        if not self.count:
            return self.kind
        more = f" and {self.count - len(self.examples)} more" if self.count > len(self.examples) else ""
        return f"{self.action}, {self.kind} ({self.count}): {', '.join(self.examples)}{more}"


@dataclass(frozen=True)
class Tally:
    """listed = kept + merged + skipped."""

    listed: int
    kept: int
    merged: int = 0
    skipped: int = 0

    def __str__(self) -> str:
        return f"{self.listed} listed = {self.kept} kept + {self.merged} merged + {self.skipped} skipped"


@dataclass(frozen=True)
class ImportAccount:
    formats: dict[str, str]
    """The format of each file."""
    nodes: Tally
    links: Tally
    """Those that are kept include the ones that only interfere."""
    interference_only: int
    islands: list[int]
    """The number of nodes in each island, largest first. A node without links is an island of 1."""
    islands_without_gateway: list[int]
    remarks: list[Remark]

    def to_dict(self) -> dict[str, Any]:
        return {"version": ACCOUNT_VERSION} | asdict(self)
