"""The wording of what is reported about a user's file: remarks, parse errors and quoted text."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from fairmesh_agent.common.text import listed

Action = Literal["skipped", "merged", "assumed"]
Part = Literal["nodes", "links"]

_MAX_EXAMPLES = 5
_MAX_QUOTE_LENGTH = 60


class ParseError(Exception):
    """A fault that a parser found in a text. `Source.parsing` adds the file's name."""

    def __init__(self, cause: str, line: int | None = None, *, past_limit: bool = False) -> None:
        super().__init__(cause)
        self.line, self.past_limit = line, past_limit


@dataclass
class Remark:
    """All cases of one kind that were skipped, merged or assumed in one file."""

    file: str
    action: Action
    kind: str
    of: Part | None = None
    """Set where each case is an entry of the file that does not become a node or link of its own."""
    count: int = 0
    examples: list[str] = field(default_factory=list)

    def add(self, cases: list[str]) -> None:
        self.count += len(cases)
        self.examples += cases[: _MAX_EXAMPLES - len(self.examples)]

    def __str__(self) -> str:
        if not self.count:
            return self.kind
        return f"{self.action}, {self.kind} ({self.count}): {examples(self.examples, self.count)}"


def shortened(text: str) -> str:
    return text if len(text) <= _MAX_QUOTE_LENGTH else text[:_MAX_QUOTE_LENGTH] + "..."


def quoted(text: str) -> str:
    return repr(shortened(text))


def examples(items: Sequence[str], total: int = 0) -> str:
    """List the first few items, and say how many more there are."""
    return listed(items, _MAX_EXAMPLES, total)
